package cf

import (
	"encoding/binary"

	"github.com/dchest/siphash"

	"github.com/sheafnas/sheaf/cf/acl"
	"github.com/sheafnas/sheaf/cf/mac"
	"github.com/sheafnas/sheaf/cf/wire"
)

// Guard is what protects a file beside its mode and owner.
type Guard struct {
	ACL   acl.ACL
	Label mac.Label
}

// MaxGuard bounds the bytes of a Guard.
const MaxGuard = acl.MaxBytes + mac.MaxBytes

// GuardID stands for a Guard within a volume and its clones. That of the zero Guard is zero.
type GuardID uint64

const (
	withACL GuardID = 1 << iota
	withLabel
)

// HasACL reports whether the guard has an ACL.
func (id GuardID) HasACL() bool { return id&withACL != 0 }

// HasLabel reports whether the guard has a label.
func (id GuardID) HasLabel() bool { return id&withLabel != 0 }

// Stored returns the guard as a member keeps it: the label's length, the label, and the ACL.
func (g Guard) Stored() string {
	if g == (Guard{}) {
		return ""
	}
	return string(binary.LittleEndian.AppendUint16(nil, uint16(len(g.Label)))) + string(g.Label) + string(g.ACL)
}

// GuardFrom is the reverse of Stored. It reports false for what is no guard.
func GuardFrom(stored string) (g Guard, ok bool) {
	if len(stored) <= 2 {
		return g, stored == ""
	}
	n, rest := int(stored[0])|int(stored[1])<<8, stored[2:]
	if n > len(rest) {
		return g, false
	}
	return Guard{Label: mac.Label(rest[:n]), ACL: acl.ACL(rest[n:])}, true
}

// GuardID hashes a guard. The key is secret, so that nobody can make two guards with one
// id. It differs from that of names, whose hashes clients see in cookies.
func (k *NameKey) GuardID(g Guard) (id GuardID) {
	if g.ACL != "" {
		id |= withACL
	}
	if g.Label != "" {
		id |= withLabel
	}
	if id == 0 {
		return 0
	}
	hash := siphash.Hash(^binary.LittleEndian.Uint64(k[:]), binary.LittleEndian.Uint64(k[8:]), []byte(g.Stored()))
	return id | GuardID(hash)&^(withACL|withLabel)
}

// Guarded is the result of GetGuard.
type Guarded struct {
	Attr  Attr
	Guard Guard
}

func (g *Guard) code(c *wire.Codec) {
	wire.String(c, &g.ACL, acl.MaxBytes)
	wire.String(c, &g.Label, mac.MaxBytes)
}

func (g *Guarded) code(c *wire.Codec) {
	g.Attr.code(c)
	g.Guard.code(c)
}

func (r *remote) GetGuard(c *Call, file FileID, res *Guarded) error {
	return r.ask(c, arguments{op: opGetGuard, file: file}, nil, nil, res)
}

// ACLFile returns what an ACL needs of its file's attributes.
func (a *Attr) ACLFile() acl.File {
	return acl.File{UID: a.UID, GID: a.GID, Mode: acl.Mode(a.Mode) & acl.ModeBits, IsDir: a.Type == Directory}
}
