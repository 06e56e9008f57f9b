package names

import (
	"cmp"
	"errors"
	"net/netip"
	"sync"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
)

// A rule that was found is kept for matchTTL, so that a call costs the same however many names the rules list.
const (
	matchTTL   = time.Second
	maxMatches = 1 << 14
)

type matches struct {
	mu    sync.RWMutex
	known map[matchKey]keptMatch
}

// matchKey names a list of rules by where it lies, since a map's rules are never changed in place.
type matchKey struct {
	first  *vldb.ExportRule
	count  int
	client netip.Addr
}

type keptMatch struct {
	rule  *vldb.ExportRule
	until time.Time
}

// ExportFor returns the first rule that matches a client by address or by name, or nil if none does.
// It fails if a rule that may match cannot be decided, whatever the later rules say.
func (d *Directory) ExportFor(rules []vldb.ExportRule, client netip.Addr, noWait bool) (*vldb.ExportRule, error) {
	if len(rules) == 0 {
		return nil, nil
	}
	m, key, now := d.matches.Load(), matchKey{&rules[0], len(rules), client}, time.Now()
	m.mu.RLock()
	kept := m.known[key]
	m.mu.RUnlock()
	if now.Before(kept.until) {
		return kept.rule, nil
	}
	kept = keptMatch{until: now.Add(matchTTL)}
	for i := range rules {
		if by, err := d.match(&rules[i], client, noWait); err != nil {
			return nil, err
		} else if by != (hit{}) {
			kept.rule = &rules[i]
			break
		}
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.known == nil || len(m.known) >= maxMatches {
		m.known = map[matchKey]keptMatch{}
	}
	m.known[key] = kept
	return kept.rule, nil
}

// hit is how a rule has a client: in a network, or by a name that fits a pattern. The zero value is no match.
type hit struct {
	network netip.Prefix
	pattern vldb.HostPattern
	name    string
}

// match asks for all of a rule's names before it waits for any.
func (d *Directory) match(rule *vldb.ExportRule, client netip.Addr, noWait bool) (hit, error) {
	client = plainAddress(client)
	if network, ok := rule.Network(client); ok {
		return hit{network: network}, nil
	}
	by, err := d.matchName(rule, client, true)
	if !noWait && errors.Is(err, cf.ErrWouldBlock) {
		return d.matchName(rule, client, false)
	}
	return by, err
}

func (d *Directory) matchName(rule *vldb.ExportRule, client netip.Addr, noWait bool) (hit, error) {
	var awaited, failure error
	for _, pattern := range rule.Hosts {
		switch name, err := d.nameUnder(pattern, client, noWait); {
		case name != "":
			return hit{pattern: pattern, name: name}, nil
		case errors.Is(err, cf.ErrWouldBlock):
			awaited = cf.ErrWouldBlock
		case failure == nil:
			failure = err
		}
	}
	return hit{}, cmp.Or(awaited, failure)
}
