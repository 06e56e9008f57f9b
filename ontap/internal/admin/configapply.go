package admin

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/ontap/internal/config"
	"github.com/sheafnas/sheaf/ontap/internal/plain"
	"github.com/sheafnas/sheaf/ontap/internal/provision"
	"github.com/sheafnas/sheaf/vldb"
)

type applyConfigRequest struct {
	File   Upload `json:"file" arg:"FILE"`
	DryRun bool   `json:"dry_run,omitempty" help:"show the difference, and change nothing"`
	Plan   string `json:"plan,omitempty" value:"ID" help:"go ahead only if the changes are still those of the dry run that printed ID"`
	Confirmation
}

func (r *applyConfigRequest) dry() bool { return r.DryRun }

// Preview implements Previewed.
func (r *applyConfigRequest) Preview() any {
	if r.DryRun || r.Yes || r.Plan != "" {
		return nil
	}
	return &applyConfigRequest{File: r.File, DryRun: true}
}

// Accept implements Previewed.
func (r *applyConfigRequest) Accept(preview Result) (question string) {
	a, ok := preview.(*applied)
	if !ok {
		return ""
	}
	if r.Plan, r.Yes, a.asking = a.Plan, true, true; len(a.Changes) == 0 {
		return ""
	}
	return fmt.Sprintf("Make %s?", plain.Count(len(a.Changes), "change", "changes"))
}

// applied is what a file has changed, or would.
type applied struct {
	provision.Difference
	Restarts  []config.Restart `json:"needs_restart"`
	Plan      string           `json:"plan"` // stands for Changes
	DryRun    bool             `json:"dry_run"`
	Previewed bool             `json:"previewed"` // the request named the plan, so its changes are known

	asking     bool        // a question follows
	lastVolume cf.VolumeID // before the changes
}

func (s *Service) applyConfig(ctx context.Context, r *applyConfigRequest) (*applied, error) {
	m := s.DB.Map()
	own, nodes, err := s.running(ctx, m)
	if err != nil {
		return nil, err
	}
	if len(nodes) == 0 {
		return nil, vldb.Refuse(vldb.ErrConflict, "all nodes are leaving: `sheaf cluster status` shows what they wait for")
	}
	offer := &offer{name: cmp.Or(r.File.Name, "file"), data: r.File.Contents(), nodes: nodes}
	proposal, err := offer.asReadBy(own)
	if err != nil {
		return nil, vldb.Refuse(vldb.ErrInvalid, "%v", err)
	}
	if err := checkClusterName(m, proposal.Cluster); err != nil {
		return nil, err
	}
	file := proposal.Shared()
	file.KeepsFloating = proposal.Partial && proposal.Floating == nil
	file.KeepsPrincipals = proposal.Partial && file.Principals == nil
	cluster := provision.Cluster{DB: s.DB, VOD: s.VOD, Log: s.Log, Audit: s.auditSteps(CallerOf(ctx))}
	a := &applied{DryRun: r.DryRun, Previewed: r.Plan != "" && !r.DryRun, lastVolume: m.Cluster.LastVolume}
	a.Difference, err = cluster.Preview(ctx, file)
	if err = errors.Join(s.checkFloating(ctx, m, file.Floating), err); err != nil {
		return nil, fmt.Errorf("%w\nnothing was changed", err)
	}
	a.Plan = planOf(a.Changes)
	offer.compareNodes(m, proposal, a)
	switch i := slices.IndexFunc(a.Changes, func(c provision.Change) bool { return c.DeletesSnapshots }); {
	case r.Plan != "" && r.Plan != a.Plan:
		return nil, vldb.Refuse(vldb.ErrConflict, "the changes are no longer those of plan %.40q, so none was made: look at them again with --dry-run", r.Plan)
	case r.DryRun:
		return a, nil
	case i >= 0 && !r.Yes && r.Plan == "":
		return nil, Question(fmt.Sprintf("The file would %s. Go on?", a.Changes[i]))
	}
	return a, a.carryOut(ctx, &cluster, file)
}

func (a *applied) carryOut(ctx context.Context, cluster *provision.Cluster, file *provision.File) error {
	var made atomic.Int64
	planned := a.Changes
	defer showProgress(ctx, func(context.Context) Progress {
		p := Progress{Step: "finishing", Done: min(int(made.Load()), len(planned)), Total: len(planned), Unit: "changes"}
		if p.Done < p.Total {
			p.Step = fmt.Sprint(planned[p.Done].Action, " ", planned[p.Done].Subject)
		}
		return p
	})()
	done, err := cluster.Apply(ctx, file, func(c provision.Change) {
		made.Add(1)
		cluster.Log.Info("applied a configuration file", "change", c.String())
	})
	if a.Changes = done.Changes; err != nil {
		return fmt.Errorf("%w\n%d of %d changes were made, and stay: apply the file again for the rest", err, len(done.Changes), len(planned))
	}
	return nil
}

func planOf(changes []provision.Change) string {
	sum := sha256.New()
	for _, c := range changes {
		fmt.Fprintln(sum, c)
	}
	return fmt.Sprintf("%.6x", sum.Sum(nil))
}

// checkClusterName refuses another cluster's file. A single node takes a name of its own at its next start.
func checkClusterName(m *vldb.Map, name string) error {
	if name == "" || name == m.Cluster.Name || m.Cluster.Name == config.DefaultCluster && len(m.Nodes) == 1 {
		return nil
	}
	return vldb.Refuse(vldb.ErrConflict, "the file is for cluster %q, and this is %q, which cannot be renamed: "+
		"correct the name, or reach the other cluster with --server", name, m.Cluster.Name)
}

// checkFloating has each N-blade that is up look at the new addresses, as it would at its start.
func (s *Service) checkFloating(ctx context.Context, m *vldb.Map, wanted []netip.Prefix) error {
	added := slices.DeleteFunc(slices.Clone(wanted), func(p netip.Prefix) bool {
		return slices.ContainsFunc(m.Addresses, func(a *vldb.Address) bool { return a.Prefix == p })
	})
	for _, n := range m.Nodes {
		if len(added) > 0 && n.Role.HasNBlade() && s.Cluster.Up(n.ID) {
			if err := s.Cluster.CheckFloating(ctx, n.ID, added); err != nil {
				return vldb.Refuse(vldb.ErrConflict, "node %s cannot take the new floating addresses: %v", n.Name, err)
			}
		}
	}
	return nil
}

func (a *applied) Print(w io.Writer) {
	if !a.Previewed || len(a.Changes) == 0 {
		a.printDifference(w)
	}
	switch count := plain.Count(len(a.Changes), "change", "changes"); {
	case a.asking:
	case len(a.Changes) == 0:
		fmt.Fprintln(w, "Nothing to change in the volumes, schedules and floating addresses.")
	case a.DryRun:
		fmt.Fprintf(w, "Nothing was changed. To make exactly this (%s), replace --dry-run with --plan %s\n", count, a.Plan)
	default:
		fmt.Fprintf(w, "Made %s.\n", count)
	}
}

var signs = map[provision.Action]string{provision.Add: "+", provision.Alter: "~", provision.Remove: "-"}

func (a *applied) printDifference(w io.Writer) {
	for _, c := range a.Changes {
		if fmt.Fprint(w, signs[c.Action], " ", c.Subject); c.Remark != "" {
			fmt.Fprintf(w, " (%s)", c.Remark)
		}
		fmt.Fprintln(w)
		for _, line := range c.From {
			fmt.Fprintln(w, "    -", line)
		}
		for _, line := range c.To {
			fmt.Fprintln(w, "    +", line)
		}
	}
	if len(a.Restarts) > 0 {
		fmt.Fprintln(w, "These take effect only when the nodes have this file as their own, and are restarted:")
		rows := [][]any{{"  SETTING", "NOW", "IN THE FILE", "NODES"}}
		for _, r := range a.Restarts {
			rows = append(rows, []any{"  " + r.Setting, cmp.Or(r.From, "(default)"), cmp.Or(r.To, "(default)"), strings.Join(r.Nodes, ", ")})
		}
		printTable(w, rows)
	}
	for _, note := range a.Notes {
		fmt.Fprintf(w, "Note: %s.\n", plain.Line(note))
	}
}
