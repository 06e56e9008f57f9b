package admin

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/sheafnas/sheaf/ontap/internal/value"
	"github.com/sheafnas/sheaf/vldb"
)

type cloneRequest struct {
	Volume   string            `json:"volume" arg:"VOLUME"`
	Snapshot string            `json:"snapshot" arg:"SNAPSHOT"`
	Name     string            `json:"name" arg:"NEW-VOLUME"`
	Size     *value.Size       `json:"size,omitempty" value:"SIZE" help:"the most that it may hold (default: as its parent)"`
	Clients  value.RuleClients `json:"clients,omitzero" value:"CLIENT,..." help:"addresses, networks, host names or '*' that may mount it, if they meet its parent's demands (default: its parent's export rules)"`
	value.ExportOptions
	Waiting
}

type cloned struct {
	Name    string     `json:"name"`
	Origin  originView `json:"origin"`
	Mount   string     `json:"mount"`
	Warning string     `json:"warning,omitempty"`
	submitted
}

func (s *Service) cloneVolume(ctx context.Context, r *cloneRequest) (*cloned, error) {
	v, snapshot, err := s.snapshot(r.Volume, r.Snapshot)
	if err != nil {
		return nil, err
	}
	clone := &vldb.CloneVolume{Volume: v.ID, Snapshot: snapshot.ID, Name: r.Name}
	if r.Size != nil {
		if err := r.Size.Check(vldb.CheckSize); err != nil {
			return nil, err
		}
		clone.Size = uint64(*r.Size)
	}
	if clone.Exports, err = r.exports(v); err != nil {
		return nil, err
	}
	result := &cloned{Name: r.Name, Origin: originView{v.Name, snapshot.Name}, Mount: s.MountPoint(ctx).Command(r.Name)}
	result.Warning = overfull(r.Name, cmp.Or(clone.Size, v.Size), snapshot)
	result.submitted, err = s.submit(ctx, clone, r.Waiting)
	return result, err
}

// exports returns nil for the parent's rules. A clone has its parent's data, so other clients still have to meet its demands.
func (r *cloneRequest) exports(parent *vldb.Volume) (rules []vldb.ExportRule, err error) {
	if !r.Clients.IsZero() {
		rule := r.Clients.NewRule()
		if unsettled := r.Inherit(&rule, parent.Exports); unsettled != nil {
			return nil, vldb.Refuse(vldb.ErrConflict, "the export rules of %s differ in what they demand: give the clone %s", parent.Name, strings.Join(unsettled, ", "))
		}
		rules = []vldb.ExportRule{rule}
	} else if r.ExportOptions != (value.ExportOptions{}) {
		rules = slices.Clone(parent.Exports)
	}
	for i := range rules {
		if rules[i], err = r.Apply(rules[i]); err != nil {
			return nil, err
		}
	}
	return rules, nil
}

func (c *cloned) Print(w io.Writer) {
	if !c.printed(w) {
		fmt.Fprintf(w, "Created volume %s from snapshot %s of %s. To mount it, as root:\n  %s\n", c.Name, c.Origin.Snapshot, c.Origin.Volume, c.Mount)
	}
	printWarning(w, c.Warning)
}
