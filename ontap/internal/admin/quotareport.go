package admin

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"slices"
	"strconv"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/ontap/internal/value"
	"github.com/sheafnas/sheaf/vldb"
)

// The bounds of a report. It holds twice as many rows as it skips and shows.
const (
	defaultQuotaRows = 50
	maxQuotaRows     = 10_000
	maxQuotaSkip     = 1_000_000
)

// quotaOwner says whose a row is.
type quotaOwner struct {
	Kind    string     `json:"kind"`
	ID      *uint32    `json:"id"`             // nil for a default; of a tree, its project id in RQUOTA
	Name    string     `json:"name,omitempty"` // of a user or group, if this node knows one
	Path    value.Path `json:"path,omitempty"`
	Marking bool       `json:"marking,omitempty"` // some files of the tree may not count yet
	Problem string     `json:"problem,omitempty"`
}

func ownerOf(key cf.QuotaKey, rule *vldb.QuotaRule) quotaOwner {
	o := quotaOwner{Kind: key.Kind.String(), ID: &key.ID}
	if rule != nil && rule.Tree != nil {
		o.Path, o.Marking, o.Problem = value.Path(rule.Tree.Path), !rule.Tree.Marked, rule.Tree.Problem
	}
	return o
}

func (o *quotaOwner) key() cf.QuotaKey { return cf.QuotaKey{Kind: kindNamed(o.Kind), ID: *o.ID} }

func kindNamed(name string) cf.QuotaKind {
	if i := slices.IndexFunc(quotaKinds, func(k cf.QuotaKind) bool { return k.String() == name }); i >= 0 {
		return quotaKinds[i]
	}
	return 0
}

func (o *quotaOwner) subject() string {
	switch {
	case o.ID == nil:
		return "each " + o.Kind + " without a rule"
	case o.Path != "":
		return "tree " + o.Path.String()
	}
	return o.key().String()
}

// cells are the first three of a row.
func (o *quotaOwner) cells() []any {
	if o.ID == nil {
		return []any{o.Kind, "default", "-"}
	}
	return []any{o.Kind, *o.ID, cmp.Or(o.Name, o.Path.String(), "-")}
}

func (o *quotaOwner) note() string {
	if o.Marking {
		return "being marked"
	}
	return o.Problem
}

// nameOwners gives trees their present paths, and users and groups their names. What cannot be found stays as it is.
func (s *Service) nameOwners(ctx context.Context, v *vldb.Volume, owners []*quotaOwner) {
	owners = slices.DeleteFunc(owners, func(o *quotaOwner) bool { return o.ID == nil })
	rules := make([]*vldb.QuotaRule, len(owners))
	for i, o := range owners {
		rules[i] = v.Quotas.Rule(o.key())
	}
	paths, _ := s.treePaths(ctx, v, rules)
	ctx, cancel := context.WithTimeout(ctx, namesPatience)
	defer cancel()
	for _, o := range owners {
		switch key := o.key(); {
		case key.Kind != cf.TreeQuota:
			o.Name = s.ownerName(ctx, key)
		case paths[key] == nil:
			o.Problem = cmp.Or(o.Problem, "its directory does not exist")
		default:
			o.Path = value.Path(paths[key])
		}
	}
}

type quotaRuleView struct {
	quotaOwner
	Limits cf.QuotaLimits `json:"limits"`
}

func viewOfRule(rule *vldb.QuotaRule) quotaRuleView {
	return quotaRuleView{ownerOf(rule.Key, rule), rule.Limits}
}

func viewOfDefault(kind cf.QuotaKind, limits cf.QuotaLimits) quotaRuleView {
	return quotaRuleView{quotaOwner{Kind: kind.String()}, limits}
}

type listQuotasRequest struct {
	Volume string `json:"volume" arg:"VOLUME"`
}

type quotaList struct {
	Volume string          `json:"volume"`
	Grace  int64           `json:"grace_seconds"`
	Rules  []quotaRuleView `json:"rules"`
}

func (s *Service) listQuotas(ctx context.Context, r *listQuotasRequest) (*quotaList, error) {
	v, err := s.volume(r.Volume)
	if err != nil {
		return nil, err
	}
	list := &quotaList{Volume: v.Name, Grace: int64(v.Quotas.GraceTime() / time.Second), Rules: []quotaRuleView{}}
	for _, kind := range quotaKinds {
		if limits := v.Quotas.Default(kind); limits != (cf.QuotaLimits{}) {
			list.Rules = append(list.Rules, viewOfDefault(kind, limits))
		}
		for _, rule := range v.Quotas.RulesOf(kind) {
			list.Rules = append(list.Rules, viewOfRule(rule))
		}
	}
	owners := make([]*quotaOwner, len(list.Rules))
	for i := range owners {
		owners[i] = &list.Rules[i].quotaOwner
	}
	s.nameOwners(ctx, v, owners)
	return list, nil
}

func (l *quotaList) Print(w io.Writer) {
	if len(l.Rules) == 0 {
		fmt.Fprintf(w, "Volume %s has no quotas. To add one: sheaf quota set %[1]s --user USER --hard SIZE\n", l.Volume)
		return
	}
	rows := [][]any{{"KIND", "ID", "NAME", "SOFT", "HARD", "SOFT FILES", "HARD FILES", "NOTE"}}
	for _, r := range l.Rules {
		rows = append(rows, append(r.cells(), sizeOrDash(r.Limits.SoftBytes), sizeOrDash(r.Limits.HardBytes),
			countOrDash(r.Limits.SoftFiles), countOrDash(r.Limits.HardFiles), cmp.Or(r.note(), "-")))
	}
	printTable(w, rows)
	fmt.Fprintf(w, "A soft limit may be exceeded for %s.\n", value.Grace(time.Duration(l.Grace)*time.Second))
}

func sizeOrDash(limit uint64) string {
	if limit == 0 {
		return "-"
	}
	return vldb.FormatSize(limit)
}

func countOrDash(limit uint64) string {
	if limit == 0 {
		return "-"
	}
	return strconv.FormatUint(limit, 10)
}

type reportQuotasRequest struct {
	Volume string `json:"volume" arg:"VOLUME"`
	QuotaSubject
	Kind  string       `json:"kind,omitempty" value:"user|group|tree" help:"only those of one kind"`
	Over  bool         `json:"over,omitempty" help:"only those that are over a soft limit, or full"`
	Sort  string       `json:"sort,omitempty" value:"fullness|bytes|files|id" help:"the order (default: fullness, and then bytes)"`
	Limit int          `json:"limit,omitempty" value:"N" help:"show so many (default 50)"`
	Skip  value.Number `json:"skip,omitempty" value:"N" help:"leave out the first so many, to get the next page"`
}

var quotaOrders = map[string]func(a, b *vldb.QuotaState) int{
	"fullness": func(a, b *vldb.QuotaState) int {
		return cmp.Or(cmp.Compare(b.Fullness(), a.Fullness()), cmp.Compare(b.Bytes.Used, a.Bytes.Used))
	},
	"bytes": func(a, b *vldb.QuotaState) int { return cmp.Compare(b.Bytes.Used, a.Bytes.Used) },
	"files": func(a, b *vldb.QuotaState) int { return cmp.Compare(b.Files.Used, a.Files.Used) },
	"id":    func(_, _ *vldb.QuotaState) int { return 0 },
}

type gaugeView struct {
	Used      uint64    `json:"used"`
	Soft      uint64    `json:"soft,omitempty"`
	Hard      uint64    `json:"hard,omitempty"`
	GraceEnds time.Time `json:"grace_ends,omitzero"`
}

type quotaRow struct {
	quotaOwner
	Bytes gaugeView `json:"bytes"`
	Files gaugeView `json:"files"`
	State string    `json:"state"`
}

type quotaReport struct {
	Volume  string     `json:"volume"`
	Time    time.Time  `json:"time"`
	Counted bool       `json:"counted"` // or else the figures are too low
	Total   int        `json:"total"`   // of the rows on all pages
	Skipped int        `json:"skipped"`
	Rows    []quotaRow `json:"rows"`
}

func (r *reportQuotasRequest) check() error {
	switch {
	case r.Kind != "" && kindNamed(r.Kind) == 0:
		return vldb.Refuse(vldb.ErrInvalid, "%.40q is no kind of quota: choose from user, group and tree", r.Kind)
	case r.Kind != "" && r.QuotaSubject != QuotaSubject{}:
		return vldb.Refuse(vldb.ErrInvalid, "--kind is for all of a kind, and --user, --group and --tree for one: give one or the other")
	case r.Sort != "" && quotaOrders[r.Sort] == nil:
		return vldb.Refuse(vldb.ErrInvalid, "a report cannot be sorted by %.40q: choose from fullness, bytes, files and id", r.Sort)
	case r.Limit < 0 || r.Limit > maxQuotaRows || r.Skip > maxQuotaSkip:
		return vldb.Refuse(vldb.ErrInvalid, "a report shows at most %d rows, and skips at most %d", maxQuotaRows, maxQuotaSkip)
	}
	return nil
}

// reportQuotas reads the members' tables of usage, and no files.
func (s *Service) reportQuotas(ctx context.Context, r *reportQuotasRequest) (*quotaReport, error) {
	v, err := s.volume(r.Volume)
	if err := cmp.Or(err, r.check()); err != nil {
		return nil, err
	}
	if !v.Quotas.Any() {
		return nil, vldb.Refuse(vldb.ErrNotFound, "volume %q has no quotas, so its usage is not counted: `sheaf quota set %[1]s --user 0 --hard none` counts it, and limits nobody", v.Name)
	}
	at, order, wanted := now(), quotaOrders[cmp.Or(r.Sort, "fullness")], int(r.Skip)+cmp.Or(r.Limit, defaultQuotaRows)
	report := &quotaReport{Volume: v.Name, Time: timeOf(at), Skipped: int(r.Skip), Rows: []quotaRow{}}
	var first []*vldb.QuotaState
	trim := func() {
		slices.SortFunc(first, func(a, b *vldb.QuotaState) int { return cmp.Or(order(a, b), a.Key.Compare(b.Key)) })
		first = first[:min(len(first), wanted)]
	}
	if report.Counted, err = s.eachReported(ctx, v, r, func(state *vldb.QuotaState) bool {
		if !r.Over || state.Standing(at) != vldb.WithinLimits {
			report.Total, first = report.Total+1, append(first, state)
		}
		if len(first) == 2*wanted {
			trim()
		}
		return true
	}); err != nil {
		return nil, err
	}
	trim()
	view := func(g vldb.Gauge) gaugeView { return gaugeView{g.Used, g.Soft, g.Hard, timeOf(g.GraceEnds)} }
	for _, q := range first[min(len(first), report.Skipped):] {
		report.Rows = append(report.Rows, quotaRow{ownerOf(q.Key, v.Quotas.Rule(q.Key)), view(q.Bytes), view(q.Files), q.Standing(at).String()})
	}
	owners := make([]*quotaOwner, len(report.Rows))
	for i := range owners {
		owners[i] = &report.Rows[i].quotaOwner
	}
	s.nameOwners(ctx, v, owners)
	return report, nil
}

func (s *Service) eachReported(ctx context.Context, v *vldb.Volume, r *reportQuotasRequest, visit func(*vldb.QuotaState) bool) (counted bool, err error) {
	kind, err := r.kind(QuotaDefaults{})
	if err := cmp.Or(err, v.CheckOnline()); err != nil {
		return false, err
	}
	if kind != 0 {
		key, err := s.quotaKey(ctx, v, kind, &r.QuotaSubject)
		if err != nil {
			return false, err
		}
		page, err := s.VOD.QuotaUsage(ctx, v, cf.QuotaQuery{Keys: []cf.QuotaKey{key}}, quotaPatience)
		if err == nil {
			visit(new(v.Quotas.State(&page.Rows[0])))
		}
		return page.Counted, err
	}
	counted = true
	for _, kind := range quotaKinds {
		if r.Kind == "" || r.Kind == kind.String() {
			whole, err := s.VOD.EachQuota(ctx, v, kind, true, quotaPatience, visit)
			if counted = counted && whole; err != nil {
				return false, err
			}
		}
	}
	return counted, nil
}

func (r *quotaReport) Print(w io.Writer) {
	rows := [][]any{{"KIND", "ID", "NAME", "USED", "SOFT", "HARD", "GRACE", "FILES", "SOFT", "HARD", "GRACE", "STATE"}}
	for _, q := range r.Rows {
		state := q.State
		if note := q.note(); note != "" {
			state += " (" + note + ")"
		}
		rows = append(rows, append(q.cells(), vldb.FormatSize(q.Bytes.Used), sizeOrDash(q.Bytes.Soft), sizeOrDash(q.Bytes.Hard), graceLeft(q.Bytes.GraceEnds, r.Time),
			q.Files.Used, countOrDash(q.Files.Soft), countOrDash(q.Files.Hard), graceLeft(q.Files.GraceEnds, r.Time), state))
	}
	switch shown := r.Skipped + len(r.Rows); {
	case len(r.Rows) == 0:
		fmt.Fprintln(w, "No user, group or tree fits.")
	case shown < r.Total:
		printTable(w, rows)
		fmt.Fprintf(w, "These are %d to %d of %d. For the next, add --skip %[2]d.\n", r.Skipped+1, shown, r.Total)
	default:
		printTable(w, rows)
	}
	if !r.Counted {
		printWarning(w, "the volume's files are still being counted, so these figures are too low")
	}
}

// graceLeft rounds down, to a unit of which at least two are left.
func graceLeft(end, now time.Time) string {
	left := end.Sub(now)
	switch {
	case end.IsZero():
		return "-"
	case left <= 0:
		return "over"
	}
	for _, unit := range []time.Duration{24 * time.Hour, time.Hour, time.Minute} {
		if left >= 2*unit {
			return value.Grace(left.Truncate(unit)).String()
		}
	}
	return value.Grace(max(left.Truncate(time.Second), time.Second)).String()
}
