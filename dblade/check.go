package dblade

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade/internal/member"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

// A check repairs up to maxRepairs blocks and then looks again, up to maxPasses times.
const (
	maxRepairs = 1 << 16
	maxPasses  = 8
)

// CheckMember implements cf.Members. It reports what other copies could not repair.
func (b *Blade) CheckMember(ctx context.Context, order cf.CheckOrder) (report cf.CheckReport, err error) {
	id := order.Member
	r := b.replica(id)
	if r == nil {
		return report, notHeld(id)
	}
	v := b.config.Volumes.Map().Volume(id.Volume())
	if v == nil {
		return report, errMapBehind
	}
	var repaired uint64
	nameOf := func(snapshot cf.SnapshotID) string { return b.nameSnapshot(id, snapshot) }
	for pass := 1; ; pass++ {
		if err := b.awaitCure(ctx, r); err != nil {
			return report, err
		}
		var found []error
		report, err = r.member().Check(ctx, v, order.Budget, nameOf, func(fault error) {
			if len(found) < maxRepairs {
				found = append(found, fault)
			}
		})
		if report.Repaired = repaired; err != nil || len(found) == 0 || pass == maxPasses || len(b.others(id)) == 0 {
			return report, err
		}
		if repaired += b.repair(ctx, r, found); repaired == report.Repaired {
			return report, nil
		}
	}
}

func (b *Blade) repair(ctx context.Context, r *replica, found []error) (repaired uint64) {
	// A rebuild brings what is missing too, so it goes first.
	for _, calls := range []func(error) bool{ruins, lacks} {
		if i := slices.IndexFunc(found, calls); i >= 0 && b.rebuild(ctx, r, found[i]) {
			return uint64(len(found))
		}
	}
	if slices.Contains(found, member.ErrImageLeftOver) {
		b.reconcile(r)
	}
	const maxFailures = 16 // each can take seconds
	for i := 0; i < len(found) && i-int(repaired) < maxFailures; i++ {
		damage, damaged := errors.AsType[*wafl.DamageError](found[i])
		if damaged && b.revive.Mend(ctx, damage) || errors.Is(found[i], member.ErrImageLeftOver) {
			repaired++
		}
	}
	return repaired
}

func (b *Blade) rebuild(ctx context.Context, r *replica, cause error) bool {
	if !b.condemnFor(r, cause) || b.awaitCure(ctx, r) != nil {
		return false
	}
	r.mu.Lock()
	failed := b.sched.Now() < r.hopeless
	r.mu.Unlock()
	if !failed && ruins(cause) {
		b.reclaim()
	}
	return !failed
}

// awaitCure waits while a copy is being repaired or is catching up.
func (b *Blade) awaitCure(ctx context.Context, r *replica) error {
	for ctx.Err() == nil && r.ctx.Err() == nil {
		r.mu.Lock()
		waiting := r.busy || (r.ruined || r.lacking && b.sched.Now() >= r.hopeless) && len(b.others(r.id)) > 0 && b.agg.Fault() == nil
		r.mu.Unlock()
		if !waiting {
			return nil
		}
		b.sched.Sleep(20 * time.Millisecond)
	}
	if ctx.Err() != nil {
		return ctx.Err()
	}
	return cf.ErrUnavailable
}
