package admin

import (
	"context"
	"fmt"
	"io"

	"github.com/sheafnas/sheaf/ontap/internal/value"
	"github.com/sheafnas/sheaf/vldb"
)

type cloneRequest struct {
	Volume   string        `json:"volume" arg:"VOLUME"`
	Snapshot string        `json:"snapshot" arg:"SNAPSHOT"`
	Name     string        `json:"name" arg:"NEW-VOLUME"`
	Size     *value.Size   `json:"size,omitempty" value:"SIZE" help:"the most that it may hold (default: as its parent)"`
	Clients  value.Clients `json:"clients,omitempty" value:"CLIENT,..." help:"addresses, networks or '*' that may mount it (default: its parent's export rules)"`
	Waiting
}

type cloned struct {
	Name   string     `json:"name"`
	Origin originView `json:"origin"`
	Mount  string     `json:"mount"`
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
	if r.Clients != nil {
		clone.Exports = []vldb.ExportRule{value.NewRule(r.Clients)}
	}
	result := &cloned{Name: r.Name, Origin: originView{v.Name, snapshot.Name}, Mount: s.MountPoint(ctx).Command(r.Name)}
	result.submitted, err = s.submit(ctx, clone, r.Waiting)
	return result, err
}

func (c *cloned) Print(w io.Writer) {
	if !c.printed(w) {
		fmt.Fprintf(w, "Created volume %s from snapshot %s of %s. To mount it, as root:\n  %s\n", c.Name, c.Origin.Snapshot, c.Origin.Volume, c.Mount)
	}
}

type restoreRequest struct {
	Volume   string `json:"volume" arg:"VOLUME"`
	Snapshot string `json:"snapshot" arg:"SNAPSHOT"`
	Waiting
	Confirmation
}

type restored struct {
	Volume   string `json:"volume"`
	Snapshot string `json:"snapshot"`
	submitted
}

func (s *Service) restoreVolume(ctx context.Context, r *restoreRequest) (*restored, error) {
	v, snapshot, err := s.snapshot(r.Volume, r.Snapshot)
	if err != nil {
		return nil, err
	}
	if !r.Yes {
		return nil, Question(fmt.Sprintf("Take volume %s back to snapshot %s of %s? Changes that no snapshot holds are lost.",
			v.Name, snapshot.Name, formatTime(timeOf(snapshot.Time))))
	}
	result := &restored{Volume: v.Name, Snapshot: snapshot.Name}
	result.submitted, err = s.submit(ctx, &vldb.RestoreVolume{Volume: v.ID, Snapshot: snapshot.ID}, r.Waiting)
	return result, err
}

func (r *restored) Print(w io.Writer) {
	if !r.printed(w) {
		fmt.Fprintf(w, "Restored volume %s to snapshot %s. All its snapshots stay.\n", r.Volume, r.Snapshot)
	}
}
