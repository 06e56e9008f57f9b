package rpc

import (
	"slices"
	"strings"

	"github.com/zeebo/xxh3"

	"github.com/sheafnas/sheaf/nblade/internal/krb5"
)

// Principal is who a ticket has proved a caller to be. It never changes.
type Principal struct {
	Name string // name/instance@REALM
	// User is the name without its realm, if that is trusted and the principal is a person's.
	User string

	digest uint64 // of Name
}

// Is reports whether two principals are the same, or both nil.
func (p *Principal) Is(other *Principal) bool {
	return p == other || p != nil && other != nil && p.Name == other.Name
}

// principalOf trusts the given realms, or with none that of the key which the ticket was for.
func principalOf(c *krb5.Context, realms []string) *Principal {
	p := &Principal{Name: c.Client, digest: xxh3.HashString(c.Client)}
	if len(realms) == 0 {
		realms = []string{c.Key.Principal[strings.LastIndexByte(c.Key.Principal, '@')+1:]}
	}
	// A name with an instance is a service's or an administrator's, and Active Directory ends a machine's with $.
	user, realm, _ := strings.Cut(c.Client, "@")
	if slices.Contains(realms, realm) && !strings.ContainsAny(user, `/\`) && !strings.HasSuffix(user, "$") {
		p.User = user
	}
	return p
}
