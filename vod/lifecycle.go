package vod

import (
	"context"
	"errors"
	"fmt"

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
}

// Create makes a volume and brings it online. If a member cannot be made, or
// ctx ends first, the volume is deleted again.
func (d *Daemon) Create(ctx context.Context, spec Spec) (*vldb.Volume, error) {
	d.lifecycle.Lock()
	defer d.lifecycle.Unlock()
	placement, err := place(d.config.DB.Map(), spec.Stripes, spec.Copies)
	if err != nil {
		return nil, err
	}
	add := &vldb.AddVolume{
		Name: spec.Name, Size: spec.Size, Root: spec.Root, StripeWidth: spec.StripeWidth,
		Placement: placement, Exports: spec.Exports, Created: d.config.Now(),
	}
	d.config.Random(add.HandleKey[:])
	d.config.Random(add.NameKey[:])
	m, err := d.config.DB.Commit(add)
	if err != nil {
		return nil, err
	}
	v := m.VolumeNamed(spec.Name)
	if err := d.createMembers(ctx, v); err != nil {
		return nil, errors.Join(err, d.remove(context.WithoutCancel(ctx), v))
	}
	return d.bringOnline(v)
}

// Delete takes a volume away from clients and destroys it. After a failure the
// volume stays Deleting, and Delete or Resume goes on from there.
func (d *Daemon) Delete(ctx context.Context, id cf.VolumeID) error {
	d.lifecycle.Lock()
	defer d.lifecycle.Unlock()
	v, err := d.volume(id)
	if err != nil {
		return err
	}
	return d.remove(ctx, v)
}

// Resume finishes the creations and deletions that were interrupted. One that
// fails stays as it is, and does not keep the others from finishing.
func (d *Daemon) Resume(ctx context.Context) error {
	d.lifecycle.Lock()
	defer d.lifecycle.Unlock()
	var failures []error
	for _, v := range d.config.DB.Map().Volumes {
		var err error
		switch v.State {
		case vldb.Online:
			continue
		case vldb.Creating:
			if err = d.createMembers(ctx, v); err == nil {
				_, err = d.bringOnline(v)
			}
		case vldb.Deleting:
			err = d.remove(ctx, v)
		}
		if err == nil {
			d.config.Log.Info("finished interrupted work", "volume", v.Name, "work", v.State)
		}
		failures = append(failures, err)
	}
	return errors.Join(failures...)
}

func (d *Daemon) createMembers(ctx context.Context, v *vldb.Volume) error {
	for _, member := range v.Members {
		create := func(b cf.Blade) error { return b.CreateMember(ctx, member.ID) }
		if err := d.onCopies(member.ID, member.Copies, create); err != nil {
			return fmt.Errorf("creating volume %q: %w", v.Name, err)
		}
	}
	return nil
}

func (d *Daemon) bringOnline(v *vldb.Volume) (*vldb.Volume, error) {
	m, err := d.config.DB.Commit(&vldb.SetState{Volume: v.ID, State: vldb.Online})
	if err != nil {
		return nil, err
	}
	return m.Volume(v.ID), nil
}

func (d *Daemon) remove(ctx context.Context, v *vldb.Volume) error {
	if _, err := d.config.DB.Commit(&vldb.SetState{Volume: v.ID, State: vldb.Deleting}); err != nil {
		return err
	}
	var failures []error
	for _, member := range v.Members {
		destroy := func(b cf.Blade) error { return b.DestroyMember(ctx, member.ID) }
		failures = append(failures, d.onCopies(member.ID, member.Copies, destroy))
	}
	if err := errors.Join(failures...); err != nil {
		return fmt.Errorf("volume %q is offline but not yet destroyed, which the next start or delete tries again: %w", v.Name, err)
	}
	_, err := d.config.DB.Commit(&vldb.DropVolume{Volume: v.ID})
	return err
}
