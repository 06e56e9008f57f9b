package limit

import (
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/vldb"
)

// volume is one that has limits.
type volume struct {
	record  *vldb.Volume
	buckets []*bucket
	byKey   map[Key]*bucket
	flows   []*flow
	of      map[netip.Addr]*flow
	queued  []*flow       // those with calls that wait
	due     sched.Instant // none of which may start sooner

	waiting, delayed int
	delay            time.Duration
	charged          amounts // by the calls that have ended
}

func newVolume(record *vldb.Volume) *volume {
	return &volume{record: record, byKey: map[Key]*bucket{}, of: map[netip.Addr]*flow{}, due: never}
}

// flow is one client's use of one volume.
type flow struct {
	client netip.Addr
	draws  []draw
	// The calls that move no bytes have a line of their own, so that a listing need not wait behind writes.
	lines [2][]*Ticket

	used, lately amounts // in this period, and in a second
	called, held sched.Instant
	longest      time.Duration // that a call has waited, lately
}

// draw is a flow's standing with one bucket.
type draw struct {
	*bucket
	place amounts
}

func (f *flow) waiting() int { return len(f.lines[0]) + len(f.lines[1]) }

// flow returns nil for a client that no limit binds.
func (l *Limiter) flow(v *volume, client netip.Addr, now sched.Instant) *flow {
	f := v.of[client]
	if f == nil {
		f = &flow{client: client}
		l.bind(v, f, now)
		v.of[client], v.flows = f, append(v.flows, f)
		l.wake.Notify()
	}
	if f.called = now; len(f.draws) == 0 {
		return nil
	}
	return f
}

// bind gives a flow the buckets of its limits. Those that it had keep their debts.
func (l *Limiter) bind(v *volume, f *flow, now sched.Instant) {
	f.draws = nil
	for _, limit := range v.record.LimitsFor(f.client) {
		key := Key{Volume: v.record.ID, Shared: limit.Shared()}
		if !key.Shared {
			key.Clients = netip.PrefixFrom(f.client, f.client.BitLen())
		} else if limit.Together {
			key.Clients = slices.MinFunc(limit.Clients, netip.Prefix.Compare)
		}
		b := v.byKey[key]
		if b == nil {
			b = &bucket{Key: key}
			v.byKey[key], v.buckets = b, append(v.buckets, b)
		}
		for r, rate := range (amounts{float64(limit.Operations), float64(limit.Bytes)}) {
			if g := &b.gauges[r]; g.limit != rate {
				if g.limit == 0 || rate == 0 {
					*g = gauge{level: rate * burst.Seconds(), depth: rate * burst.Seconds(), at: now}
				}
				g.limit = rate
				l.claim(b, r, now)
				l.announce()
			}
		}
		f.draws = append(f.draws, draw{bucket: b})
	}
}

// gauges calls visit for each gauge that a cost draws on.
func (f *flow) gauges(cost amounts, visit func(d *draw, g *gauge, r int)) {
	for i := range f.draws {
		for r := range resources {
			if d := &f.draws[i]; cost[r] != 0 && d.gauges[r].limit > 0 {
				visit(d, &d.gauges[r], r)
			}
		}
	}
}

// standing returns when a call may start, and by how many seconds of a shared limit the flow is ahead of others.
func (f *flow) standing(cost amounts, now sched.Instant) (due sched.Instant, ahead float64) {
	due, ahead = now, math.Inf(-1)
	f.gauges(cost, func(d *draw, g *gauge, r int) {
		if g.refill(now); g.level < 0 && (!d.Shared || !g.lets(d.place[r], cost[r], r)) {
			due = max(due, g.paidAt())
		}
		if d.Shared {
			ahead = max(ahead, (d.place[r]-g.clock)/g.limit)
		}
	})
	return due, ahead
}

// charge takes a cost, or gives back one that is negative.
func (l *Limiter) charge(f *flow, cost amounts, now sched.Instant) {
	f.gauges(cost, func(d *draw, g *gauge, r int) {
		if g.refill(now); cost[r] < 0 {
			g.level, d.place[r] = min(g.level-cost[r], g.depth), d.place[r]+cost[r]
			return
		}
		if d.place[r] = g.take(d.place[r], cost[r]); g.level < 0 {
			if g.hungryUntil = now + period; !g.need.Hungry {
				l.claim(d.bucket, r, now)
				l.announce()
			}
		}
	})
	for r := range resources {
		f.used[r] += cost[r]
	}
}

// release lets go the calls that may start, first those of the client that has had least.
func (l *Limiter) release(v *volume, now sched.Instant) {
	for v.due <= now {
		var (
			first *flow
			line  int
			least float64
		)
		v.due = never
		for _, f := range v.queued {
			for i, tickets := range f.lines {
				if len(tickets) == 0 {
					continue
				}
				due, ahead := f.standing(tickets[0].cost(), now)
				older := first == f && tickets[0].queued <= f.lines[line][0].queued
				if v.due = min(v.due, due); due <= now && (first == nil || older || first != f && ahead < least) {
					first, line, least = f, i, ahead
				}
			}
		}
		if first == nil {
			return
		}
		t := first.lines[line][0]
		if t.owed > 0 {
			l.charge(first, t.cost(), now)
			t.nextInstalment()
			continue
		}
		l.dequeue(t)
		v.delayed, v.delay = v.delayed+1, v.delay+now-t.queued
		first.called, first.held, first.longest = now, now, max(first.longest, now-t.queued)
		l.charge(first, t.cost(), now)
		t.next++
		l.await(t, now)
	}
}

// measure ends a period, and forgets what is no longer in use.
func (v *volume) measure(now sched.Instant, elapsed time.Duration) {
	v.flows = slices.DeleteFunc(v.flows, func(f *flow) bool {
		gone := f.waiting() == 0 && now-f.called > forgetAfter
		f.gauges(amounts{1, 1}, func(d *draw, g *gauge, r int) {
			g.refill(now)
			gone = gone && (g.level >= 0 || d.place[r] < g.clock) // or the debt may be its own
		})
		if gone {
			delete(v.of, f.client)
		}
		return gone
	})
	type tally struct{ sum, most, stalled, latest amounts }
	tallies := make(map[*bucket]tally, len(v.buckets))
	for _, f := range v.flows {
		for r := range resources {
			f.lately[r] = max((f.lately[r]+f.used[r]/elapsed.Seconds())/2, 0)
		}
		for _, d := range f.draws {
			t := tallies[d.bucket]
			for r := range resources {
				t.sum[r], t.most[r] = t.sum[r]+f.lately[r], max(t.most[r], f.lately[r])
				t.latest[r] += max(f.used[r], 0) / elapsed.Seconds()
				if f.used[r] == 0 && f.waiting() > 0 {
					t.stalled[r]++
				}
			}
			tallies[d.bucket] = t
		}
		f.used, f.longest = amounts{}, f.longest*3/4
	}
	v.buckets = slices.DeleteFunc(v.buckets, func(b *bucket) bool {
		t, inUse := tallies[b]
		if !inUse {
			delete(v.byKey, b.Key)
		}
		for r := range resources {
			// Clients that get all they ask for count as their part of what the busiest gets.
			g := &b.gauges[r]
			if g.used, g.weight = min(t.sum[r], t.latest[r]), t.stalled[r]; t.most[r] > 0 {
				g.weight = max(g.weight, t.sum[r]/t.most[r])
			}
		}
		return !inUse
	})
}
