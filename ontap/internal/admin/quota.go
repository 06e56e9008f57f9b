package admin

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/ontap/internal/value"
	"github.com/sheafnas/sheaf/vldb"
)

// quotaPatience is how long a command waits for a member to elect a leader.
const quotaPatience = 5 * time.Second

var quotaCommands = []*Command{
	{
		Name: "quota set", Summary: "Limit the space and files of a user, a group or a directory tree", Example: "home --user 1000 --soft 8G --hard 10G",
		Effect: Changes, Timeout: changeTimeout, action: does((*Service).setQuota),
	},
	{
		Name: "quota remove", Summary: "Remove a quota; no file is touched", Example: "home --tree projects/apollo",
		Effect: Changes, Timeout: changeTimeout, action: does((*Service).removeQuota),
	},
	{
		Name: "quota list", Summary: "List a volume's quota rules", Example: "home",
		Timeout: readTimeout, action: does((*Service).listQuotas),
	},
	{
		Name: "quota report", Summary: "Show what users, groups and trees take of their quotas, the fullest first", Example: "home --kind user --sort bytes",
		Timeout: locksTimeout, action: does((*Service).reportQuotas),
	},
}

// QuotaSubject is the part of a request that names a user, a group or a tree.
type QuotaSubject struct {
	User  string     `json:"user,omitempty" value:"USER" help:"a user, by number or name"`
	Group string     `json:"group,omitempty" value:"GROUP" help:"a group, by number or name"`
	Tree  value.Path `json:"tree,omitempty" value:"PATH" complete:"tree" help:"a directory and all below it, from the volume's root"`
}

// QuotaDefaults is the part that names a default instead.
type QuotaDefaults struct {
	DefaultUser  bool `json:"default_user,omitempty" help:"each user but root who has no rule"`
	DefaultGroup bool `json:"default_group,omitempty" help:"each group but 0 that has no rule"`
}

// kind returns zero if the request names nothing.
func (q *QuotaSubject) kind(d QuotaDefaults) (kind cf.QuotaKind, err error) {
	for i, given := range []bool{q.User != "", q.Group != "", q.Tree != "", d.DefaultUser, d.DefaultGroup} {
		if given && kind != 0 {
			return 0, vldb.Refuse(vldb.ErrInvalid, "a quota is for one user, group, tree or default: run the command for each")
		} else if given {
			kind = quotaKinds[i%len(quotaKinds)]
		}
	}
	return kind, nil
}

var (
	quotaKinds   = []cf.QuotaKind{cf.UserQuota, cf.GroupQuota, cf.TreeQuota}
	errNoSubject = vldb.Refuse(vldb.ErrInvalid, "say whose quota it is, with --user, --group, --tree, --default-user or --default-group")
)

// quotaKey finds the key of a subject that is no default. A tree has to have a rule.
func (s *Service) quotaKey(ctx context.Context, v *vldb.Volume, kind cf.QuotaKind, q *QuotaSubject) (cf.QuotaKey, error) {
	if kind != cf.TreeQuota {
		id, err := s.ownerID(kind, cmp.Or(q.User, q.Group))
		return cf.QuotaKey{Kind: kind, ID: id}, err
	}
	path, _, err := vldb.TreePath([]byte(q.Tree))
	if err != nil {
		return cf.QuotaKey{}, err
	}
	dir, err := s.VOD.FindDirectory(ctx, v, path)
	if rule := cmp.Or(v.Quotas.TreeWithTop(dir.ID), v.Quotas.TreeAt(path)); rule != nil {
		return rule.Key, nil
	}
	if err == nil || vldb.IsRefusal(err) {
		err = vldb.Refuse(vldb.ErrNotFound, "no quota tree of volume %q begins at %s: `sheaf quota list %[1]s` shows those that it has", v.Name, value.Path(path))
	}
	return cf.QuotaKey{}, err
}

type setQuotaRequest struct {
	Volume string `json:"volume" arg:"VOLUME"`
	QuotaSubject
	QuotaDefaults
	value.QuotaOptions
	Grace *value.Grace `json:"grace,omitempty" value:"TIME" help:"how long any soft limit of the volume may be exceeded (at first 7d)"`
	Waiting
}

// quotaChanged is the result of both changes.
type quotaChanged struct {
	Volume  string         `json:"volume"`
	Rule    *quotaRuleView `json:"rule,omitempty"`
	Removed bool           `json:"removed,omitempty"`
	Grace   int64          `json:"grace_seconds"`
	Job     vldb.JobID     `json:"job,omitempty"` // that marks or unmarks the files of a tree
	Done    bool           `json:"done"`          // the job has ended, and the files have been counted
	Warning string         `json:"warning,omitempty"`

	volume cf.VolumeID
	key    cf.QuotaKey
	noWait bool
}

func (s *Service) setQuota(ctx context.Context, r *setQuotaRequest) (*quotaChanged, error) {
	v, err := s.volume(r.Volume)
	kind, unclear := r.kind(r.QuotaDefaults)
	limited := r.QuotaOptions != value.QuotaOptions{}
	switch err := cmp.Or(err, unclear); {
	case err != nil:
		return nil, err
	case kind == 0 && (limited || r.Grace == nil):
		return nil, errNoSubject
	case kind != 0 && !limited:
		return nil, vldb.Refuse(vldb.ErrInvalid, "give a limit with --soft, --hard, --soft-files or --hard-files; `--hard none` only counts, and --grace stands alone for the whole volume")
	}
	var commands []vldb.Command
	result := &quotaChanged{noWait: r.NoWait}
	switch {
	case r.DefaultUser || r.DefaultGroup:
		set := &vldb.SetDefaultQuota{Volume: v.ID, Kind: kind, Limits: r.Apply(v.Quotas.Default(kind))}
		commands, result.Rule = append(commands, set), new(viewOfDefault(kind, set.Limits))
	case kind == cf.TreeQuota:
		commands, err = s.treeCommands(ctx, v, r)
	case kind != 0:
		result.key, err = s.quotaKey(ctx, v, kind, &r.QuotaSubject)
		commands = append(commands, &vldb.SetQuota{Volume: v.ID, Key: result.key, Limits: r.Apply(v.Quotas.Limits(result.key))})
	}
	if r.Grace != nil {
		commands = append(commands, &vldb.SetGrace{Volume: v.ID, Grace: time.Duration(*r.Grace)})
	}
	if err == nil {
		v, err = s.commitQuotas(v, commands, result)
	}
	if err != nil {
		return nil, err
	}
	if path, _, _ := vldb.TreePath([]byte(r.Tree)); kind == cf.TreeQuota && v.Quotas.TreeAt(path) != nil {
		result.key = v.Quotas.TreeAt(path).Key
	}
	if rule := v.Quotas.Rule(result.key); rule != nil {
		result.Rule = new(viewOfRule(rule))
	}
	if kind != cf.TreeQuota {
		result.Job = 0 // it is another's
	}
	return result, nil
}

// commitQuotas tries all the commands on a copy of the map first.
func (s *Service) commitQuotas(v *vldb.Volume, commands []vldb.Command, result *quotaChanged) (_ *vldb.Volume, err error) {
	var m *vldb.Map
	for _, run := range []func(vldb.Command) (*vldb.Map, error){func(c vldb.Command) (*vldb.Map, error) { return m.After(c) }, s.DB.Commit} {
		m = s.DB.Map()
		for _, c := range commands {
			if m, err = run(c); err != nil {
				return nil, err
			}
		}
	}
	if v, err = m.OnlineVolume(v.ID); err != nil {
		return nil, err
	}
	if j := m.TreeJob(v.ID); j != nil {
		result.Job = j.ID
	}
	result.Volume, result.volume, result.Grace = v.Name, v.ID, int64(v.Quotas.GraceTime()/time.Second)
	return v, nil
}

// treeCommands ends with the one that sets the tree. Those before deal with a rule whose directory is no longer at that path.
func (s *Service) treeCommands(ctx context.Context, v *vldb.Volume, r *setQuotaRequest) (commands []vldb.Command, err error) {
	path, _, err := vldb.TreePath([]byte(r.Tree))
	if err != nil {
		return nil, err
	}
	dir, err := s.VOD.FindDirectory(ctx, v, path)
	if err != nil {
		return nil, err
	}
	paths, err := s.treePaths(ctx, v, v.Quotas.RulesOf(cf.TreeQuota))
	if err != nil {
		return nil, err
	}
	set := &vldb.SetTreeQuota{Volume: v.ID, Path: path, Top: dir.ID, Now: now()}
	own := v.Quotas.TreeWithTop(dir.ID)
	for _, rule := range v.Quotas.RulesOf(cf.TreeQuota) {
		switch at, named := paths[rule.Key], bytes.Equal(rule.Tree.Path, path); {
		case rule == own && rule.Tree.Problem == "":
			set.Tree, set.Limits = cf.TreeID(rule.Key.ID), rule.Limits
		case rule == own || named && at == nil: // it begins anew, with its limits
			commands = append(commands, &vldb.RemoveQuota{Volume: v.ID, Key: rule.Key, Now: set.Now})
			if set.Tree == 0 {
				set.Limits = rule.Limits
			}
		case own == nil && at != nil && (vldb.Encloses(at, path) || vldb.Encloses(path, at)):
			return nil, vldb.Refuse(vldb.ErrConflict, "%s overlaps the quota tree %s, and a file counts for only one: remove that quota, or choose another directory",
				value.Path(path), value.Path(at))
		case named:
			commands = append(commands, &vldb.SetTreeQuota{Volume: v.ID, Tree: cf.TreeID(rule.Key.ID), Path: at, Limits: rule.Limits})
		}
	}
	set.Limits = r.Apply(set.Limits)
	return append(commands, set), nil
}

// treePaths returns where the trees among some rules are now. It has nil for one whose directory is gone.
func (s *Service) treePaths(ctx context.Context, v *vldb.Volume, rules []*vldb.QuotaRule) (map[cf.QuotaKey][]byte, error) {
	rules = slices.DeleteFunc(slices.Clone(rules), func(r *vldb.QuotaRule) bool { return r == nil || r.Tree == nil })
	tops, paths := make([]cf.FileID, len(rules)), map[cf.QuotaKey][]byte{}
	for i, rule := range rules {
		tops[i] = rule.Tree.Top
	}
	found, err := s.VOD.FindPaths(ctx, v, 0, tops)
	for i, rule := range rules {
		if len(found[i]) > 0 {
			paths[rule.Key] = found[i]
		} else if err != nil || !rule.Tree.Marked {
			paths[rule.Key] = rule.Tree.Path
		}
	}
	return paths, err
}

type removeQuotaRequest struct {
	Volume string `json:"volume" arg:"VOLUME"`
	QuotaSubject
	QuotaDefaults
	Waiting
}

func (s *Service) removeQuota(ctx context.Context, r *removeQuotaRequest) (*quotaChanged, error) {
	v, err := s.volume(r.Volume)
	kind, unclear := r.kind(r.QuotaDefaults)
	if err := cmp.Or(err, unclear); err != nil || kind == 0 {
		return nil, cmp.Or(err, errNoSubject)
	}
	result := &quotaChanged{Removed: true, Rule: new(viewOfDefault(kind, v.Quotas.Default(kind))), noWait: r.NoWait}
	var command vldb.Command = &vldb.SetDefaultQuota{Volume: v.ID, Kind: kind}
	if r.QuotaDefaults == (QuotaDefaults{}) {
		key, err := s.quotaKey(ctx, v, kind, &r.QuotaSubject)
		if err != nil {
			return nil, err
		}
		rule := v.Quotas.Rule(key)
		if rule == nil {
			return nil, vldb.Refuse(vldb.ErrNotFound, "%s has no rule of its own in volume %q: `sheaf quota list %[2]s` shows those that do", key, v.Name)
		}
		if command, result.Rule = (&vldb.RemoveQuota{Volume: v.ID, Key: key, Now: now()}), new(viewOfRule(rule)); key.ID != 0 && v.Quotas.Default(kind) != (cf.QuotaLimits{}) {
			result.Warning = "the default now holds for it: " + value.DescribeLimits(v.Quotas.Default(kind))
		}
	}
	if _, err = s.commitQuotas(v, []vldb.Command{command}, result); kind != cf.TreeQuota {
		result.Job = 0
	}
	return result, err
}

// await implements lasting: when `quota set` returns, its limits are enforced.
func (r *quotaChanged) await(ctx context.Context, s *Service) error {
	if r.noWait {
		return nil
	}
	if r.Job != 0 {
		if err := (&submitted{Job: r.Job}).await(ctx, s); err != nil {
			return err
		}
	}
	ctx, cancel := context.WithTimeout(ctx, time.Minute-2*quotaPatience)
	defer cancel()
	for !r.Done {
		v, err := s.DB.Map().OnlineVolume(r.volume)
		if r.Done = err != nil || r.Removed || !v.Quotas.Any(); r.Done {
			return err
		}
		page, err := s.VOD.QuotaUsage(ctx, v, cf.QuotaQuery{Keys: []cf.QuotaKey{{Kind: cmp.Or(r.key.Kind, cf.UserQuota), ID: r.key.ID}}}, quotaPatience)
		switch r.Done = err == nil && page.Counted; {
		case r.Done:
			return r.review(v, &page.Rows[0])
		case err != nil && !errors.Is(err, cf.ErrUnavailable):
			return err
		case err != nil:
			r.Warning = err.Error()
			return nil
		case !pause(ctx, progressEvery/5):
			r.Warning = "the volume's files are still being counted: `sheaf quota report " + r.Volume + "` says when that has ended"
			return nil
		}
	}
	return nil
}

// review tells of a tree that could not be marked, and of usage that is over its new limit already.
func (r *quotaChanged) review(v *vldb.Volume, usage *cf.QuotaUsage) error {
	rule := v.Quotas.Rule(r.key)
	if rule == nil {
		return nil
	}
	if r.Rule = new(viewOfRule(rule)); r.Rule.Problem != "" {
		return fmt.Errorf("the quota of %s is set, but %s", r.Rule.subject(), r.Rule.Problem)
	}
	if state := v.Quotas.State(usage); state.Standing(now()) != vldb.WithinLimits {
		r.Warning = "it " + describeExcess(&state, now())
	}
	return nil
}

func (r *quotaChanged) Print(w io.Writer) {
	switch {
	case r.Removed:
		fmt.Fprintf(w, "Removed the quota of %s from volume %s.\n", r.Rule.subject(), r.Volume)
	case r.Rule != nil:
		fmt.Fprintf(w, "Quota of %s in volume %s: %s.\n", r.Rule.subject(), r.Volume, value.DescribeLimits(r.Rule.Limits))
	}
	if !r.Removed && (r.Rule == nil || r.Rule.Limits.SoftBytes|r.Rule.Limits.SoftFiles != 0) {
		fmt.Fprintf(w, "A soft limit of volume %s may be exceeded for %s.\n", r.Volume, value.Grace(time.Duration(r.Grace)*time.Second))
	}
	if r.Job != 0 {
		(&submitted{Job: r.Job, Done: r.Done}).printed(w)
	}
	printWarning(w, r.Warning)
}
