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
)

// complaints logs refusals, each once in a period.
type complaints struct {
	log    *slog.Logger
	counts [refusalEnd]atomic.Uint64 // of those that this node made

	mu    sync.Mutex
	began time.Time
	made  map[complaint]bool
}

type complaint struct {
	message, reason string
	address         netip.Addr
}

func (c *complaints) refused(from netip.Addr, r Refusal) {
	if c.counts[r].Add(1); !r.passes() {
		c.warn("refused a node", from, refusals[r].logged)
	}
}

func (c *complaints) refusedBy(address netip.AddrPort, err error) {
	if r, ok := errors.AsType[Refusal](err); ok && !r.passes() {
		c.warn("refused by a node", address.Addr(), err.Error())
	}
}

// passes reports whether the refusal is part of an ordinary start.
func (r Refusal) passes() bool { return r == ErrNotReady || r == errStale }

func (c *complaints) warn(message string, address netip.Addr, reason string) {
	key := complaint{message, reason, address}
	c.mu.Lock()
	if c.made == nil || time.Since(c.began) > complaintPeriod {
		c.began, c.made = time.Now(), make(map[complaint]bool)
	}
	fresh := !c.made[key] && len(c.made) < maxComplaints
	if fresh {
		c.made[key] = true
	}
	c.mu.Unlock()
	if fresh {
		c.log.Warn(message, "address", address, "reason", reason)
	}
}
