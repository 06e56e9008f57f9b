package vod

import (
	"cmp"
	"context"
	"fmt"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
)

// Diff visits what differs from one snapshot of a volume to another, in no useful order, until visit fails.
func (d *Daemon) Diff(ctx context.Context, volume cf.VolumeID, from, to cf.SnapshotID, visit func(cf.Difference) error) error {
	v, err := d.holding(volume, from, to)
	for i := 0; err == nil && i < len(v.Members); i++ {
		err = d.diffMember(ctx, cf.DiffQuery{Member: v.Members[i].ID, From: from, To: to}, i, visit)
	}
	return d.nameMissing(ctx, v, err)
}

// holding returns a volume as it is now, or says which snapshot it lacks.
func (d *Daemon) holding(volume cf.VolumeID, from, to cf.SnapshotID) (*vldb.Volume, error) {
	m := d.config.DB.Map()
	v, _, err := m.FindSnapshot(volume, from)
	_, _, other := m.FindSnapshot(volume, to)
	return v, cmp.Or(err, other)
}

func (d *Daemon) diffMember(ctx context.Context, q cf.DiffQuery, index int, visit func(cf.Difference) error) error {
	for page := (cf.DiffPage{}); !page.Done; q.Cursor = page.Next {
		err := d.router.Persist(leaderPatience, ctx.Done(), func() error {
			v, err := d.holding(q.Member.Volume(), q.From, q.To)
			if err != nil {
				return err
			}
			member := &v.Members[index]
			if err := d.router.Try(member, func(b cf.Blade) (err error) {
				page, err = b.Diff(ctx, q)
				return err
			}); err != nil {
				return fmt.Errorf("%s cannot compare the snapshots: %w", d.memberName(v, member), err)
			}
			return nil
		})
		err = cmp.Or(ctx.Err(), err)
		for i := 0; i < len(page.Differences) && err == nil; i++ {
			err = visit(page.Differences[i])
		}
		if err != nil {
			return err
		}
	}
	return nil
}
