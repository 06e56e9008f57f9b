package dblade

import (
	"context"
	"errors"
	"fmt"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/consensus"
	"github.com/sheafnas/sheaf/dblade/internal/member"
	"github.com/sheafnas/sheaf/dblade/internal/raftlog"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

// A member has no log before it exists or after it is gone, so a consistency
// point is what makes these steps durable.

// CreateMember implements cf.Members.
func (b *Blade) CreateMember(_ context.Context, spec cf.MemberSpec) error {
	b.changing.Lock()
	defer b.changing.Unlock()
	if m := b.member(spec.ID); m != nil {
		return m.Err()
	}
	claim, err := b.agg.Admit(0, wafl.Grows)
	if errors.Is(err, wafl.ErrNoSpace) {
		return fmt.Errorf("%w: %w", cf.ErrNoSpace, err)
	} else if err != nil {
		return err
	}
	defer claim.Release()
	volume, err := member.Create(b.agg, spec)
	if err != nil {
		return err
	}
	if err := b.agg.Checkpoint(); err != nil {
		return err
	}
	m := member.Start(b.agg, volume, b.driver, raftlog.Saved{})
	b.setMember(spec.ID, m)
	return m.Err()
}

// DestroyMember implements cf.Members. The space comes back in the background.
func (b *Blade) DestroyMember(_ context.Context, id cf.MemberID) error {
	b.changing.Lock()
	defer b.changing.Unlock()
	if m := b.member(id); m != nil {
		m.Stop()
		if err := b.agg.DestroyVolume(m.Volume()); err != nil {
			return err
		}
		b.store.Forget(consensus.GroupID(id))
		b.setMember(id, nil)
	}
	return b.agg.Checkpoint()
}

// CheckMember implements cf.Members.
func (b *Blade) CheckMember(ctx context.Context, id cf.MemberID) (cf.CheckReport, error) {
	m := b.member(id)
	if m == nil {
		return cf.CheckReport{}, fmt.Errorf("the aggregate does not hold member %#x: %w", uint64(id), cf.ErrStale)
	}
	return m.Check(ctx)
}

func (b *Blade) member(id cf.MemberID) *member.Member { return (*b.members.Load())[id] }
