package nfs4

import (
	"context"
	"errors"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade/internal/routing"
	"github.com/sheafnas/sheaf/nblade/internal/xdr"
)

const (
	// waiterLife outlasts the 30 s after which Linux asks again by itself.
	waiterLife = 45 * time.Second
	// waiterPoll covers lost news, and holders whose leases run out: see cf.Stake.Watcher.
	waiterPoll = time.Second
)

type waiterKey struct {
	file  fileKey
	owner string
}

// waiter is an owner that was refused a blocking lock, and is told when to ask again (RFC 8881, 20.11).
type waiter struct{ stop context.CancelFunc }

func (cl *client) stopWaiting(l *lockState) {
	key := waiterKey{l.file.key, l.owner.name}
	if w := cl.waiters[key]; w != nil {
		w.stop()
		delete(cl.waiters, key)
	}
}

// startWaiting does nothing past the bounds, and the client polls.
func (c *compound) startWaiting(cl *client, l *lockState, a lockArgs) {
	s := cl.state
	if cl.stopWaiting(l); c.minor == 0 || !cl.canCallBack() || len(cl.waiters) >= maxClientWaiters || s.waiters.Load() >= maxWaiters {
		return
	}
	ctx, stop := context.WithTimeout(cl.ctx, waiterLife)
	key, w, file := waiterKey{l.file.key, l.owner.name}, &waiter{stop}, l.file.file
	cl.waiters[key] = w
	s.waiters.Add(1)
	s.spawn(func() {
		defer stop()
		defer s.waiters.Add(-1)
		if cl.awaitLock(ctx, file, a.claimOf(key.owner)) {
			// If it is lost, the client's own timer is left.
			_, _ = cl.callBack(ctx, callback{code: opCBNotifyLock, args: func(w *xdr.Writer) {
				putHandleTo(w, file)
				w.Uint64(uint64(cl.id))
				w.String(key.owner)
			}})
		}
		cl.mu.Lock()
		defer cl.mu.Unlock()
		if cl.waiters[key] == w {
			delete(cl.waiters, key)
		}
	})
}

// awaitLock reports whether it is time to ask for a lock again.
func (cl *client) awaitLock(ctx context.Context, file routing.File, wanted cf.Claim) bool {
	table, c, freed := cl.state.table, cl.errand(), make(chan struct{}, 1)
	defer table.Watch(keyOf(file).FileRef, func() {
		select {
		case freed <- struct{}{}:
		default:
		}
	})()
	c.caller.Request, c.caller.Abandoned, c.caller.Opened = cf.RequestID{}, ctx.Done(), true
	for {
		c.stake = cf.Stake{Action: cf.Test, Claim: wanted, Watcher: table.Node()}
		err := c.fs.Stake(&c.caller, file, &c.stake, &c.obstacle)
		if !errors.Is(err, cf.ErrDenied) && !errors.Is(err, cf.ErrRecalling) && !errors.Is(err, cf.ErrUnavailable) {
			return ctx.Err() == nil
		}
		select {
		case <-freed:
		case <-time.After(waiterPoll):
		case <-ctx.Done():
			return false
		}
	}
}
