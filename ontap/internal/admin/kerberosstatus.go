package admin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"

	"github.com/sheafnas/sheaf/nblade"
	"github.com/sheafnas/sheaf/ontap/internal/plain"
	"github.com/sheafnas/sheaf/vldb"
)

// maxShownContexts bounds those of one node in an answer.
const maxShownContexts = 200

type kerberosStatusRequest struct {
	Contexts bool `json:"contexts,omitempty" help:"list the 200 contexts that each node has used last"`
}

type kerberosNode struct {
	Node string `json:"node"`
	Up   bool   `json:"up"`
	nblade.KerberosStatus
}

type kerberosReport struct {
	Nodes    []*kerberosNode `json:"nodes"` // those with an N-blade
	Problems []string        `json:"problems"`
}

func (s *Service) kerberosStatus(ctx context.Context, r *kerberosStatusRequest) (*kerberosReport, error) {
	m, report, contexts := s.DB.Map(), &kerberosReport{Nodes: []*kerberosNode{}, Problems: []string{}}, 0
	if r.Contexts {
		contexts = maxShownContexts
	}
	var asking sync.WaitGroup
	for _, n := range m.Nodes {
		if !n.Runs() || !n.Role.HasNBlade() {
			continue
		}
		view := &kerberosNode{Node: n.Name, KerberosStatus: nblade.KerberosStatus{Keys: []nblade.KerberosKey{}, Contexts: []nblade.KerberosContext{}}}
		if report.Nodes = append(report.Nodes, view); s.Cluster.Up(n.ID) {
			asking.Go(func() {
				if status, err := s.Kerberos(ctx, n.ID, contexts); err == nil {
					view.Up, view.KerberosStatus = true, status
				}
			})
		}
	}
	asking.Wait()
	slices.SortFunc(report.Nodes, func(a, b *kerberosNode) int { return cmp.Compare(a.Node, b.Node) })
	report.judge(m)
	return report, nil
}

func (r *kerberosReport) judge(m *vldb.Map) {
	demanding := slices.IndexFunc(m.Volumes, func(v *vldb.Volume) bool {
		return slices.ContainsFunc(v.Exports, func(rule vldb.ExportRule) bool { return !rule.Allows(vldb.Sys) })
	})
	note := func(format string, args ...any) {
		r.Problems = append(r.Problems, plain.Line(fmt.Sprintf(format, args...)))
	}
	for _, n := range r.Nodes {
		switch {
		case !n.Up:
			note("node %s does not answer", n.Node)
		case n.Keytab == "" && demanding >= 0:
			note("node %s has no keytab, and volume %s demands Kerberos: add `kerberos: {keytab: FILE}` to its file, and restart it", n.Node, m.Volumes[demanding].Name)
		case n.Problem != "":
			note("node %s has the keys that it read last: %s", n.Node, n.Problem)
		}
		for _, other := range r.Nodes {
			if i := slices.IndexFunc(other.Keys, n.lags); i >= 0 {
				note("node %s lacks version %d of %s, which %s has: copy the keytab to it", n.Node, other.Keys[i].Version, other.Keys[i].Principal, other.Node)
				break
			}
		}
	}
}

// lags reports whether the node has only older versions of another's key.
func (n *kerberosNode) lags(key nblade.KerberosKey) bool {
	newest := slices.IndexFunc(n.Keys, func(own nblade.KerberosKey) bool { return own.Principal == key.Principal })
	return key.Unused == "" && newest >= 0 && n.Keys[newest].Version < key.Version
}

func (r *kerberosReport) Print(w io.Writer) {
	keys := [][]any{{"NODE", "PRINCIPAL", "VERSION", "ENCTYPE", "CONTEXTS"}}
	contexts := [][]any{{"NODE", "PRINCIPAL", "CLIENT", "ENCTYPE", "USED", "EXPIRES"}}
	for _, n := range r.Nodes {
		for _, key := range n.Keys {
			use := fmt.Sprint(key.Contexts)
			if key.Unused != "" {
				use = "unused: " + key.Unused
			}
			keys = append(keys, []any{n.Node, plain.Line(key.Principal), key.Version, key.Enctype, use})
		}
		for _, c := range n.Contexts {
			contexts = append(contexts, []any{n.Node, plain.Line(c.Principal), c.Client, c.Enctype, formatTime(c.Used), formatTime(c.Expires)})
		}
	}
	if len(keys) == 1 {
		fmt.Fprintln(w, "No node has a keytab. To accept Kerberos, add `kerberos: {keytab: FILE}` to each node's configuration file, and restart it.")
	} else {
		printTable(w, keys)
	}
	if len(contexts) > 1 {
		fmt.Fprintln(w)
		printTable(w, contexts)
	}
	for _, problem := range r.Problems {
		fmt.Fprintf(w, "Problem: %s.\n", problem)
	}
}

// Failure implements Verdict.
func (r *kerberosReport) Failure() error {
	if len(r.Problems) == 0 {
		return nil
	}
	return errors.New("Kerberos has " + plain.Count(len(r.Problems), "problem", "problems"))
}
