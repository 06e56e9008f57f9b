package admin

import (
	"strings"
	"testing"

	"github.com/sheafnas/sheaf/nblade"
	"github.com/sheafnas/sheaf/vldb"
)

func TestWhatKerberosStatusCallsAProblem(t *testing.T) {
	with := func(principal string, versions ...uint32) *kerberosNode {
		n := &kerberosNode{Node: "n2", Up: true, KerberosStatus: nblade.KerberosStatus{Keytab: "/keytab"}}
		for _, version := range versions {
			n.Keys = append(n.Keys, nblade.KerberosKey{Principal: principal, Version: version})
		}
		return n
	}
	first, stale := with("nfs/a@R", 3, 2), with("nfs/a@R", 3)
	first.Node, stale.Problem = "n1", "it is cut short"
	for _, test := range []struct {
		second  *kerberosNode
		flavors []vldb.Security
		want    string
	}{
		{with("nfs/a@R", 3), nil, ""},
		{with("nfs/b@R", 1), nil, ""},
		{with("nfs/a@R", 2, 1), nil, "node n2 lacks version 3 of nfs/a@R, which n1 has"},
		{stale, nil, "node n2 has the keys that it read last"},
		{&kerberosNode{Node: "n2"}, nil, "node n2 does not answer"},
		{&kerberosNode{Node: "n2", Up: true}, []vldb.Security{vldb.Krb5, vldb.Sys}, ""},
		{&kerberosNode{Node: "n2", Up: true}, []vldb.Security{vldb.Krb5}, "node n2 has no keytab, and volume home demands Kerberos"},
	} {
		report := &kerberosReport{Nodes: []*kerberosNode{first, test.second}}
		report.judge(&vldb.Map{Volumes: []*vldb.Volume{{Name: "home", Exports: []vldb.ExportRule{{Security: test.flavors}}}}})
		if got, _, _ := strings.Cut(strings.Join(report.Problems, "\n"), ":"); got != test.want || (report.Failure() == nil) != (test.want == "") {
			t.Errorf("got %q, want %q", report.Problems, test.want)
		}
	}
}
