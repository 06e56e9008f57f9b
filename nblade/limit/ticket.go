package limit

import (
	"net/netip"
	"slices"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
)

// Charge is what a call is expected to cost in one volume.
type Charge struct {
	Volume            cf.VolumeID
	Operations, Bytes int
}

// Ticket is a call that limits apply to. It pays its charges one after the other.
type Ticket struct {
	limiter *Limiter
	client  netip.Addr
	charges []Charge

	// The limiter's lock guards these.
	next   int     // the first charge that is not paid
	volume *volume // nil unless it waits
	queued sched.Instant
	start  func()
}

func (t *Ticket) cost() amounts {
	c := t.charges[t.next]
	return amounts{float64(c.Operations), float64(c.Bytes)}
}

func (t *Ticket) line() int { return min(t.charges[t.next].Bytes, 1) }

// Admit reports whether a call may start now. If not, its ticket has to Wait. It is nil for a call under no limit.
func (l *Limiter) Admit(client netip.Addr, charges []Charge) (t *Ticket, now bool) {
	if m := l.config.Volumes.Map(); !slices.ContainsFunc(charges, func(c Charge) bool {
		v := m.Volume(c.Volume)
		return v != nil && len(v.Limits) > 0
	}) {
		return nil, true
	}
	t = &Ticket{limiter: l, client: client, charges: slices.Clone(charges)}
	l.mu.Lock()
	defer l.mu.Unlock()
	at := l.config.Scheduler.Now()
	l.follow(at)
	for _, c := range charges {
		if v := l.volume(c.Volume); v != nil {
			l.release(v, at) // what has come in since the last tick belongs to those that wait
		}
	}
	_, blocked := l.pay(t, at)
	return t, blocked == nil
}

// pay pays the charges that need no waiting, and returns where the next has to wait, if there is one.
func (l *Limiter) pay(t *Ticket, now sched.Instant) (*volume, *flow) {
	for ; t.next < len(t.charges); t.next++ {
		v := l.volume(t.charges[t.next].Volume)
		if v == nil {
			continue
		}
		f := l.flow(v, t.client, now)
		if f == nil {
			continue
		}
		if due, _ := f.standing(t.cost(), now); due > now || len(f.lines[t.line()]) > 0 {
			return v, f
		}
		l.charge(f, t.cost(), now)
	}
	return nil, nil
}

// Wait has start called when the call may start, which may be at once. That must not wait, or use the limiter.
func (t *Ticket) Wait(start func()) {
	l := t.limiter
	l.mu.Lock()
	defer l.mu.Unlock()
	t.start = start
	l.await(t, l.config.Scheduler.Now())
}

// await starts a call, or puts it in line for its next charge.
func (l *Limiter) await(t *Ticket, now sched.Instant) {
	v, f := l.pay(t, now)
	if v == nil {
		t.start()
		t.start = nil
		return
	}
	if f.waiting() == 0 {
		v.queued = append(v.queued, f)
	}
	line := &f.lines[t.line()]
	t.volume, t.queued, f.held, *line = v, now, now, append(*line, t)
	v.waiting++
	l.waiting[t.client]++
	if due, _ := f.standing((*line)[0].cost(), now); due < v.due {
		v.due = due
		l.wake.Notify()
	}
}

func (l *Limiter) dequeue(t *Ticket) {
	v := t.volume
	f := v.of[t.client]
	if line := &f.lines[t.line()]; (*line)[0] == t {
		(*line)[0], *line = nil, (*line)[1:]
	} else {
		*line = slices.DeleteFunc(*line, func(other *Ticket) bool { return other == t })
	}
	if f.waiting() == 0 {
		v.queued = slices.DeleteFunc(v.queued, func(other *flow) bool { return other == f })
	}
	t.volume = nil
	v.waiting--
	if l.waiting[t.client]--; l.waiting[t.client] == 0 {
		delete(l.waiting, t.client)
	}
}

// Cancel ends any wait without a start. If the call has been served all the same, it is charged now.
func (t *Ticket) Cancel(served bool) {
	l := t.limiter
	l.mu.Lock()
	defer l.mu.Unlock()
	if t.volume == nil {
		return
	}
	l.dequeue(t)
	for now := l.config.Scheduler.Now(); served && t.next < len(t.charges); t.next++ {
		l.adjust(t, t.charges[t.next].Volume, t.cost(), now)
	}
}

// Settle corrects the charges by the bytes that the call has moved. A copy moves the same bytes in both its volumes.
func (t *Ticket) Settle(moved int) {
	l := t.limiter
	l.mu.Lock()
	defer l.mu.Unlock()
	excess := moved
	for i, c := range t.charges {
		actual := min(c.Bytes, moved)
		if excess -= c.Bytes; i == len(t.charges)-1 {
			actual += max(excess, 0)
		}
		if actual != c.Bytes {
			l.adjust(t, c.Volume, amounts{bytes: float64(actual - c.Bytes)}, l.config.Scheduler.Now())
		}
		if v := l.volume(c.Volume); v != nil {
			v.charged[operations] += float64(c.Operations)
			v.charged[bytes] += float64(actual)
		}
	}
}

// adjust charges without waiting.
func (l *Limiter) adjust(t *Ticket, id cf.VolumeID, cost amounts, now sched.Instant) {
	v := l.volume(id)
	if v == nil {
		return
	}
	if f := l.flow(v, t.client, now); f != nil {
		if l.charge(f, cost, now); cost[bytes] < 0 && v.waiting > 0 {
			v.due = now
			l.wake.Notify()
		}
	}
}
