package vod

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
	"github.com/sheafnas/sheaf/vldb/paths"
)

// Diff visits what differs from one snapshot of a volume to another, in no useful order, until visit fails.
func (d *Daemon) Diff(ctx context.Context, volume cf.VolumeID, from, to cf.SnapshotID, visit func(cf.Difference) error) error {
	v, err := d.holding(volume, from, to)
	if err != nil {
		return err
	}
	ask := func(id cf.MemberID, op func(cf.Blade) error) error {
		err := d.router.Persist(leaderPatience, ctx.Done(), func() error {
			v, err := d.holding(volume, from, to)
			if err != nil {
				return err
			}
			member := &v.Members[slices.IndexFunc(v.Members, func(m vldb.Member) bool { return m.ID == id })]
			if err := d.router.Try(member, op); err != nil {
				return fmt.Errorf("%s cannot compare the snapshots: %w", d.memberName(v, member), err)
			}
			return nil
		})
		return cmp.Or(ctx.Err(), err)
	}
	return d.nameMissing(ctx, v, paths.Diff(ctx, paths.Members{Volume: v, Scheduler: d.config.Sched, Ask: ask}, from, to, visit))
}

// holding returns a volume as it is now, or says which snapshot it lacks.
func (d *Daemon) holding(volume cf.VolumeID, from, to cf.SnapshotID) (*vldb.Volume, error) {
	m := d.config.DB.Map()
	v, _, err := m.FindSnapshot(volume, from)
	_, _, other := m.FindSnapshot(volume, to)
	return v, cmp.Or(err, other)
}
