package admin

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/ontap/internal/logbook"
	"github.com/sheafnas/sheaf/ontap/internal/plain"
	"github.com/sheafnas/sheaf/vldb"
)

// The bounds of a survey of one volume's quotas.
const (
	maxSurveyedKeys  = 1 << 16 // of each kind
	maxSurveyedTrees = 32      // that are kept whatever their usage
	maxQuotaEvents   = 32      // conditions of each kind that are open at once
	// A survey is used again for so many times as long as it took, unless the volume changes.
	quotaRest = 50
)

// QuotaSurvey is how a volume's users, groups and trees stand to their limits. It never changes.
type QuotaSurvey struct {
	At    cf.Time
	Over  []*vldb.QuotaState // all that are not within them, the fullest first
	Trees []*vldb.QuotaState // the oldest
}

// quotaSurveys holds the last survey of each volume that has quotas.
type quotaSurveys struct {
	mu   sync.Mutex
	last map[*vldb.Volume]keptSurvey
}

type keptSurvey struct {
	*QuotaSurvey
	until time.Time
}

// surveyQuotas returns nil for a volume that has no quotas, or cannot be measured now.
func (s *Service) surveyQuotas(m *vldb.Map, v *vldb.Volume) *QuotaSurvey {
	if !v.Quotas.Any() {
		return nil
	}
	all, began := &s.quotaSurveys, time.Now()
	all.mu.Lock()
	kept := all.last[v]
	all.mu.Unlock()
	if began.Before(kept.until) {
		return kept.QuotaSurvey
	}
	survey := s.measureQuotas(v)
	all.mu.Lock()
	defer all.mu.Unlock()
	if all.last == nil {
		all.last = map[*vldb.Volume]keptSurvey{}
	}
	maps.DeleteFunc(all.last, func(old *vldb.Volume, _ keptSurvey) bool { return m.Volume(old.ID) != old })
	if survey != nil {
		all.last[v] = keptSurvey{survey, began.Add(min(quotaRest*time.Since(began), time.Minute))}
	}
	return survey
}

func (s *Service) measureQuotas(v *vldb.Volume) *QuotaSurvey {
	survey := &QuotaSurvey{At: now()}
	for _, kind := range quotaKinds {
		seen := 0
		counted, err := s.VOD.EachQuota(context.Background(), v, kind, v.Quotas.Default(kind) != cf.QuotaLimits{}, 0, func(state *vldb.QuotaState) bool {
			if state.Standing(survey.At) != vldb.WithinLimits {
				survey.Over = append(survey.Over, state)
			}
			if seen++; kind == cf.TreeQuota && seen <= maxSurveyedTrees {
				survey.Trees = append(survey.Trees, state)
			}
			return seen < maxSurveyedKeys
		})
		if err != nil || !counted {
			return nil
		}
	}
	slices.SortStableFunc(survey.Over, func(a, b *vldb.QuotaState) int { return cmp.Compare(b.Fullness(), a.Fullness()) })
	return survey
}

// describeExcess goes on from the name of whoever is not within their limits.
func describeExcess(q *vldb.QuotaState, now cf.Time) string {
	g, amount := q.Bytes, vldb.FormatSize
	if q.Files.Standing(now) > g.Standing(now) {
		g, amount = q.Files, func(n uint64) string { return plain.Count(n, "file", "files") }
	}
	switch has := "has " + amount(g.Used); {
	case g.Standing(now) == vldb.AtHardLimit:
		return fmt.Sprintf("%s, and its hard limit is %s", has, amount(g.Hard))
	case g.Standing(now) == vldb.GraceOver:
		return fmt.Sprintf("%s, and its grace time above the soft limit of %s is over", has, amount(g.Soft))
	case g.GraceEnds == 0:
		return fmt.Sprintf("%s, which is over its soft limit of %s", has, amount(g.Soft))
	default:
		return fmt.Sprintf("%s, and may stay over its soft limit of %s until %s", has, amount(g.Soft), formatTime(timeOf(g.GraceEnds)))
	}
}

// quotaConditions are the kinds of event, and when each holds.
var quotaConditions = []struct {
	kind     logbook.Kind
	severity logbook.Severity
	holds    func(*vldb.QuotaState, cf.Time) bool
	ended    string
}{
	{logbook.QuotaOverSoft, logbook.Info, func(q *vldb.QuotaState, _ cf.Time) bool { return q.Bytes.OverSoft() || q.Files.OverSoft() }, "is within its soft limits again"},
	{logbook.QuotaFull, logbook.Warning, func(q *vldb.QuotaState, now cf.Time) bool { return q.Standing(now) >= vldb.GraceOver }, "has room in its quota again"},
}

// openQuotas returns the subjects of the conditions of quotas that have not been cleared, by kind and volume.
func openQuotas(history logbook.History) map[logbook.Topic][]string {
	open := map[logbook.Topic][]string{}
	for e := range history.Events {
		if e.Kind == logbook.QuotaOverSoft || e.Kind == logbook.QuotaFull {
			volume, _, _ := strings.Cut(e.Subject, ":")
			of := logbook.Topic{Kind: e.Kind, Subject: volume}
			if open[of] = slices.DeleteFunc(open[of], func(s string) bool { return s == e.Subject }); !e.Cleared {
				open[of] = append(open[of], e.Subject)
			}
		}
	}
	return open
}

// quotas reads the conditions that are open, and as many more as the bound allows. The subject is VOLUME:KIND:ID.
func (o *observer) quotas(v *VolumeSurvey, open map[logbook.Topic][]string) {
	survey := cmp.Or(v.QuotaSurvey, &QuotaSurvey{})
	for _, c := range quotaConditions {
		unread := slices.Clone(open[logbook.Topic{Kind: c.kind, Subject: v.Name}])
		room := maxQuotaEvents - len(unread)
		for _, q := range survey.Over {
			if !c.holds(q, survey.At) || room <= 0 && len(unread) == 0 {
				continue
			}
			subject := fmt.Sprintf("%s:%s:%d", v.Name, q.Key.Kind, q.Key.ID)
			if i := slices.Index(unread, subject); i >= 0 {
				unread = slices.Delete(unread, i, i+1)
			} else if room--; room < 0 {
				continue
			}
			o.bad(Problem{
				Kind: c.kind, Severity: c.severity, Subject: subject,
				Text:   fmt.Sprintf("%s in volume %s %s", new(ownerOf(q.Key, v.Quotas.Rule(q.Key))).subject(), v.Name, describeExcess(q, survey.At)),
				Remedy: fmt.Sprintf("delete files, or raise the limit with `sheaf quota set`; `sheaf quota report %s --over` lists all such", v.Name),
			})
		}
		for _, subject := range unread {
			who := strings.ReplaceAll(strings.TrimPrefix(subject, v.Name+":"), ":", " ")
			o.read(c.kind, subject, v.QuotaSurvey != nil || !v.Quotas.Any(), fmt.Sprintf("%s in volume %s %s", who, v.Name, c.ended))
		}
	}
}
