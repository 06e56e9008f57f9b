package holders

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/vldb"
)

// Ending is why a client has left the table. Zero is that it has not.
type Ending uint32

// The endings.
const (
	// Displaced leaves its claims for it to reclaim, here or elsewhere.
	Displaced Ending = iota + 1
	// Expired ends a client whose lease had run out.
	Expired
	// Dismissed follows a reboot, the client's own wish, or an administrator's.
	Dismissed
)

// Agent is a front end's side of one client. The table holds no lock while it calls it, and may
// do so from within any call that can wait: Attach, Detach, and those of package routing.
type Agent interface {
	// Recall and Peek are those of cf.Holders. A delegation that is on its way
	// to the client counts as held, so the agent notes it before it asks the home.
	Recall(file cf.FileRef) (released bool)
	Peek(ctx context.Context, file cf.FileRef) (cf.Peeked, error)
	Broken(held cf.Held)
	// Ended is called once. The table has forgotten the client's opens by then.
	Ended(why Ending)
}

// Client is a client of NFSv4 in one turn.
type Client struct {
	table   *Table
	record  *vldb.Client
	agent   Agent
	renewed atomic.Int64 // a sched.Instant
	calls   atomic.Int32 // that are being served
	ending  atomic.Uint32

	// The table's lock guards these.
	opens      map[cf.FileRef]*opener
	reclaiming bool
	reclaims   int           // under way
	reclaimed  sched.Instant // when it last did
}

// Holder returns what the client's calls carry.
func (c *Client) Holder() cf.Holder { return c.record.Holder() }

// Ending returns why the client has left the table, or zero.
func (c *Client) Ending() Ending { return Ending(c.ending.Load()) }

// Renew starts the lease again, even if it has run out. It fails if the client has ended.
func (c *Client) Renew() bool {
	now := c.table.sched.Now()
	if now-sched.Instant(c.renewed.Load()) < c.table.config.Lease/2 {
		c.renewed.Store(int64(now)) // nobody can be ending it for its lease
		return c.Ending() == 0
	}
	c.table.mu.Lock()
	defer c.table.mu.Unlock()
	c.renewed.Store(int64(now))
	return c.Ending() == 0
}

// BeginCall follows Renew, and stops the lease until EndCall starts it again (RFC 8881, 8.3).
// A client whose calls wait for a member may have no slot left for a renewal.
func (c *Client) BeginCall() { c.calls.Add(1) }

// EndCall comes once after each BeginCall.
func (c *Client) EndCall() {
	c.renewed.Store(int64(c.table.sched.Now()))
	c.calls.Add(-1)
}

// Silence returns the time since the last renewal.
func (c *Client) Silence() time.Duration {
	return c.table.sched.Now() - sched.Instant(c.renewed.Load())
}

// Expired reports whether the client is here only by courtesy.
func (c *Client) Expired() bool {
	c.table.mu.Lock()
	defer c.table.mu.Unlock()
	return c.silentFor(c.table.config.Lease)
}

func (c *Client) silentFor(d time.Duration) bool {
	return c.calls.Load() == 0 && c.table.servedFor(d, sched.Instant(c.renewed.Load()))
}

// Deadline returns a function that reports whether the N-blade has served for a lease since now.
func (c *Client) Deadline() (passed func() bool) {
	t, from := c.table, c.table.sched.Now()
	return func() bool {
		t.mu.Lock()
		defer t.mu.Unlock()
		return t.servedFor(t.config.Lease, from)
	}
}

// BeginReclaim reports whether the client may reclaim. Unless it settles, that then lasts until
// a lease after EndReclaim: a member that is away for long must not cost it the rest of its locks.
func (c *Client) BeginReclaim() bool {
	c.table.mu.Lock()
	defer c.table.mu.Unlock()
	if c.reclaiming {
		c.reclaims++
	}
	return c.reclaiming
}

// EndReclaim comes once after each BeginReclaim that has succeeded.
func (c *Client) EndReclaim() {
	c.table.mu.Lock()
	defer c.table.mu.Unlock()
	c.reclaims, c.reclaimed = c.reclaims-1, c.table.sched.Now()
}

// Reclaiming reports whether the client has had an earlier turn, and has not settled.
func (c *Client) Reclaiming() bool {
	c.table.mu.Lock()
	defer c.table.mu.Unlock()
	return c.reclaiming
}

// Settle voids what the client has not reclaimed. It waits for the VLDB only if the client is Reclaiming.
func (c *Client) Settle() error {
	if !c.Reclaiming() {
		return nil
	}
	if _, err := c.table.config.DB.Commit(&vldb.SettleClient{Holder: c.Holder()}); err != nil {
		return unavailable(err)
	}
	c.table.mu.Lock()
	defer c.table.mu.Unlock()
	c.reclaiming = false
	return nil
}

// Detach ends the client at its own wish, and voids its claims.
func (c *Client) Detach() error {
	if err := c.table.Dismiss([]cf.Holder{c.Holder()}, false); err != nil {
		return err
	}
	c.table.end(func(other *Client) Ending {
		if other == c {
			return Dismissed
		}
		return 0
	})
	return nil
}
