package value

import (
	"slices"

	"github.com/sheafnas/sheaf/vldb"
)

// Inherit gives a new rule each demand that all of some rules make alike. It returns the
// flags of those in which they differ, unless the options settle them.
func (o ExportOptions) Inherit(rule *vldb.ExportRule, from []vldb.ExportRule) (unsettled []string) {
	if len(from) == 0 {
		return nil
	}
	first := from[0]
	rule.Security, rule.TLS, rule.ReservedPorts, rule.ServerGroups = first.Security, first.TLS, first.ReservedPorts, first.ServerGroups
	check := func(flag string, given bool, differs func(vldb.ExportRule) bool) {
		if !given && slices.ContainsFunc(from, differs) {
			unsettled = append(unsettled, flag)
		}
	}
	check("--sec", o.Sec != nil, func(r vldb.ExportRule) bool { return !slices.Equal(r.Security, first.Security) })
	check("--tls", o.TLS != nil, func(r vldb.ExportRule) bool { return r.TLS != first.TLS })
	check("--reserved-ports", o.ReservedPorts != nil, func(r vldb.ExportRule) bool { return r.ReservedPorts != first.ReservedPorts })
	check("--server-groups", o.ServerGroups != nil, func(r vldb.ExportRule) bool { return r.ServerGroups != first.ServerGroups })
	return unsettled
}
