package nfs4

import (
	"bytes"
	"errors"
	"strconv"
	"strings"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade/names"
	"github.com/sheafnas/sheaf/vldb"
)

// maxOwnerName bounds name@domain. An owner with a longer one is shown as a number.
const maxOwnerName = 320

// idMap names owners by the directory. Without a domain they are numbers (RFC 7530, 5.9).
type idMap struct {
	domain string
	// always sends names to AUTH_SYS callers too. They act by numbers, and show a name that they cannot map as nobody.
	always        bool
	users, groups accounts
}

// accounts is the users or the groups.
type accounts struct {
	name func(id uint32, by names.Asker) (string, error)
	id   func(name string, by names.Asker) (uint32, error)
}

func newIDMap(config Config) *idMap {
	directory := config.FS.Names()
	m := &idMap{domain: config.Domain, always: config.AlwaysNames}
	m.users.name = fieldOf(directory.User, func(u names.User) string { return u.Name })
	m.users.id = fieldOf(directory.UserNamed, func(u names.User) uint32 { return u.UID })
	m.groups.name = fieldOf(directory.Group, func(g names.Group) string { return g.Name })
	m.groups.id = fieldOf(directory.GroupNamed, func(g names.Group) uint32 { return g.GID })
	return m
}

func fieldOf[K, T, F any](lookUp func(K, names.Asker) (T, error), field func(T) F) func(K, names.Asker) (F, error) {
	return func(key K, by names.Asker) (F, error) {
		account, err := lookUp(key, by)
		return field(account), err
	}
}

func (c *compound) asker() names.Asker {
	return names.Asker{Client: c.caller.Client, NoWait: c.caller.NoWait}
}

// putOwner writes a user or a group. One without a name is its number, and never nobody. So is
// one whose name the directory cannot give now, since the number means the same.
func (c *compound) putOwner(of *accounts, id uint32) error {
	ids := c.server.ids
	if ids.domain != "" && (ids.always || c.caller.Security != vldb.Sys) {
		name, err := of.name(id, c.asker())
		if errors.Is(err, cf.ErrWouldBlock) {
			return err
		}
		if size := len(name) + 1 + len(ids.domain); err == nil && size <= maxOwnerName {
			if text := c.out.OpaqueInPlace(size); text != nil {
				_ = append(append(append(text[:0], name...), '@'), ids.domain...)
			}
			return nil
		}
	}
	var digits [10]byte
	c.out.Opaque(strconv.AppendUint(digits[:0], uint64(id), 10))
	return nil
}

// owner returns the id of a number, or of a name in the domain.
func (c *compound) owner(of *accounts, text []byte) uint32 {
	at, domain := bytes.LastIndexByte(text, '@'), c.server.ids.domain
	switch {
	case len(text) == 0:
		c.reject(errInval)
	case len(text) > maxOwnerName:
		c.reject(errBadOwner)
	case at > 0 && domain != "" && strings.EqualFold(string(text[at+1:]), domain):
		id, err := of.id(string(text[:at]), c.asker())
		if errors.Is(err, names.ErrUnknown) {
			c.reject(errBadOwner)
		} else if err != nil {
			c.reject(c.caller.Undecided(err))
		}
		return id
	default:
		id, err := strconv.ParseUint(string(text), 10, 32)
		if err != nil {
			c.reject(errBadOwner)
		}
		return uint32(id)
	}
	return 0
}
