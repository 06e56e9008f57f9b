package provision

import (
	"context"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
	"github.com/sheafnas/sheaf/vod"
)

// target is what a pass changes: the cluster, or a copy of its map.
type target interface {
	Map() *vldb.Map
	commit(c vldb.Command) error
	create(ctx context.Context, spec vod.Spec) error
	// finish brings a volume online that another node has just begun.
	finish(ctx context.Context, v *vldb.Volume) error
	daemon() *vod.Daemon
}

type live struct {
	*Cluster
	resumed cf.VolumeID // volumes up to this id have had their chance to be finished
}

func (l *live) Map() *vldb.Map      { return l.DB.Map() }
func (l *live) daemon() *vod.Daemon { return l.VOD }

func (l *live) commit(c vldb.Command) error {
	_, err := l.DB.Commit(c)
	return err
}

func (l *live) create(ctx context.Context, spec vod.Spec) error {
	_, err := l.VOD.Create(ctx, spec)
	return err
}

func (l *live) finish(ctx context.Context, v *vldb.Volume) error {
	if v.ID <= l.resumed {
		return nil
	}
	return l.VOD.Finish(ctx, v)
}

// rehearsal runs the VLDB's own checks on a map that nobody else sees.
type rehearsal struct {
	m   *vldb.Map
	vod *vod.Daemon
}

func (c *Cluster) rehearsal() *rehearsal { return &rehearsal{c.DB.Map(), c.VOD} }

func (r *rehearsal) Map() *vldb.Map                           { return r.m }
func (r *rehearsal) daemon() *vod.Daemon                      { return r.vod }
func (*rehearsal) finish(context.Context, *vldb.Volume) error { return nil }

func (r *rehearsal) commit(c vldb.Command) error {
	next, err := r.m.After(c)
	if err == nil {
		r.m = next
	}
	return err
}

func (r *rehearsal) create(_ context.Context, spec vod.Spec) error {
	add, err := r.vod.PlanCreate(r.m, spec)
	if err == nil {
		err = r.commit(add)
	}
	if err != nil {
		return err
	}
	return r.commit(&vldb.SetState{Volume: r.m.Cluster.LastVolume, State: vldb.Online})
}
