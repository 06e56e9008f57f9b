package names

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/sheafnas/sheaf/vldb"
)

// Administrators' questions go through the caches, so that they show what clients get.

// maxVerdicts bounds the addresses of one host that are explained.
const maxVerdicts = 8

// Account is a user with its groups. One that has no name has only its id.
type Account struct {
	User
	Groups []Group `json:"groups"`
}

// Account looks up a user by its name or its id.
func (d *Directory) Account(user string) (a Account, err error) {
	if uid, notID := parseID(user); notID == nil {
		a.User, err = d.User(uid, Asker{})
	} else {
		a.User, err = d.UserNamed(user, Asker{})
	}
	var gids []uint32
	if err == nil {
		gids, err = d.Groups(a.UID, Asker{})
	}
	switch {
	case errors.Is(err, ErrGone):
		return Account{}, fmt.Errorf("user %.60q: %w; it is refused until it is back, or until `sheaf directory flush`", user, err)
	case errors.Is(err, ErrUnknown):
		return Account{}, fmt.Errorf("the directory has no user %.60q", user)
	case err != nil:
		return Account{}, fmt.Errorf("user %.60q: %w", user, err)
	}
	for _, gid := range gids {
		var g Group
		if !errors.Is(err, ErrDown) { // each would take its time
			g, err = d.Group(gid, Asker{})
		}
		a.Groups = append(a.Groups, Group{g.Name, gid})
	}
	return a, nil
}

// Verdicts explains the rule of an address, or of each address of a host.
func (d *Directory) Verdicts(rules []vldb.ExportRule, client string) (verdicts []Verdict, err error) {
	if addr, err := netip.ParseAddr(client); err == nil {
		return []Verdict{d.explain(rules, addr)}, nil
	}
	addresses, err := d.addresses.get(plainName(client), false)
	if errors.Is(err, ErrUnknown) {
		return nil, fmt.Errorf("there is no host %.60q: give the client's address", client)
	} else if err != nil {
		return nil, fmt.Errorf("host %.60q: %w", client, err)
	}
	addresses = slices.Compact(slices.SortedFunc(slices.Values(addresses), netip.Addr.Compare))
	for _, addr := range addresses[:min(len(addresses), maxVerdicts)] {
		verdicts = append(verdicts, d.explain(rules, addr))
	}
	return verdicts, nil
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

func (d *Directory) explain(rules []vldb.ExportRule, client netip.Addr) Verdict {
	v := Verdict{Client: plainAddress(client), Reasons: []string{}}
	for i := 0; i < len(rules) && v.Rule == 0 && !v.Undecided; i++ {
		var reason string
		switch by, err := d.match(&rules[i], v.Client, false); {
		case err != nil:
			v.Undecided, reason = true, fmt.Sprintf("cannot be decided without %v", err)
		case by.network.IsValid():
			v.Rule, reason = i+1, fmt.Sprintf("matches: the address is in %s", by.network)
		case by.pattern.IsDomain():
			v.Rule, reason = i+1, fmt.Sprintf("matches: the address has the name %s, which fits %s and leads back to it", by.name, by.pattern)
		case by.name != "":
			v.Rule, reason = i+1, fmt.Sprintf("matches: %s has this address", by.name)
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
