package sshd

import (
	"fmt"
	"io"
	"net/netip"
	"slices"
	"sync"
	"time"
)

// lobby holds the connections that have not logged in. When it is full, the source that has
// most of them loses its oldest, so that a stranger's silent connections keep nobody out.
type lobby struct {
	mu      sync.Mutex
	waiting []*guest // the oldest first
}

type guest struct {
	source netip.Prefix
	conn   io.Closer
}

func (l *lobby) enter(source netip.Prefix, conn io.Closer) (leave func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	g := &guest{source, conn}
	if l.waiting = append(l.waiting, g); len(l.waiting) > maxHandshakes {
		counts, most := map[netip.Prefix]int{}, 0
		for _, g := range l.waiting {
			counts[g.source]++
			most = max(most, counts[g.source])
		}
		i := slices.IndexFunc(l.waiting, func(g *guest) bool { return counts[g.source] == most })
		_ = l.waiting[i].conn.Close() // its goroutine does the rest
		l.waiting = slices.Delete(l.waiting, i, i+1)
	}
	return func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.waiting = slices.DeleteFunc(l.waiting, func(other *guest) bool { return other == g })
	}
}

// quota counts what the keys have open.
type quota struct {
	mu    sync.Mutex
	all   int
	byKey map[string]int
}

func (q *quota) take(key, what string) (release func(), err error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	switch {
	case q.byKey[key] >= maxOpenPerKey:
		return nil, fmt.Errorf("a key may have %d %s on a node: close one, or log in to another node", maxOpenPerKey, what)
	case q.all >= maxOpen:
		return nil, fmt.Errorf("a node serves %d %s over SSH: close one, or log in to another node", maxOpen, what)
	case q.byKey == nil:
		q.byKey = map[string]int{}
	}
	q.all++
	q.byKey[key]++
	return sync.OnceFunc(func() {
		q.mu.Lock()
		defer q.mu.Unlock()
		q.all--
		if q.byKey[key]--; q.byKey[key] == 0 {
			delete(q.byKey, key)
		}
	}), nil
}

func (q *quota) total() int {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.all
}

// activity tells whether a connection has only waited for its client: for a key,
// while no command runs, or for room for output. A quiet `event watch` is not idle.
type activity struct {
	mu               sync.Mutex
	last             time.Time
	commands, writes int // under way
}

// note records that bytes have moved, or that commands or writes have begun or ended.
func (a *activity) note(now time.Time, commands, writes int) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.last, a.commands, a.writes = now, a.commands+commands, a.writes+writes
}

func (a *activity) idle(now time.Time) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	return (a.commands == 0 || a.writes > 0) && now.Sub(a.last) >= idleTimeout
}
