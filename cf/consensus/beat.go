package consensus

import (
	"maps"
	"math"
	"slices"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/cf/wire"
)

const (
	maxGroups = 1 << 17 // in a beat
	// maxRoundTime is when a node takes its disk for hung, and lets its groups go.
	maxRoundTime = 2500 * time.Millisecond
)

// beat is a leader's heartbeat for all the groups that it shares with one node.
// Neither end waits for a round, and idle groups never reach the Raft library.
type beat struct {
	sent   sched.Instant
	claims []claim
}

type claim struct {
	group   GroupID
	term    uint64
	match   uint64 // the follower has acknowledged the log up to here
	floor   uint64 // see follower
	trim    uint64
	applied uint64 // by the leader
}

// echo answers a beat.
type echo struct {
	sent    sched.Instant
	room    uint64
	deletes uint64
	reports []report
}

type report struct {
	group    GroupID
	claimed  uint64 // the term of the claim
	term     uint64 // its own
	applied  uint64
	promises bool
	willing  bool // to lead
	lost     bool // entries that it had acknowledged
}

func (b *beat) code(c *wire.Codec) {
	wire.Number(c, &b.sent)
	for i := range wire.Sized(c, &b.claims, maxGroups) {
		cl := &b.claims[i]
		wire.Number(c, &cl.group)
		for _, n := range [...]*uint64{&cl.term, &cl.match, &cl.floor, &cl.trim, &cl.applied} {
			wire.Number(c, n)
		}
	}
}

func (e *echo) code(c *wire.Codec) {
	wire.Number(c, &e.sent)
	wire.Number(c, &e.room)
	wire.Number(c, &e.deletes)
	for i := range wire.Sized(c, &e.reports, maxGroups) {
		r := &e.reports[i]
		wire.Number(c, &r.group)
		for _, n := range [...]*uint64{&r.claimed, &r.term, &r.applied} {
			wire.Number(c, n)
		}
		c.Flag(&r.promises)
		c.Flag(&r.willing)
		c.Flag(&r.lost)
	}
}

func (d *Driver) sendUrgent(to cf.NodeID, kind uint8, code func(*wire.Codec)) {
	if d.options.Network != nil {
		c := wire.Writer(append(make([]byte, 0, 256), kind))
		code(&c)
		d.options.Network.Send(to, d.options.Service, cf.Message{Urgent: true, Head: c.Written()})
	}
}

func (d *Driver) keepTime() {
	claims := map[cf.NodeID][]claim{}
	for d.wantStop.WaitFor(beatInterval); !d.tasks.Closed(); d.wantStop.WaitFor(beatInterval) {
		if d.watchDisk(); !d.isHung() {
			d.beat(d.all(), claims)
		}
		// The round is not run here, where a slow disk would hold up the next beat.
		if !d.ticking.Swap(true) {
			d.post(work{do: d.steer})
		}
	}
}

// watchDisk notes since when the disk has had work and finished none. Reads wait
// for it outside of any round.
func (d *Driver) watchDisk() {
	if d.bulk == nil {
		return
	}
	if begun, ended := d.bulk.Activity(); begun == ended || ended != d.diskEnded {
		d.diskEnded = ended
		d.diskStuck.Store(0)
	} else {
		d.diskStuck.CompareAndSwap(0, int64(d.sched.Now()))
	}
}

func (d *Driver) isHung() bool {
	overdue := func(since int64) bool { return since != 0 && d.sched.Now()-sched.Instant(since) > maxRoundTime }
	return overdue(d.roundBegan.Load()) || overdue(d.diskStuck.Load())
}

// beat reuses the memory of claims.
func (d *Driver) beat(groups []*Group, claims map[cf.NodeID][]claim) {
	sent := d.sched.Now()
	for _, g := range groups {
		g.mu.Lock()
		if v := &g.view; !v.renounced {
			for i := range v.followers {
				f := &v.followers[i]
				claims[f.id] = append(claims[f.id], claim{group: g.id, term: v.term, match: f.match, floor: f.floor, trim: v.trim, applied: v.applied.Index})
			}
		}
		g.mu.Unlock()
	}
	for _, node := range slices.Sorted(maps.Keys(claims)) {
		if len(claims[node]) > 0 {
			d.sendUrgent(node, kindBeat, (&beat{sent, claims[node]}).code)
		}
		claims[node] = claims[node][:0]
	}
}

func (d *Driver) answer(leader cf.NodeID, b *beat) {
	e := echo{sent: b.sent, room: math.MaxUint64, deletes: math.MaxUint64, reports: make([]report, 0, len(b.claims))}
	if d.bulk != nil {
		e.room, e.deletes = d.bulk.Room(), d.bulk.Deletes()
	}
	now, fit := d.sched.Now(), !d.leaving.Load() && !d.isHung()
	for _, cl := range b.claims {
		g := d.group(cl.group)
		if g == nil || g.Err() != nil {
			continue
		}
		r, behind := g.answer(leader, &cl, now)
		r.willing = r.willing && fit
		if e.reports = append(e.reports, r); behind {
			g.machine.Behind(leader)
		}
	}
	d.sendUrgent(leader, kindEcho, e.code)
}

func (g *Group) answer(leader cf.NodeID, cl *claim, now sched.Instant) (r report, behind bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	v := &g.view
	r = report{group: g.id, claimed: cl.term, term: v.term, applied: v.applied.Index, willing: now >= v.shunned}
	if cl.term < v.term || v.electing || !v.started {
		return r, false
	}
	v.promised, v.heard, v.trim = now+promiseTime, now, max(v.trim, cl.trim)
	if !v.leading {
		v.leader = leader
	}
	if v.applied.Index >= cl.applied && cl.applied > 0 {
		v.fresh = now
	}
	r.promises, r.lost = true, cl.match > v.last
	return r, v.applied.Index == 0 || v.applied.Index < cl.floor
}

func (d *Driver) hear(from cf.NodeID, e *echo) {
	now := d.sched.Now()
	for _, r := range e.reports {
		if g := d.group(r.group); g != nil && e.sent <= now {
			g.hear(from, e, r, now)
		}
	}
}

func (g *Group) hear(from cf.NodeID, e *echo, r report, now sched.Instant) {
	g.mu.Lock()
	defer g.mu.Unlock()
	v := &g.view
	f := v.follower(from)
	if f == nil || r.claimed != v.term { // an echo from before a restart has an older term
		return
	}
	f.report, f.room, f.deletes, f.answered = r, e.room, e.deletes, now
	if r.promises && e.sent > f.backs {
		f.backs = e.sent
		g.renewLease()
		v.heard = max(v.heard, min(now, v.backedUntil(g.driver.self)-leaseTime))
		if v.applied.Term == v.term {
			v.fresh = max(v.fresh, v.heard)
		}
	}
	room, deletes := uint64(math.MaxInt64), uint64(math.MaxInt64)
	for i := range v.followers {
		if f := &v.followers[i]; f.answers(now) && v.peers.votes(f.id) {
			room, deletes = min(room, f.room), min(deletes, f.deletes)
		}
	}
	g.setRoom(room, deletes)
}

func (g *Group) setRoom(room, deletes uint64) {
	g.room.Store(int64(room))
	g.deletes.Store(int64(deletes))
	g.spent.Store(deletes == 0)
}

// TakeDelete counts a change that may use the other voters' reserves. It fails with cf.ErrNoSpace
// if one of those is spent, and with cf.ErrUnavailable if only the next echo can tell.
func (g *Group) TakeDelete() error {
	switch {
	case g.deletes.Add(-1) >= 0:
		return nil
	case g.spent.Load():
		return cf.ErrNoSpace
	default:
		return cf.ErrUnavailable
	}
}

// Room returns the least that the other voters have free, as far as a leader knows.
func (g *Group) Room() uint64 { return uint64(max(g.room.Load(), 0)) }

// TakeRoom counts bytes against Room until the next echo, and reports whether they fit.
func (g *Group) TakeRoom(bytes int) bool {
	if g.room.Add(-int64(bytes)) >= 0 {
		return true
	}
	g.room.Add(int64(bytes))
	return false
}
