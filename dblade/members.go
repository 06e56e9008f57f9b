package dblade

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/consensus"
	"github.com/sheafnas/sheaf/dblade/internal/member"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
	"github.com/sheafnas/sheaf/vldb"
)

// mapWait is how long a call waits for this node's map to say what the caller's does.
const mapWait = 10 * time.Second

var errMapBehind = fmt.Errorf("this node's volume database does not say so yet: %w", cf.ErrUnavailable)

// errNoOrigin keeps a copy of a clone waiting for the parent's copy to catch up, or for
// the clone to come online without it.
var errNoOrigin = fmt.Errorf("this node does not have the snapshot yet: %w", cf.ErrUnavailable)

// CreateMember implements cf.Members.
func (b *Blade) CreateMember(ctx context.Context, id cf.MemberID) error {
	return b.followUntil(ctx, func() bool { return b.replica(id) != nil })
}

// DestroyMember implements cf.Members. The space comes back in the background.
func (b *Blade) DestroyMember(ctx context.Context, id cf.MemberID) error {
	return b.followUntil(ctx, func() bool { return b.replica(id) == nil })
}

func (b *Blade) followUntil(ctx context.Context, reached func() bool) error {
	return b.stripes.Router.Persist(mapWait, ctx.Done(), func() error {
		err := b.follow()
		switch {
		case reached():
			return b.agg.Fault()
		case err != nil:
			return err
		default:
			return errMapBehind
		}
	})
}

// InspectMember implements cf.Members.
func (b *Blade) InspectMember(_ context.Context, id cf.MemberID) (cf.CopyStatus, error) {
	r := b.replica(id)
	if r == nil {
		return cf.CopyStatus{}, notHeld(id)
	}
	return r.status(), nil
}

func notHeld(id cf.MemberID) error {
	return fmt.Errorf("the aggregate does not hold member %#x: %w", uint64(id), cf.ErrStale)
}

// follow creates and destroys copies as the map says. A member has no log before
// it exists or after it is gone, so a consistency point makes these steps durable.
func (b *Blade) follow() error {
	b.following.Lock()
	defer b.following.Unlock()
	m := b.config.Volumes.Map()
	if !b.discards.Swap(false) && m == b.followed {
		return nil
	}
	b.followed = nil
	destroyed, err := b.destroyUnwanted(m)
	created, failure := b.createMissing(m)
	if err = errors.Join(err, failure); err == nil && destroyed && created {
		b.followed = m
	}
	for _, r := range b.allReplicas() {
		if g := r.member().Group(); g != nil {
			g.Aim(b.goal(r.id))
		}
	}
	return err
}

// createMissing reports false if some copy has to wait.
func (b *Blade) createMissing(m *vldb.Map) (finished bool, failure error) {
	var made []*wafl.Volume
	finished = true
	for _, v := range m.Volumes {
		for i := range v.Members {
			switch volume, err := b.createIfMissing(v, &v.Members[i]); {
			case errors.Is(err, errNoOrigin):
				finished = false
			case err != nil:
				failure = fmt.Errorf("creating a copy of volume %q: %w", v.Name, err)
			case volume != nil:
				made = append(made, volume)
			}
		}
	}
	if len(made) == 0 {
		return finished, failure
	}
	if err := b.agg.Checkpoint(); err != nil {
		return false, err
	}
	for _, volume := range made {
		b.addReplica(volume, consensus.Saved{}, true)
	}
	return finished, failure
}

// createIfMissing starts a copy from the member's first state only while the volume
// is being created. Later it may be replacing one that was lost, and starts blank.
func (b *Blade) createIfMissing(v *vldb.Volume, m *vldb.Member) (*wafl.Volume, error) {
	holders, first := m.Holders(), v.State == vldb.Creating && slices.Contains(m.Copies, b.config.Node)
	if v.State == vldb.Deleting || !slices.Contains(holders, b.config.Node) || b.replica(m.ID) != nil || !first && len(holders) == 1 {
		return nil, nil
	}
	claim, err := b.agg.Admit(0, wafl.Grows)
	if errors.Is(err, wafl.ErrNoSpace) {
		return nil, fmt.Errorf("%w: %w", cf.ErrNoSpace, err)
	} else if err != nil {
		return nil, err
	}
	defer claim.Release()
	if !first {
		return member.CreateBlank(b.agg, m.ID)
	}
	spec := member.Spec{ID: m.ID, Copies: m.Copies, NameKey: v.NameKey, Mode: v.Root.Mode, UID: v.Root.UID, GID: v.Root.GID, Created: v.Created}
	if v.Origin == nil {
		return member.Create(b.agg, spec)
	}
	image := b.agg.Volume(originIn(v, m.ID))
	if image == nil {
		return nil, errNoOrigin
	}
	return member.CreateClone(b.agg, spec, image)
}

// isUnwanted trusts only what the map says, never its silence about a volume that it has not heard of.
func (b *Blade) isUnwanted(m *vldb.Map, id cf.MemberID) (deleted, movedAway bool) {
	v := m.Volume(id.Volume())
	if v == nil {
		return id.Volume() <= m.Cluster.LastVolume, false
	}
	placed := m.Member(id)
	return v.State == vldb.Deleting, placed != nil && !slices.Contains(placed.Holders(), b.config.Node)
}

// destroyUnwanted reports false if some copy has to wait.
func (b *Blade) destroyUnwanted(m *vldb.Map) (finished bool, err error) {
	finished, destroyed := true, false
	for _, r := range b.allReplicas() {
		deleted, movedAway := b.isUnwanted(m, r.id)
		doomed := r.ctx.Err() != nil && b.ctx.Err() == nil
		if !deleted && !movedAway && !doomed {
			continue
		}
		if !deleted && b.leads(r.id) || !r.seize() {
			finished = false
			continue
		}
		r.member().Stop()
		if err = b.agg.DestroyVolume(r.volume); err != nil {
			r.release()
			break
		}
		b.store.Forget(consensus.GroupID(r.id))
		b.replicas.Store(new(slices.DeleteFunc(slices.Clone(b.allReplicas()), func(other *replica) bool { return other == r })))
		destroyed = true
	}
	if destroyed || b.orphaned {
		failure := b.destroyOrphans()
		b.orphaned, err = failure != nil, errors.Join(err, failure, b.agg.Checkpoint())
	}
	return finished, err
}

// seize calls off any cure, and reports whether the copy is now the caller's alone.
func (r *replica) seize() bool {
	r.cancel()
	r.mu.Lock()
	defer r.mu.Unlock()
	was := r.busy
	r.busy = true
	return !was
}

func (r *replica) release() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.busy = false
}
