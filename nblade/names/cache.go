package names

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"sync"
	"time"

	"github.com/sheafnas/sheaf/cf"
)

const (
	maxEntries = 8192 // of one cache
	// lookupTimeout includes the wait for a turn.
	lookupTimeout = 5 * time.Second
	// unknownTTL caps the TTL of "there is no such name", so that a new user or host is soon known.
	unknownTTL = 30 * time.Second
	// For failureTTL after a failure, callers are told of it at once and do not hold a worker while
	// the service is tried again. That happens at most once in retryPause.
	failureTTL = 15 * time.Second
	retryPause = time.Second
	// evictionSample is how many entries a full cache looks at, for one that it will not miss.
	evictionSample = 16
)

// isAnswer reports whether the service has had its say.
func isAnswer(err error) bool {
	return err == nil || errors.Is(err, ErrUnknown) || errors.Is(err, ErrTooManyGroups)
}

// cache keeps the answers to one question.
type cache[K comparable, V any] struct {
	*service
	ask func(context.Context, K) (V, error)

	mu      sync.RWMutex
	entries map[K]*entry[V]
}

type entry[V any] struct {
	value V
	err   error     // one that isAnswer
	until time.Time // when the answer ends

	failure error // of the last lookup, or nil
	failed  time.Time

	renew  time.Time     // when a caller starts the next lookup
	asking chan struct{} // nil unless one is under way, whose end closes it
}

func newCache[K comparable, V any](s *service, ask func(context.Context, K) (V, error)) *cache[K, V] {
	return &cache[K, V]{service: s, ask: ask, entries: map[K]*entry[V]{}}
}

// get is for a key that no client has chosen.
func (c *cache[K, V]) get(key K, noWait bool) (V, error) { return c.getFor(key, Asker{NoWait: noWait}) }

func (c *cache[K, V]) getFor(key K, by Asker) (none V, err error) {
	now := time.Now()
	c.mu.RLock()
	if e := c.entries[key]; e != nil && now.Before(e.until) && (now.Before(e.renew) || e.asking != nil) {
		defer c.mu.RUnlock()
		return e.value, e.err
	}
	c.mu.RUnlock()

	c.mu.Lock()
	defer c.mu.Unlock()
	e := c.entryOf(key, now)
	if e.asking == nil && !now.Before(e.renew) {
		if err := c.start(key, e, by.Client, now); err != nil && !now.Before(e.until) {
			return none, err
		}
	}
	switch asking := e.asking; {
	case now.Before(e.until):
		return e.value, e.err
	case e.failure != nil && now.Sub(e.failed) < failureTTL:
		return none, e.failure
	case by.NoWait:
		return none, cf.ErrWouldBlock
	default: // an answer or a failure ends after its renewal is due, so a lookup is under way
		c.mu.Unlock()
		<-asking
		c.mu.Lock()
	}
	if e.failure != nil {
		return none, e.failure
	}
	return e.value, e.err
}

func (c *cache[K, V]) entryOf(key K, now time.Time) *entry[V] {
	e := c.entries[key]
	if e == nil {
		if len(c.entries) >= maxEntries {
			c.evict(now)
		}
		e = new(entry[V])
		c.entries[key] = e
	}
	return e
}

// evict prefers an entry without a name, so that a client that invents users does not push out the real ones.
func (c *cache[K, V]) evict(now time.Time) {
	looked := 0
	for key, e := range c.entries {
		if looked++; looked == evictionSample || e.asking == nil && (e.err != nil || !now.Before(e.until)) {
			delete(c.entries, key)
			return
		}
	}
}

// start needs the lock. That it has no room for one client's lookup is not kept, since it may have for another's.
func (c *cache[K, V]) start(key K, e *entry[V], client netip.Addr, now time.Time) error {
	p, err := c.join(client, e.err == nil && now.Before(e.until))
	if err != nil {
		c.failed.Inc()
		return err
	}
	done := make(chan struct{})
	e.asking = done
	go func() {
		value, err := c.lookUp(key, p)
		if c.leave(client, p); !isAnswer(err) {
			c.log.Warn("a name service does not answer", "service", c.name, "name", fmt.Sprint(key), "error", err)
		}
		c.mu.Lock()
		defer c.mu.Unlock()
		if isAnswer(err) {
			c.keep(e, value, err, now)
		} else {
			c.fail(e, fmt.Errorf("%w: %w", ErrDown, err))
		}
		e.asking = nil
		close(done)
	}()
	return nil
}

func (c *cache[K, V]) lookUp(key K, p place) (none V, err error) {
	ctx, cancel := context.WithTimeout(context.Background(), lookupTimeout)
	defer cancel()
	type result struct {
		value V
		err   error
	}
	ended := make(chan result, 1)
	if err := p.awaitTurn(ctx); err != nil {
		return none, err
	}
	go func() { // apart, because nothing interrupts the reading of a file on a mount that hangs
		defer p.endTurn()
		value, err := c.ask(ctx, key)
		ended <- result{value, err}
	}()
	select {
	case r := <-ended:
		return r.value, r.err
	case <-ctx.Done():
		return none, fmt.Errorf("no answer in %v", lookupTimeout)
	}
}

// keep counts an answer's age from when it was asked for.
func (c *cache[K, V]) keep(e *entry[V], value V, err error, asked time.Time) {
	ttl := c.ttl
	if err == nil {
		c.found.Inc()
	} else {
		c.unknown.Inc()
		ttl = min(ttl, unknownTTL)
	}
	e.value, e.err, e.failure, e.renew, e.until = value, err, nil, asked.Add(ttl/2), asked.Add(ttl)
}

// fail leaves an earlier answer to run out.
func (c *cache[K, V]) fail(e *entry[V], err error) {
	c.failed.Inc()
	e.failure, e.failed = err, time.Now()
	e.renew = e.failed.Add(retryPause)
}

// flush leaves the lookups that are under way to those who wait for them.
func (c *cache[K, V]) flush() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	n := len(c.entries)
	c.entries = map[K]*entry[V]{}
	return n
}
