package dblade

import (
	"slices"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/dblade/internal/member"
)

const (
	upkeepInterval = 200 * time.Millisecond
	// followRetry is the pause after a copy could not be created or destroyed.
	followRetry  = 5 * time.Second
	reclaimRetry = 10 * time.Minute
)

// keepUp starts all the work that no call asks for.
func (b *Blade) keepUp() {
	var followAt, reclaimAt sched.Instant
	ageAt := b.sched.Now() + member.AgingInterval
	for b.wantStop.WaitFor(upkeepInterval); !b.tasks.Closed(); b.wantStop.WaitFor(upkeepInterval) {
		now := b.sched.Now()
		b.store.Measure()
		if now >= followAt {
			if err := b.follow(); err != nil && b.ctx.Err() == nil {
				b.config.Log.Error("the copies on this disk do not match the volume database yet", "error", err)
				followAt = now + followRetry
			}
		}
		b.tendReplicas()
		b.tendPins()
		b.revive.Tend(b.isCurrent)
		if now >= ageAt {
			ageAt = now + member.AgingInterval
			b.tasks.Go(b.ageReplies)
		}
		if now >= reclaimAt && b.agg.Leaked() {
			reclaimAt = now + reclaimRetry
			b.tasks.Go(b.reclaim)
		}
	}
}

func (b *Blade) tendReplicas() {
	m, diskFailed := b.config.Volumes.Map(), b.agg.Fault() != nil
	for _, r := range b.allReplicas() {
		run, v := r.running.Load(), m.Volume(r.id.Volume())
		term, _ := run.member.Lease()
		switch run.member.Tokens().Tend(term); {
		case v == nil:
		case diskFailed:
			if run.member.Err() == nil && len(b.others(r.id)) > 0 {
				run.member.Stop() // so that another copy takes over
			}
		case r.needsCure(b.sched.Now()) && len(b.others(r.id)) > 0:
			b.heal(r, func() error { return b.cure(r) })
		default:
			run.keeper.Tend(v)
			run.keeper.Bank().Tend(v)
			run.arbiter.Tend()
			run.lead.Tend(v)
			b.tendImages(run, m, v)
		}
	}
}

func (b *Blade) isCurrent(id cf.MemberID, node cf.NodeID) bool {
	r := b.replica(id)
	return r != nil && r.member().Group() != nil && slices.Contains(r.member().Group().Status().Current, node)
}

func (b *Blade) ageReplies() {
	for _, r := range b.allReplicas() {
		if b.leads(r.id) {
			_ = b.logged(r.id, r.member().Age(b.time())) // the next time will do
		}
	}
}

func (b *Blade) reclaim() {
	if blocks, err := b.agg.Reclaim(b.ctx); err == nil {
		b.config.Log.Info("freed the space below damaged blocks", "blocks", blocks)
	} else if b.ctx.Err() == nil {
		b.config.Log.Warn("the space below a damaged block cannot be freed yet", "error", err)
	}
}
