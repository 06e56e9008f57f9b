package dblade

import (
	"cmp"
	"errors"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/consensus"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/dblade/internal/member"
	"github.com/sheafnas/sheaf/dblade/internal/raftlog"
	"github.com/sheafnas/sheaf/dblade/internal/revive"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
	"github.com/sheafnas/sheaf/vldb"
)

const (
	maxHealing = 4 // copies at a time
	// The pause after a failure doubles from firstRetry up to lastRetry.
	firstRetry = 100 * time.Millisecond
	lastRetry  = 30 * time.Second
	// leaderWait is how long a copy that has stopped looks for a leader to fetch from.
	leaderWait   = 5 * time.Second
	hopelessTime = time.Minute
	// parentWait is how long a blank copy of a clone waits for its parent's to start filling.
	parentWait = 10 * time.Second
)

// heal starts a cure, unless the copy or the node is busy with another. Whatever
// calls for one is noticed again, so nothing is queued.
func (b *Blade) heal(r *replica, cure func() error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.busy || r.ctx.Err() != nil || b.sched.Now() < r.retryAt {
		return
	}
	if b.healing.Add(1) > maxHealing {
		b.healing.Add(-1)
		return
	}
	r.busy = b.tasks.Go(func() {
		defer b.healing.Add(-1)
		err := cure()
		switch {
		case errors.Is(err, revive.ErrStartOver):
			b.config.Log.Warn("a copy is dropped and fetched again whole", b.describe(r.id), "reason", err)
			r.cancel()
			b.discards.Store(true)
		case err != nil && !errors.Is(err, cf.ErrUnavailable) && r.ctx.Err() == nil:
			b.config.Log.Warn("a copy could not be brought up to date, which will be tried again", b.describe(r.id), "error", err)
		}
		r.healed(err, b.sched.Now())
	})
}

func (r *replica) healed(err error, now sched.Instant) {
	applied := r.volume.Applied().Index
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.busy = false; err == nil || now > r.retryAt+lastRetry {
		r.failures, r.failure = 0, nil
	}
	r.retryAt = now + min(firstRetry<<min(r.failures, 10), lastRetry)
	if err != nil && !errors.Is(err, cf.ErrUnavailable) {
		r.failures, r.failure, r.failedAt = r.failures+1, err, applied
	}
}

// catchUp fetches what a copy lacks. Its group runs meanwhile, since its vote may be needed.
func (b *Blade) catchUp(r *replica, leader cf.NodeID) error {
	if b.awaitsParent(r) {
		return cf.ErrUnavailable
	}
	defer b.reconcile(r)
	draft, err := b.fetch(r, revive.Order{Volume: r.volume, Leader: leader})
	if err != nil {
		return err
	}
	saved, err := b.install(r, draft, r.member().Stop())
	b.start(r, saved, false)
	return err
}

// origin returns the image that a member of a clone started from, or zero.
func (b *Blade) origin(id cf.MemberID) wafl.VolumeKey {
	return originIn(b.config.Volumes.Map().Volume(id.Volume()), id)
}

func originIn(v *vldb.Volume, id cf.MemberID) wafl.VolumeKey {
	if v == nil || v.Origin == nil {
		return wafl.VolumeKey{}
	}
	return member.ImageKey(cf.MemberOf(v.Origin.Volume, uint32(id)), v.Origin.Snapshot)
}

// awaitsParent reports whether a blank copy of a clone had better let its parent's arrive first, to share its blocks.
func (b *Blade) awaitsParent(r *replica) bool {
	origin := b.origin(r.id)
	parent := b.replica(cf.MemberID(origin.ID))
	if parent == nil || r.volume.Applied().Index > 0 || parent.volume.Applied().Index > 0 || b.agg.Volume(origin) != nil {
		return false
	}
	parent.mu.Lock()
	defer parent.mu.Unlock()
	return parent.busy && parent.failures == 0 || b.sched.Now() < r.created+parentWait
}

// reconcile makes a copy's images agree with its table: it destroys those left over, and asks for those missing.
func (b *Blade) reconcile(r *replica) {
	missing, err := member.Reconcile(b.agg, r.volume)
	if err != nil && b.agg.Fault() == nil {
		b.config.Log.Error("a copy's snapshots cannot be compared with its list of them", b.describe(r.id), "error", err)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.lacking = missing
}

// fetch falls back on the whole member if the copy's own state is no good to build on.
func (b *Blade) fetch(r *replica, order revive.Order) (*wafl.Volume, error) {
	order.Origin = b.origin(r.id)
	draft, err := b.revive.Fetch(r.ctx, order)
	if !order.Whole && (errors.Is(err, wafl.ErrDiverged) || ruins(err)) {
		order.Whole = true
		draft, err = b.revive.Fetch(r.ctx, order)
	}
	if err == nil && order.Whole {
		b.rebuilds.Add(1)
		b.config.Log.Warn("a damaged copy was rebuilt from another", b.describe(r.id))
	}
	return draft, err
}

// ruins reports whether an error is damage to a member that only a rebuild can repair.
// No other copy has such a block: it holds this disk's addresses.
func ruins(err error) bool {
	damage, ok := errors.AsType[*wafl.DamageError](err)
	return ok && damage.Leaf == nil && damage.Volume != wafl.VolumeKey{}
}

func lacks(err error) bool { return errors.Is(err, member.ErrImageMissing) }

// install ends a draft, and returns what the stopped group goes on from.
func (b *Blade) install(r *replica, draft *wafl.Volume, saved consensus.Saved) (consensus.Saved, error) {
	at := draft.Applied()
	if at.Index < r.volume.Applied().Index { // the log got there first
		return saved, b.agg.DestroyVolume(draft)
	}
	var peers consensus.Peers
	err := draft.View(true, func(reader *wafl.Reader) (err error) {
		peers, err = member.LoadPeers(reader)
		return err
	})
	saved.Applied = consensus.Position(r.volume.Applied())
	next, obsolete := saved.From(consensus.Position(at), peers)
	records := make([]*wafl.Record, len(obsolete))
	for i, e := range obsolete {
		records[i] = raftlog.RecordOf(e)
	}
	if err == nil {
		err = r.volume.Install(draft, records)
	}
	if err != nil {
		return saved, errors.Join(err, b.agg.DestroyVolume(draft))
	}
	return next, b.agg.Checkpoint()
}

// needsCure reports whether a copy has stopped, or must, for a reason that may pass.
func (r *replica) needsCure(now sched.Instant) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	err := r.member().Err()
	if err == nil {
		return r.ruined || r.lacking && now >= r.hopeless
	}
	_, damaged := errors.AsType[*wafl.DamageError](err)
	return r.ruined || damaged || errors.Is(err, wafl.ErrNoSpace) || lacks(err)
}

// cure repairs a copy with its group stopped, and starts that again whatever happens.
func (b *Blade) cure(r *replica) (err error) {
	m := r.member()
	cause := m.Err()
	r.mu.Lock()
	whole := r.ruined || ruins(cause) || r.failures > 1
	r.mu.Unlock()
	defer func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		if r.ruined = false; err != nil && (whole || cause == nil) {
			r.hopeless = b.sched.Now() + hopelessTime
		}
	}()
	if cause == nil && !b.stepAside(r) {
		return errors.New("it is damaged, and no other copy can take over")
	}
	saved := m.Stop()
	damage, damaged := errors.AsType[*wafl.DamageError](cause)
	lacked := lacks(cause)
	if cause == nil || lacked || damaged && !b.revive.Mend(r.ctx, damage) {
		var draft *wafl.Volume
		order := revive.Order{Volume: r.volume, Whole: whole, AtLeast: max(saved.Commit, r.volume.Applied().Index)}
		if draft, err = b.fetchFromAny(r, order); err == nil {
			saved, err = b.install(r, draft, saved)
		}
		b.reconcile(r)
	}
	b.start(r, saved, false)
	if stopped := r.member().Err(); err == nil && !damaged && !lacked {
		return cmp.Or(stopped, cause) // space takes time to come back
	}
	return err
}

// stepAside reports whether another copy leads, or has taken over.
func (b *Blade) stepAside(r *replica) bool {
	g := r.member().Group()
	g.Shun(leaderWait)
	return b.stripes.Router.Persist(leaderWait/2, r.ctx.Done(), func() error {
		if leader := g.Leader(); leader == 0 || leader == b.config.Node {
			return cf.ErrUnavailable
		}
		return nil
	}) == nil
}

func (b *Blade) fetchFromAny(r *replica, order revive.Order) (draft *wafl.Volume, err error) {
	err = b.stripes.Router.Persist(leaderWait, r.ctx.Done(), func() error {
		err := error(cf.ErrUnavailable)
		for _, order.Leader = range b.others(r.id) {
			if draft, err = b.fetch(r, order); !errors.Is(err, cf.ErrUnavailable) {
				break
			}
		}
		return err
	})
	return draft, err
}

// condemnFor starts the cure that an error calls for. It reports false if there is none, or that has just failed.
func (b *Blade) condemnFor(r *replica, err error) bool {
	ruined, lacking := ruins(err), lacks(err)
	if !ruined && !lacking {
		return false
	}
	r.mu.Lock()
	hope := r.ruined || b.sched.Now() >= r.hopeless
	r.ruined, r.lacking = r.ruined || hope && ruined, r.lacking || lacking
	r.mu.Unlock()
	if hope {
		b.heal(r, func() error { return b.cure(r) })
	}
	return hope
}

func (b *Blade) noteDamage(id cf.MemberID, err error) {
	if r := b.replica(id); r != nil {
		b.condemnFor(r, err)
	}
}
