// Package acl is the one stored form of access control lists, for NFSv4 (RFC 8881, 6) and for POSIX.
//
// An ACL has two parts: the entries that decide access to its file, and those that new files inherit.
// Each part is kept as it was given, so it comes back exactly through the protocol that set it. The
// other protocol gets a view, which is computed and never stored.
//
// The file's mode is not in the ACL, and masks it. An ACL knows the mode that its entries amount to. A
// class loses the rights of each bit that the file's mode lacks, and gains those of each bit that it adds.
// So chmod rewrites nothing and can be undone, and a POSIX mask is simply the group's bits.
//
// Everything here is a pure function, so all copies of a member agree. Decide does not allocate.
package acl

import "errors"

// ACL is a list in its canonical encoding. The empty one leaves everything to the mode.
type ACL string

const (
	// MaxBytes bounds an ACL.
	MaxBytes = 16 << 10
	// MaxEntries bounds a list, and the named entries of an access ACL or of a default ACL. Those count apart, because
	// a directory inherits a default as both. It leaves a view room within the 1,024 of NFSACL.
	MaxEntries = 1000
	// MaxListed bounds the result of List.
	MaxListed = 6*MaxEntries + 32
)

// The reasons why entries make no ACL.
var (
	ErrInvalid = errors.New("the ACL is malformed")
	ErrTooLong = errors.New("the ACL has too many entries")
)

// Mask is a set of rights. The values are those of acemask4.
type Mask uint32

// The rights. Three have another name on a directory.
const (
	ReadData Mask = 1 << iota
	WriteData
	AppendData
	ReadNamedAttrs
	WriteNamedAttrs
	Execute
	DeleteChild
	ReadAttributes
	WriteAttributes
	WriteRetention
	WriteRetentionHold

	ListDirectory   = ReadData
	AddFile         = WriteData
	AddSubdirectory = AppendData
)

// The rights in the upper half of a mask.
const (
	Delete Mask = 1 << (16 + iota)
	ReadACL
	WriteACL
	WriteOwner
	Synchronize

	// All is every right that is defined.
	All = WriteRetentionHold<<1 - 1 | Delete | ReadACL | WriteACL | WriteOwner | Synchronize
)

// Flags say how an entry is inherited. The values are those of aceflag4.
type Flags uint8

// The flags. Inherited is only kept for the client.
const (
	FileInherit Flags = 1 << iota
	DirectoryInherit
	NoPropagate
	InheritOnly
	Inherited Flags = 0x80

	toAll       = FileInherit | DirectoryInherit
	inheritance = toAll | NoPropagate | InheritOnly
	// AllFlags is every flag that an entry can have.
	AllFlags = inheritance | Inherited
)

// Who is the kind of principal that an entry is for.
type Who uint8

// The principals. Only the last two have an id.
const (
	Owner Who = iota
	OwningGroup
	Everyone
	User
	Group

	posixMask // of a default ACL
)

// IsNamed reports whether the principal has an id.
func (w Who) IsNamed() bool { return w == User || w == Group }

// Entry allows or denies rights to a principal.
type Entry struct {
	Deny  bool
	Flags Flags
	Who   Who
	ID    uint32
	Mask  Mask
}

func (e Entry) isEffective() bool   { return e.Flags&InheritOnly == 0 }
func (e Entry) isInheritable() bool { return e.Flags&toAll != 0 }

// principal is an entry's Who and ID.
type principal struct {
	who Who
	id  uint32
}

func (e Entry) principal() principal { return principal{e.Who, e.ID} }

// Perm is the three bits of a class in a mode, or of a POSIX entry.
type Perm uint8

// The bits.
const (
	X Perm = 1 << iota
	W
	R

	RWX = R | W | X
)

// Mode is the nine bits of the owner, the group and the others.
type Mode uint16

// ModeBits is all of a Mode.
const ModeBits Mode = 0o777

// class is a third of a mode. That of the group also has everyone whom an entry names.
type class uint8

const (
	otherClass class = iota
	groupClass
	ownerClass
)

func (m Mode) of(c class) Perm { return Perm(m>>(3*c)) & RWX }

func modeOf(owner, group, other Perm) Mode { return Mode(owner)<<6 | Mode(group)<<3 | Mode(other) }

// File is what an ACL needs to know of its file.
type File struct {
	UID, GID uint32
	Mode     Mode
	IsDir    bool
}
