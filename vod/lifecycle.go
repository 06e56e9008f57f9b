package vod

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
)

// Spec describes a new volume.
type Spec struct {
	Name        string
	Size        uint64
	Root        vldb.RootDir
	Stripes     int // zero for one on each D-blade
	Copies      int // zero for three where there are three D-blades, and otherwise one
	StripeWidth uint64
	Exports     []vldb.ExportRule
	Labels      bool
	Author      vldb.Author
}

// Create makes a volume and brings it online. A majority of each member's copies
// must be up. If a member cannot be made, the volume is deleted again. If ctx
// ends first, the volume is left for Resume.
func (d *Daemon) Create(ctx context.Context, spec Spec) (*vldb.Volume, error) {
	add, err := d.PlanCreate(d.config.DB.Map(), spec)
	if err != nil {
		return nil, err
	}
	d.config.Random(add.HandleKey[:])
	d.config.Random(add.NameKey[:])
	m, err := d.config.DB.Commit(add)
	if err != nil {
		return nil, err
	}
	i := slices.IndexFunc(m.Volumes, func(v *vldb.Volume) bool { return v.Name == add.Name && v.HandleKey == add.HandleKey })
	if i < 0 {
		return nil, vldb.Refuse(vldb.ErrConflict, "volume %q was deleted or renamed while it was being created: `sheaf audit list` shows by whom", spec.Name)
	}
	v := m.Volumes[i]
	if err := d.createMembers(ctx, v); err != nil {
		if ctx.Err() == nil {
			err = errors.Join(err, d.remove(ctx, v, err))
		}
		if now := d.config.DB.Map().Volume(v.ID); now != nil && now.State == vldb.Online {
			return now, nil // another node has finished it, and clients may have it
		}
		return nil, err
	}
	return d.bringOnline(v)
}

// PlanCreate returns the command with which Create would begin in a map, or why it would refuse.
func (d *Daemon) PlanCreate(m *vldb.Map, spec Spec) (*vldb.AddVolume, error) {
	placement, err := place(m, &spec, d.config.Up)
	if err != nil {
		return nil, err
	}
	add := &vldb.AddVolume{
		Author: spec.Author, Name: spec.Name, Size: spec.Size, Root: spec.Root, StripeWidth: spec.StripeWidth,
		Placement: placement, Exports: spec.Exports, Labels: spec.Labels, Created: d.config.Now(), By: d.config.Self,
	}
	if _, err := m.After(add); err != nil {
		return nil, err
	}
	return add, d.checkUp(spec.Name, placement)
}

func (d *Daemon) checkUp(volume string, placement [][]cf.NodeID) error {
	for _, copies := range placement {
		var down []string
		for _, node := range copies {
			if !d.config.Up(node) {
				down = append(down, d.config.DB.Map().NodeName(node))
			}
		}
		if len(down) > len(copies)/2 {
			return unavailable("volume %q cannot be created without %s: bring that back, or ask for fewer stripes or more copies",
				volume, strings.Join(down, " or "))
		}
	}
	return nil
}

// Delete takes a volume away from clients and destroys it. After a failure the
// volume stays Deleting, and Delete or Resume goes on from there.
func (d *Daemon) Delete(ctx context.Context, id cf.VolumeID) error {
	v, err := d.volume(id)
	if err != nil {
		return err
	}
	return d.remove(ctx, v, nil)
}

// Resume finishes the creations and deletions that are under way. One that
// fails stays as it is, and does not keep the others from finishing.
func (d *Daemon) Resume(ctx context.Context) error {
	var failures []error
	for _, v := range d.config.DB.Map().Volumes {
		failures = append(failures, d.Finish(ctx, v))
	}
	return errors.Join(failures...)
}

// Finish is Resume for one volume.
func (d *Daemon) Finish(ctx context.Context, v *vldb.Volume) (err error) {
	switch v.State {
	case vldb.Online:
	case vldb.Creating:
		if err = d.createMembers(ctx, v); err == nil {
			_, err = d.bringOnline(v)
		}
	case vldb.Deleting:
		err = d.remove(ctx, v, nil)
	}
	return err
}

func (d *Daemon) createMembers(ctx context.Context, v *vldb.Volume) error {
	err := d.onMembers([]*vldb.Volume{v}, func(_ *vldb.Volume, member *vldb.Member) error {
		failures := d.onCopies(member.ID, member.Copies, func(_ int, b cf.Blade) error { return b.CreateMember(ctx, member.ID) })
		if slices.Contains(failures, nil) {
			d.count(member.ID, func(j *vldb.Job) bool { return j.Target == v.ID })
		}
		return exceptUnavailable(failures)
	})
	if err == nil {
		err = d.router.Persist(leaderPatience, ctx.Done(), func() error {
			if now := d.config.DB.Map().Volume(v.ID); now == nil || now.State == vldb.Deleting {
				return vldb.Refuse(vldb.ErrConflict, "it was deleted meanwhile")
			}
			return d.checkLeaders(ctx, v)
		})
	}
	if err != nil {
		return fmt.Errorf("creating volume %q: %w", v.Name, err)
	}
	return nil
}

// exceptUnavailable leaves out the failures of nodes that are down, and will follow their maps.
func exceptUnavailable(failures []error) error {
	return errors.Join(slices.DeleteFunc(failures, func(err error) bool { return errors.Is(err, cf.ErrUnavailable) })...)
}

func (d *Daemon) bringOnline(v *vldb.Volume) (*vldb.Volume, error) {
	return d.commitVolume(v.ID, &vldb.SetState{Volume: v.ID, State: vldb.Online, By: d.config.Self, Now: d.config.Now()})
}

// remove deletes a volume. Given the failure of its creation, it spares one that has come online after all.
func (d *Daemon) remove(ctx context.Context, v *vldb.Volume, failure error) error {
	err := d.destroy(ctx, v, failure)
	if d.config.DB.Map().Volume(v.ID) == nil {
		return nil // perhaps by another node's doing
	}
	return err
}

func (d *Daemon) destroy(ctx context.Context, v *vldb.Volume, failure error) error {
	offline := &vldb.SetState{Volume: v.ID, State: vldb.Deleting, By: d.config.Self, Now: d.config.Now()}
	if failure != nil {
		offline.UnlessOnline, offline.Reason = true, failure.Error()
	}
	if _, err := d.config.DB.Commit(offline); err != nil {
		return err
	}
	var failures []error
	for _, member := range v.Members {
		failures = append(failures, d.onCopies(member.ID, member.Holders(), func(_ int, b cf.Blade) error { return b.DestroyMember(ctx, member.ID) })...)
		if exceptUnavailable(slices.Clone(failures)) == nil {
			d.count(member.ID, func(j *vldb.Job) bool { return j.Kind == vldb.VolumeDelete && j.Volumes[0] == v.ID })
		}
	}
	if err := exceptUnavailable(failures); err != nil {
		return fmt.Errorf("volume %q is offline but not yet destroyed, which the cluster keeps trying: %w", v.Name, err)
	}
	_, err := d.config.DB.Commit(&vldb.DropVolume{Volume: v.ID, By: d.config.Self, Now: d.config.Now()})
	return err
}
