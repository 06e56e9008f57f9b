package admin

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/sheafnas/sheaf/ontap/internal/plain"
	"github.com/sheafnas/sheaf/ontap/internal/value"
	"github.com/sheafnas/sheaf/vldb"
)

type addExportRequest struct {
	Volume   string            `json:"volume" arg:"VOLUME"`
	Clients  value.RuleClients `json:"clients" arg:"CLIENT..."`
	Position int               `json:"position,omitempty" value:"N" help:"its place in the order, from 1 (default: last)"`
	value.ExportOptions
}

func (s *Service) addExport(_ context.Context, r *addExportRequest) (*volumeExports, error) {
	return s.editExports(r.Volume, func(rules []vldb.ExportRule) ([]vldb.ExportRule, error) {
		rule, err := r.Apply(r.Clients.NewRule())
		if err != nil {
			return nil, err
		}
		if same := slices.IndexFunc(rules, func(old vldb.ExportRule) bool { return old.SameClients(&rule) }); same >= 0 {
			return nil, vldb.Refuse(vldb.ErrConflict, "rule %d has these clients: change it with `sheaf export set %s %d`", same+1, r.Volume, same+1)
		}
		return insertRule(rules, rule, r.Position, len(rules)+1)
	})
}

type setExportRequest struct {
	Volume   string            `json:"volume" arg:"VOLUME"`
	Rule     int               `json:"rule" arg:"RULE"`
	Clients  value.RuleClients `json:"clients,omitzero" value:"CLIENT,..." help:"addresses, networks, host names or '*' in place of the rule's"`
	Position int               `json:"position,omitempty" value:"N" help:"move it to this place in the order, from 1"`
	value.ExportOptions
}

func (s *Service) setExport(_ context.Context, r *setExportRequest) (*volumeExports, error) {
	if r.Clients.IsZero() && r.Position == 0 && r.ExportOptions == (value.ExportOptions{}) {
		return nil, vldb.Refuse(vldb.ErrInvalid, "say what to change, such as --access ro or --no-root-squash")
	}
	return s.editExports(r.Volume, func(rules []vldb.ExportRule) ([]vldb.ExportRule, error) {
		if err := checkRuleNumber(r.Rule, rules); err != nil {
			return nil, err
		}
		rule, err := r.Apply(rules[r.Rule-1])
		if err != nil {
			return nil, err
		}
		if !r.Clients.IsZero() {
			rule = r.Clients.Into(rule)
		}
		return insertRule(slices.Delete(rules, r.Rule-1, r.Rule), rule, r.Position, r.Rule)
	})
}

type removeExportRequest struct {
	Volume string `json:"volume" arg:"VOLUME"`
	Rule   int    `json:"rule" arg:"RULE"`
}

func (s *Service) removeExport(_ context.Context, r *removeExportRequest) (*volumeExports, error) {
	return s.editExports(r.Volume, func(rules []vldb.ExportRule) ([]vldb.ExportRule, error) {
		if err := checkRuleNumber(r.Rule, rules); err != nil {
			return nil, err
		}
		return slices.Delete(rules, r.Rule-1, r.Rule), nil
	})
}

func checkRuleNumber(n int, rules []vldb.ExportRule) error {
	if n < 1 || n > len(rules) {
		return vldb.Refuse(vldb.ErrNotFound, "there is no rule %d: the volume has %s, which `sheaf export list` numbers",
			n, plain.Count(len(rules), "rule", "rules"))
	}
	return nil
}

func insertRule(rules []vldb.ExportRule, rule vldb.ExportRule, position, byDefault int) ([]vldb.ExportRule, error) {
	if position == 0 {
		position = byDefault
	}
	if position < 1 || position > len(rules)+1 {
		return nil, vldb.Refuse(vldb.ErrInvalid, "the position goes from 1 to %d, not %d", len(rules)+1, position)
	}
	return slices.Insert(rules, position-1, rule), nil
}

// editExports gives edit a copy of a volume's rules, and commits what it returns.
func (s *Service) editExports(name string, edit func([]vldb.ExportRule) ([]vldb.ExportRule, error)) (*volumeExports, error) {
	v, err := s.volume(name)
	if err != nil {
		return nil, err
	}
	rules, err := edit(slices.Clone(v.Exports))
	if err != nil {
		return nil, err
	}
	m, err := s.DB.Commit(&vldb.SetExports{Volume: v.ID, Seen: v.Exports, Rules: rules})
	if err != nil {
		return nil, err
	}
	return new(s.exportsOf(m.Volume(v.ID))), nil
}

func (s *Service) listExports(_ context.Context, r *optionalVolumeRequest) (*exportList, error) {
	volumes := s.DB.Map().Volumes
	if r.Volume != "" {
		v, err := s.volume(r.Volume)
		if err != nil {
			return nil, err
		}
		volumes = []*vldb.Volume{v}
	}
	list := exportList{}
	for _, v := range volumes {
		list = append(list, s.exportsOf(v))
	}
	slices.SortFunc(list, func(a, b volumeExports) int { return strings.Compare(a.Volume, b.Volume) })
	return &list, nil
}

type volumeExports struct {
	Volume   string         `json:"volume"`
	Rules    []value.Export `json:"rules"`
	Warnings []string       `json:"warnings,omitempty"`
}

func (s *Service) exportsOf(v *vldb.Volume) volumeExports {
	exports := volumeExports{Volume: v.Name, Rules: value.Exports(v.Exports), Warnings: value.Shadowed(v.Exports)}
	if s.Unmeetable != nil {
		exports.Warnings = append(exports.Warnings, s.Unmeetable(v.Exports)...)
	}
	if s.Host.onlyLoopback() && !value.OnlyLoopback(v.Exports) {
		exports.Warnings = append(exports.Warnings, unreachable)
	}
	return exports
}

func (e *volumeExports) Print(w io.Writer) { (&exportList{*e}).Print(w) }

type exportList []volumeExports

func (l *exportList) Print(w io.Writer) {
	rows := [][]any{{"VOLUME", "RULE", "ACCESS", "SQUASH", "ANONYMOUS", "OPTIONS", "CLIENTS"}}
	const atOptions = 5
	anyOptions := false
	for _, e := range *l {
		for i, r := range e.Rules {
			squash := vldb.SquashNone
			if r.AllSquash {
				squash = vldb.SquashAll
			} else if r.RootSquash {
				squash = vldb.SquashRoot
			}
			options := r.Options().String()
			anyOptions = anyOptions || options != ""
			rows = append(rows, []any{e.Volume, i + 1, r.Access, squash, value.Owner{UID: r.AnonUID, GID: r.AnonGID}, cmp.Or(options, "-"), r.Clients})
		}
	}
	for i := 0; i < len(rows) && !anyOptions; i++ {
		rows[i] = slices.Delete(rows[i], atOptions, atOptions+1)
	}
	if len(rows) > 1 || len(*l) == 0 {
		printTable(w, rows)
	}
	for _, e := range *l {
		if len(e.Rules) == 0 {
			fmt.Fprintf(w, "Volume %s has no export rules, so nobody can mount it.\n", e.Volume)
		}
		for _, warning := range e.Warnings {
			fmt.Fprintf(w, "Note on %s: %s.\n", e.Volume, warning)
		}
	}
}

// exportsChanged reports whether an N-blade with the earlier map could admit or label a client otherwise.
func exportsChanged(before, after *vldb.Map) bool {
	if !slices.EqualFunc(before.Hosts, after.Hosts, func(a, b *vldb.Host) bool { return *a == *b }) {
		return true
	}
	return slices.ContainsFunc(before.Volumes, func(old *vldb.Volume) bool {
		v := after.Volume(old.ID)
		return v != nil && (v.Labels != old.Labels || !vldb.SameExports(old.Exports, v.Exports))
	})
}
