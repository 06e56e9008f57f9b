package provision

import (
	"cmp"
	"fmt"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/ontap/internal/value"
	"github.com/sheafnas/sheaf/vldb"
)

// Quotas is all the quota rules that a file gives a volume.
type Quotas struct {
	Grace        value.Grace    `json:"grace"`
	DefaultUser  cf.QuotaLimits `json:"default_user,omitzero"`
	DefaultGroup cf.QuotaLimits `json:"default_group,omitzero"`
	Users        []OwnerQuota   `json:"users,omitempty"`
	Groups       []OwnerQuota   `json:"groups,omitempty"`
	Trees        []TreeQuota    `json:"trees,omitempty"`
}

// OwnerQuota is the rule of a user or a group.
type OwnerQuota struct {
	ID     uint32         `json:"id"`
	Limits cf.QuotaLimits `json:"limits"`
}

// TreeQuota is the rule of a directory, whose path has the form of vldb.TreePath.
type TreeQuota struct {
	Path   value.Path     `json:"path"`
	Limits cf.QuotaLimits `json:"limits"`
}

// quotasOf returns nil for a volume that has nothing set.
func quotasOf(v *vldb.Volume) *Quotas {
	q := &v.Quotas
	if !q.Any() && q.GraceTime() == vldb.DefaultGrace {
		return nil
	}
	all := &Quotas{Grace: value.Grace(q.GraceTime()), DefaultUser: q.Users, DefaultGroup: q.Groups}
	for _, rule := range q.Rules {
		switch rule.Key.Kind {
		case cf.UserQuota:
			all.Users = append(all.Users, OwnerQuota{rule.Key.ID, rule.Limits})
		case cf.GroupQuota:
			all.Groups = append(all.Groups, OwnerQuota{rule.Key.ID, rule.Limits})
		default:
			all.Trees = append(all.Trees, TreeQuota{value.Path(rule.Tree.Path), rule.Limits})
		}
	}
	return all
}

// quotaStep is a change, and the command that makes it.
type quotaStep struct {
	what     string
	from, to []string
	command  vldb.Command
}

// quotas leaves alone a volume whose entry says nothing of them.
func (p *pass) quotas(entry *Volume, v *vldb.Volume) error {
	if entry.Quotas == nil {
		return nil
	}
	for _, step := range entry.Quotas.stepsFrom(v, p.author, cf.Time(time.Now().UnixNano())) {
		command := "quota set"
		if step.to == nil {
			command = "quota remove"
		}
		c := entry.change(command, step.what, step.from, step.to)
		c.arguments = fmt.Sprintf("%s (%s)", c.arguments, step.what)
		if err := p.change(c, step.command); err != nil {
			return err
		}
	}
	return nil
}

// stepsFrom removes before it adds, so that a full volume has room and no tree lies in another meanwhile.
func (wanted *Quotas) stepsFrom(v *vldb.Volume, by vldb.Author, now cf.Time) (steps []quotaStep) {
	q, kept := &v.Quotas, map[*vldb.QuotaRule]bool{}
	var settings []quotaStep
	set := func(what string, old *vldb.QuotaRule, limits cf.QuotaLimits, command vldb.Command) {
		if kept[old] = true; old == nil || old.Limits != limits {
			settings = append(settings, quotaStep{what, describeQuota(old), []string{value.DescribeLimits(limits)}, command})
		}
	}
	if grace := time.Duration(wanted.Grace); grace != q.GraceTime() {
		settings = append(settings, quotaStep{
			"grace time", []string{value.Grace(q.GraceTime()).String()}, []string{wanted.Grace.String()}, &vldb.SetGrace{Author: by, Volume: v.ID, Grace: grace},
		})
	}
	for _, of := range []struct {
		kind     cf.QuotaKind
		fallback cf.QuotaLimits
		rules    []OwnerQuota
	}{{cf.UserQuota, wanted.DefaultUser, wanted.Users}, {cf.GroupQuota, wanted.DefaultGroup, wanted.Groups}} {
		set(fmt.Sprintf("default %s quota", of.kind), &vldb.QuotaRule{Limits: q.Default(of.kind)}, of.fallback,
			&vldb.SetDefaultQuota{Author: by, Volume: v.ID, Kind: of.kind, Limits: of.fallback})
		for _, rule := range of.rules {
			key := cf.QuotaKey{Kind: of.kind, ID: rule.ID}
			set(quotaName(key, nil), q.Rule(key), rule.Limits, &vldb.SetQuota{Author: by, Volume: v.ID, Key: key, Limits: rule.Limits})
		}
	}
	for _, tree := range wanted.Trees {
		path := []byte(tree.Path)
		old := q.TreeAt(path)
		id := cf.TreeID(cmp.Or(old, &vldb.QuotaRule{}).Key.ID)
		set(quotaName(vldb.TreeKey(id), &vldb.QuotaTree{Path: path}), old, tree.Limits,
			&vldb.SetTreeQuota{Author: by, Volume: v.ID, Tree: id, Path: path, Limits: tree.Limits, Now: now})
	}
	for _, rule := range q.Rules {
		if !kept[rule] {
			steps = append(steps, quotaStep{
				what: quotaName(rule.Key, rule.Tree), from: describeQuota(rule), command: &vldb.RemoveQuota{Author: by, Volume: v.ID, Key: rule.Key, Now: now},
			})
		}
	}
	return append(steps, settings...)
}

func quotaName(key cf.QuotaKey, tree *vldb.QuotaTree) string {
	if tree != nil {
		return "quota of tree " + value.Path(tree.Path).String()
	}
	return fmt.Sprintf("quota of %s %d", key.Kind, key.ID)
}

func describeQuota(rule *vldb.QuotaRule) []string {
	if rule == nil {
		return nil
	}
	return []string{value.DescribeLimits(rule.Limits)}
}
