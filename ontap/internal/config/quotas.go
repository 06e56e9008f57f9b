package config

import (
	"encoding/base64"
	"fmt"
	"strings"
	"unicode/utf8"

	"go.yaml.in/yaml/v3"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/ontap/internal/provision"
	"github.com/sheafnas/sheaf/ontap/internal/value"
	"github.com/sheafnas/sheaf/vldb"
)

func (r *reader) quotas(n *yaml.Node) *provision.Quotas {
	q := &provision.Quotas{Grace: value.Grace(vldb.DefaultGrace)}
	r.settings(n, "a volume's quotas", map[string]setting{
		"grace":         r.scalar(func(text string) error { return q.Grace.UnmarshalText([]byte(text)) }),
		"default_user":  func(_ string, n *yaml.Node) { q.DefaultUser = r.quotaLimits(n, map[string]setting{}) },
		"default_group": func(_ string, n *yaml.Node) { q.DefaultGroup = r.quotaLimits(n, map[string]setting{}) },
		"users":         func(key string, n *yaml.Node) { q.Users = r.ownerQuotas(key, n) },
		"groups":        func(key string, n *yaml.Node) { q.Groups = r.ownerQuotas(key, n) },
		"trees":         func(key string, n *yaml.Node) { q.Trees = r.treeQuotas(key, n) },
	})
	if len(q.Users)+len(q.Groups)+len(q.Trees) > vldb.MaxQuotaRules {
		r.fail(n, "a volume has at most %d quota rules: let a default stand for those that are alike", vldb.MaxQuotaRules)
	}
	return q
}

// quotaLimits reads the limits of a mapping that may have some more keys.
func (r *reader) quotaLimits(n *yaml.Node, keys map[string]setting) cf.QuotaLimits {
	var o value.QuotaOptions
	keys["soft"], keys["hard"] = optional(r, &o.Soft, fromText[value.SpaceLimit]), optional(r, &o.Hard, fromText[value.SpaceLimit])
	keys["soft_files"], keys["hard_files"] = optional(r, &o.SoftFiles, fromText[value.FileLimit]), optional(r, &o.HardFiles, fromText[value.FileLimit])
	before := len(r.problems)
	r.settings(n, "a quota", keys)
	limits := o.Apply(cf.QuotaLimits{})
	switch err := vldb.CheckLimits(limits); {
	case len(r.problems) > before:
	case o == value.QuotaOptions{}:
		r.fail(n, "this quota has no limit: give soft, hard, soft_files or hard_files, or write hard: none")
	case err != nil:
		r.fail(n, "%v", err)
	}
	return limits
}

func (r *reader) ownerQuotas(key string, n *yaml.Node) (rules []provision.OwnerQuota) {
	lines := map[uint32]int{}
	for _, item := range r.items(key, n, vldb.MaxQuotaRules) {
		var id *uint32
		before := len(r.problems)
		limits := r.quotaLimits(item, map[string]setting{"id": optional(r, &id, value.ParseID)})
		switch {
		case len(r.problems) > before || r.exhausted():
		case id == nil:
			r.fail(item, "this quota has no id: add the number that `id` prints")
		case lines[*id] != 0:
			r.fail(item, "the id %d has two quotas, here and in line %d: remove one", *id, lines[*id])
		default:
			lines[*id] = item.Line
			rules = append(rules, provision.OwnerQuota{ID: *id, Limits: limits})
		}
	}
	return rules
}

func (r *reader) treeQuotas(key string, n *yaml.Node) (rules []provision.TreeQuota) {
	var paths [][]byte
	for _, item := range r.items(key, n, vldb.MaxQuotaTrees) {
		var path []byte
		before := len(r.problems)
		limits := r.quotaLimits(item, map[string]setting{"path": r.treePath(&path)})
		if len(r.problems) == before && path == nil {
			r.fail(item, "this quota has no path: add that of a directory, from the volume's root")
		}
		for i := 0; i < len(paths) && len(r.problems) == before; i++ {
			if other := paths[i]; string(other) == string(path) || vldb.Encloses(other, path) || vldb.Encloses(path, other) {
				r.fail(item, "the trees %s and %s overlap, and a file counts for only one: remove one", value.Path(other), value.Path(path))
			}
		}
		if len(r.problems) == before && !r.exhausted() {
			paths, rules = append(paths, path), append(rules, provision.TreeQuota{Path: value.Path(path), Limits: limits})
		}
	}
	return rules
}

// treePath keeps spaces at the ends of a path, and takes one that is not UTF-8 as !!binary.
func (r *reader) treePath(field *[]byte) setting {
	return func(key string, n *yaml.Node) {
		r.scalar(func(string) (err error) {
			path := []byte(n.Value)
			if n.ShortTag() == "!!binary" {
				if path, err = base64.StdEncoding.DecodeString(n.Value); err != nil {
					return fmt.Errorf("it is not base64: %w", err)
				}
			}
			*field, _, err = vldb.TreePath(path)
			return err
		})(key, n)
	}
}

func writeQuotas(b *strings.Builder, q *provision.Quotas) {
	if q == nil {
		return
	}
	fmt.Fprintf(b, "    quotas:\n      grace: %s\n", q.Grace)
	for i, limits := range []cf.QuotaLimits{q.DefaultUser, q.DefaultGroup} {
		if limits != (cf.QuotaLimits{}) {
			fmt.Fprintf(b, "      default_%s: {%s}\n", [...]string{"user", "group"}[i], value.DescribeLimits(limits))
		}
	}
	for i, rules := range [][]provision.OwnerQuota{q.Users, q.Groups} {
		if len(rules) > 0 {
			fmt.Fprintf(b, "      %s:\n", [...]string{"users", "groups"}[i])
		}
		for _, rule := range rules {
			fmt.Fprintf(b, "        - {id: %d, %s}\n", rule.ID, value.DescribeLimits(rule.Limits))
		}
	}
	if len(q.Trees) > 0 {
		b.WriteString("      trees:\n")
	}
	for _, tree := range q.Trees {
		path := fmt.Sprintf("%q", string(tree.Path))
		if !utf8.ValidString(string(tree.Path)) {
			path = fmt.Sprintf("!!binary %q", base64.StdEncoding.EncodeToString([]byte(tree.Path)))
		}
		fmt.Fprintf(b, "        - {path: %s, %s}\n", path, value.DescribeLimits(tree.Limits))
	}
}
