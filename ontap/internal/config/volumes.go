package config

import (
	"cmp"

	"go.yaml.in/yaml/v3"

	"github.com/sheafnas/sheaf/ontap/internal/provision"
	"github.com/sheafnas/sheaf/ontap/internal/value"
	"github.com/sheafnas/sheaf/vldb"
)

func (r *reader) volumes(key string, n *yaml.Node) []provision.Volume {
	var volumes []provision.Volume
	lines := map[string]int{}
	for _, item := range r.items(key, n, vldb.MaxVolumes) {
		before := len(r.problems)
		v := r.volume(item)
		switch {
		case len(r.problems) > before || r.exhausted():
		case v.Name == "":
			r.fail(item, "this volume has no name: add one, or remove the dash if it belongs to the volume above")
		case r.dblades == 0:
			r.fail(item, "no node can keep this volume: give one the role both or dblade")
		case lines[v.Name] != 0:
			r.fail(item, "the volume %q is listed twice, here and in line %d: rename or remove one", v.Name, lines[v.Name])
		default:
			lines[v.Name] = item.Line
			volumes = append(volumes, v)
		}
	}
	return volumes
}

func (r *reader) volume(n *yaml.Node) provision.Volume {
	v := provision.Volume{Origin: r.place(n.Line)}
	var schedules []listedSchedule
	r.settings(n, "a volume", map[string]setting{
		"name":         r.name("volume", &v.Name),
		"size":         r.size(&v.Size, vldb.CheckSize),
		"stripes":      r.spread(&v.Stripes, vldb.CheckStripes),
		"copies":       r.spread(&v.Copies, vldb.CheckCopies),
		"stripe_width": r.size(&v.StripeWidth, vldb.CheckStripeWidth),
		"mode":         optional(r, &v.Mode, fromText[value.Mode]),
		"owner":        optional(r, &v.Owner, fromText[value.Owner]),
		"exports":      func(key string, n *yaml.Node) { v.Exported, v.Exports = true, r.exports(key, n) },
		"snapshots":    func(_ string, n *yaml.Node) { schedules = r.snapshots(n) },
		"labels":       optional(r, &v.Labels, value.ParseBool),
		"autodelete":   r.autodelete(&v.Autodelete),
		"quotas":       func(_ string, n *yaml.Node) { v.Quotas = r.quotas(n) },
		"limits":       func(key string, n *yaml.Node) { v.Limits = r.limits(key, n) },
	})
	for _, s := range schedules {
		s.Volumes = []string{v.Name}
		r.listed = append(r.listed, s)
	}
	return v
}

// spread makes the setting of a count that the D-blades limit.
func (r *reader) spread(field *int, bound func(n, dblades int) error) setting {
	return r.scalar(func(text string) (err error) {
		if *field, err = value.ParseCount(text); err != nil {
			return err
		}
		return bound(*field, r.dblades)
	})
}

func (r *reader) exports(key string, n *yaml.Node) []vldb.ExportRule {
	var rules []vldb.ExportRule
	for _, item := range r.items(key, n, vldb.MaxExportRules) {
		before := len(r.problems)
		rule, err := r.export(item)
		if len(r.problems) > before || r.exhausted() {
			continue
		}
		if rules = append(rules, rule); err == nil {
			err = vldb.CheckExports(rules)
		}
		if err != nil {
			r.fail(item, "%v", err)
			break
		}
	}
	return rules
}

func (r *reader) export(n *yaml.Node) (vldb.ExportRule, error) {
	var clients value.RuleClients
	var o value.ExportOptions
	r.settings(n, "an export rule", map[string]setting{
		"clients":     r.scalars(vldb.MaxExportClients, func(text string) error { return clients.UnmarshalText([]byte(text)) }),
		"access":      optional(r, &o.Access, fromText[value.Access]),
		"root_squash": optional(r, &o.RootSquash, value.ParseBool),
		"all_squash":  optional(r, &o.AllSquash, value.ParseBool),
		"anon_uid":    optional(r, &o.AnonUID, value.ParseID),
		"anon_gid":    optional(r, &o.AnonGID, value.ParseID),
		"sec": r.scalars(len(vldb.AllSecurity()), func(text string) error {
			o.Sec = cmp.Or(o.Sec, new(value.Flavors))
			return o.Sec.UnmarshalText([]byte(text))
		}),
		"tls":            optional(r, &o.TLS, fromText[vldb.TLSDemand]),
		"reserved_ports": optional(r, &o.ReservedPorts, value.ParseBool),
		"server_groups":  optional(r, &o.ServerGroups, value.ParseBool),
		"label":          optional(r, &o.Label, fromText[value.RuleLabel]),
		"trusted":        optional(r, &o.Trusted, value.ParseBool),
	})
	return o.Apply(clients.NewRule())
}
