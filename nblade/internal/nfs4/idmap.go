package nfs4

import (
	"bytes"
	"os/user"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/sheafnas/sheaf/cf"
)

const (
	// maxOwnerName bounds name@domain. An owner with a longer one is shown as a number.
	maxOwnerName = 320
	// maxAccounts bounds each cache of answers, which is emptied when it is full.
	maxAccounts = 4096
	// accountLifetime is how long an answer is believed, also that there is no such account.
	accountLifetime = time.Minute
)

// idMap names owners by this machine's accounts. Without a domain they are numbers (RFC 7530, 5.9).
type idMap struct {
	domain        string
	users, groups accounts
}

// accounts is the users or the groups.
type accounts struct{ names, ids answers }

// answers caches a question whose answer is empty if there is no such account.
type answers struct {
	ask func(string) string

	mu    sync.RWMutex
	known map[string]answer
}

type answer struct {
	text  string
	until time.Time
}

func newIDMap(domain string) *idMap {
	m := &idMap{domain: domain}
	m.users.names.ask = fieldOf(user.LookupId, func(u *user.User) string { return u.Username })
	m.users.ids.ask = fieldOf(user.Lookup, func(u *user.User) string { return u.Uid })
	m.groups.names.ask = fieldOf(user.LookupGroupId, func(g *user.Group) string { return g.Name })
	m.groups.ids.ask = fieldOf(user.LookupGroup, func(g *user.Group) string { return g.Gid })
	return m
}

func fieldOf[T any](lookup func(string) (T, error), field func(T) string) func(string) string {
	return func(key string) string {
		if account, err := lookup(key); err == nil {
			return field(account)
		}
		return ""
	}
}

func (a *answers) get(key []byte, noWait bool) (string, error) {
	a.mu.RLock()
	cached := a.known[string(key)]
	a.mu.RUnlock()
	if time.Now().Before(cached.until) {
		return cached.text, nil
	}
	if noWait {
		return "", cf.ErrWouldBlock
	}
	text := a.ask(string(key))
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.known == nil || len(a.known) >= maxAccounts {
		a.known = map[string]answer{}
	}
	a.known[string(key)] = answer{text, time.Now().Add(accountLifetime)}
	return text, nil
}

// putOwner writes a user or a group. One without a name is its number, and never nobody.
func (c *compound) putOwner(of *accounts, id uint32) error {
	var digits [10]byte
	number, domain := strconv.AppendUint(digits[:0], uint64(id), 10), c.server.ids.domain
	if domain == "" {
		c.out.Opaque(number)
		return nil
	}
	name, err := of.names.get(number, c.caller.NoWait)
	if size := len(name) + 1 + len(domain); name == "" || size > maxOwnerName {
		c.out.Opaque(number)
	} else if text := c.out.OpaqueInPlace(size); text != nil {
		_ = append(append(append(text[:0], name...), '@'), domain...)
	}
	return err
}

// owner returns the id of a number, or of a name in the domain.
func (c *compound) owner(of *accounts, text []byte) uint32 {
	if len(text) == 0 {
		c.reject(errInval)
		return 0
	}
	number := string(text[:min(len(text), maxOwnerName)])
	if at := bytes.LastIndexByte(text, '@'); at > 0 && len(text) <= maxOwnerName {
		if domain := c.server.ids.domain; domain != "" && strings.EqualFold(number[at+1:], domain) {
			var err error
			number, err = of.ids.get(text[:at], c.caller.NoWait)
			c.reject(err)
		}
	}
	id, err := strconv.ParseUint(number, 10, 32)
	if err != nil || len(text) > maxOwnerName {
		c.reject(errBadOwner)
	}
	return uint32(id)
}
