package names

import (
	"cmp"
	"errors"
	"fmt"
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
		} else if by != (Match{}) {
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

// Match is how a rule has a client: in a network, or by a name that fits a pattern. The zero value is no match.
type Match struct {
	Network netip.Prefix
	Pattern vldb.HostPattern
	Name    string
}

// match asks for all of a rule's names before it waits for any.
func (d *Directory) match(rule *vldb.ExportRule, client netip.Addr, noWait bool) (Match, error) {
	client = plainAddress(client)
	if network, ok := rule.Network(client); ok {
		return Match{Network: network}, nil
	}
	by, err := d.matchName(rule, client, true)
	if !noWait && errors.Is(err, cf.ErrWouldBlock) {
		return d.matchName(rule, client, false)
	}
	return by, err
}

func (d *Directory) matchName(rule *vldb.ExportRule, client netip.Addr, noWait bool) (Match, error) {
	var awaited, failure error
	for _, pattern := range rule.Hosts {
		switch name, err := d.nameUnder(pattern, client, noWait); {
		case name != "":
			return Match{Pattern: pattern, Name: name}, nil
		case errors.Is(err, cf.ErrWouldBlock):
			awaited = cf.ErrWouldBlock
		case failure == nil:
			failure = err
		}
	}
	return Match{}, cmp.Or(awaited, failure)
}

// Verdict is which rule a client gets, and why.
type Verdict struct {
	Client netip.Addr `json:"client"`
	// Rule counts from 1. It is zero if none matches, or if that is Undecided.
	Rule      int  `json:"rule"`
	Undecided bool `json:"undecided"`
	// Reasons has one for each rule that was tried.
	Reasons []string `json:"reasons"`
}

// Explain is ExportFor for an administrator.
func (d *Directory) Explain(rules []vldb.ExportRule, client netip.Addr) Verdict {
	v := Verdict{Client: plainAddress(client), Reasons: []string{}}
	for i := 0; i < len(rules) && v.Rule == 0 && !v.Undecided; i++ {
		var reason string
		switch by, err := d.match(&rules[i], v.Client, false); {
		case err != nil:
			v.Undecided, reason = true, fmt.Sprintf("cannot be decided without %v", err)
		case by.Network.IsValid():
			v.Rule, reason = i+1, fmt.Sprintf("matches: the address is in %s", by.Network)
		case by.Pattern.IsDomain():
			v.Rule, reason = i+1, fmt.Sprintf("matches: the address has the name %s, which fits %s and leads back to it", by.Name, by.Pattern)
		case by.Name != "":
			v.Rule, reason = i+1, fmt.Sprintf("matches: %s has this address", by.Name)
		default:
			reason = "does not match" + d.hint(&rules[i], v.Client)
		}
		v.Reasons = append(v.Reasons, reason)
	}
	return v
}

// hint names the first of a rule's names that looks like a mistake.
func (d *Directory) hint(rule *vldb.ExportRule, client netip.Addr) string {
	for _, pattern := range rule.Hosts {
		if !pattern.IsDomain() {
			if _, err := d.addresses.get(string(pattern), true); errors.Is(err, ErrUnknown) {
				return fmt.Sprintf(": there is no host %s", pattern)
			}
			continue
		}
		names, _ := d.hostNames.get(client, true)
		if len(names) == 0 {
			return ": the address has no name"
		}
		for _, name := range names {
			if pattern.Covers(name) {
				return fmt.Sprintf(": the address claims the name %s, which does not lead back to it", name)
			}
		}
	}
	return ""
}
