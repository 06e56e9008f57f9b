package transport

import (
	"errors"
	"log/slog"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"
)

const (
	complaintPeriod = time.Minute
	maxComplaints   = 32 // in a period
	// newcomerGrace is how long the news of an added node may take to reach the others.
	newcomerGrace = 3 * time.Second
)

// complaints logs refusals, each once in a period.
type complaints struct {
	log    *slog.Logger
	counts [refusalEnd]atomic.Uint64 // of those that this node made

	mu    sync.Mutex
	began time.Time
	noted map[complaint]note
}

type complaint struct {
	message, reason string
	address         netip.Addr
}

type note struct {
	first  time.Time
	logged bool
}

func (c *complaints) refused(from netip.Addr, r Refusal) {
	if c.counts[r].Add(1); !r.passes() {
		c.warnAfter(r.grace(), "refused a node", from, refusals[r].logged)
	}
}

func (c *complaints) refusedBy(address netip.AddrPort, err error) {
	if r, ok := errors.AsType[Refusal](err); ok && !r.passes() {
		c.warnAfter(r.grace(), "refused by a node", address.Addr(), err.Error())
	}
}

// passes reports whether the refusal is part of an ordinary start.
func (r Refusal) passes() bool { return r == ErrNotReady || r == errStale }

// grace is how long the refusal must last to be worth a warning.
func (r Refusal) grace() time.Duration {
	if r == ErrUnknownNode {
		return newcomerGrace
	}
	return 0
}

func (c *complaints) warnAfter(grace time.Duration, message string, address netip.Addr, reason string) {
	key := complaint{message, reason, address}
	c.mu.Lock()
	if c.noted == nil || time.Since(c.began) > complaintPeriod {
		c.began, c.noted = time.Now(), make(map[complaint]note)
	}
	n, known := c.noted[key]
	if !known {
		n.first = time.Now()
	}
	room := known || len(c.noted) < maxComplaints
	due := room && !n.logged && time.Since(n.first) >= grace
	if room {
		c.noted[key] = note{n.first, n.logged || due}
	}
	c.mu.Unlock()
	if due {
		c.log.Warn(message, "address", address, "reason", reason)
	}
}
