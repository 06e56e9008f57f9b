package limit

import (
	"net/netip"
	"slices"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
)

// MaxAdvances is how many calls of one client may have been served before their turn.
const MaxAdvances = 32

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
	copied  []int // for each charge, or nil

	// The limiter's lock guards these.
	next     int     // the first charge that is not paid
	volume   *volume // nil unless it waits
	queued   sched.Instant
	start    func()
	advanced bool
	// A remainder is no call, but what one has moved beyond its charge. Its one charge is the next instalment, and owed the rest.
	remainder bool
	owed      int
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
	if v != nil {
		l.enqueue(v, f, t, now)
		return
	}
	if t.advanced {
		countDown(l.advances, t.client)
	}
	if t.start != nil {
		t.start()
		t.start = nil
	}
}

func countDown(counts map[netip.Addr]int, client netip.Addr) {
	if counts[client]--; counts[client] == 0 {
		delete(counts, client)
	}
}

func (l *Limiter) enqueue(v *volume, f *flow, t *Ticket, now sched.Instant) {
	if f.waiting() == 0 {
		v.queued = append(v.queued, f)
	}
	line := &f.lines[t.line()]
	t.volume, t.queued, f.held, *line = v, now, now, append(*line, t)
	if v.waiting++; !t.remainder { // which must not keep a dead client's lease
		l.waiting[t.client]++
	}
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
	if v.waiting--; !t.remainder {
		countDown(l.waiting, t.client)
	}
}

// Advance comes before Wait, and reports whether the call may be served before its turn.
func (t *Ticket) Advance() bool {
	l := t.limiter
	l.mu.Lock()
	defer l.mu.Unlock()
	if t.advanced = l.advances[t.client] < MaxAdvances; t.advanced {
		l.advances[t.client]++
	}
	return t.advanced
}

// Cancel ends any wait without a start. A call that was advanced stays in line until it has
// paid, so its client gains nothing by a new connection, and others do not wait for its debt.
func (t *Ticket) Cancel() {
	l := t.limiter
	l.mu.Lock()
	defer l.mu.Unlock()
	if t.start = nil; t.volume != nil && !t.advanced {
		l.dequeue(t)
	}
}

// Copied notes bytes that the call has moved from file to file. They count in both volumes, or in the one once.
func (t *Ticket) Copied(from, to cf.VolumeID, moved int) {
	if t.copied == nil {
		t.copied = make([]int, len(t.charges))
	}
	for i, c := range t.charges {
		if c.Volume == from || c.Volume == to {
			t.copied[i] += moved
		}
	}
}

// Settle corrects the charges by the bytes that the call has read and written, and those that it has Copied.
func (t *Ticket) Settle(moved int) {
	l := t.limiter
	l.mu.Lock()
	defer l.mu.Unlock()
	for i, c := range t.charges {
		v := l.volume(c.Volume)
		if v == nil {
			continue
		}
		actual := min(c.Bytes, moved)
		if t.copied != nil {
			actual += t.copied[i]
		}
		if actual != c.Bytes {
			l.adjust(v, t.client, actual-c.Bytes, l.config.Scheduler.Now())
		}
		v.charged[operations] += float64(c.Operations)
		v.charged[bytes] += float64(actual)
	}
}

// adjust gives bytes back, or has the client pay for more. It pays in instalments, ahead of its
// later calls: at once, a long CLONE would stop all who share a limit with it.
func (l *Limiter) adjust(v *volume, client netip.Addr, more int, now sched.Instant) {
	switch f := l.flow(v, client, now); {
	case f == nil:
	case more < 0:
		if l.charge(f, amounts{bytes: float64(more)}, now); v.waiting > 0 {
			v.due = now
			l.wake.Notify()
		}
	default:
		t := &Ticket{limiter: l, client: client, charges: []Charge{{Volume: v.record.ID}}, remainder: true, owed: more}
		t.nextInstalment()
		l.enqueue(v, f, t, now)
	}
}

func (t *Ticket) nextInstalment() {
	t.charges[0].Bytes = min(t.owed, cf.MaxIO)
	t.owed -= t.charges[0].Bytes
}
