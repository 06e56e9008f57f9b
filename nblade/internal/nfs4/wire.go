package nfs4

import (
	"bytes"
	"math"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade/internal/routing"
)

// The shared types of RFC 8881, section 3.3.

const (
	stateidSize    = 16
	sessionIDSize  = 16
	changeInfoSize = 20
	maxHandle      = 128

	second = 1_000_000_000

	// fileSync is the strongest stable_how4, and the answer to every write.
	fileSync = 2
	// writeVerifier never changes, because no restart loses a write.
	writeVerifier = 0x5368656166000001
)

// stateid is a stateid4.
type stateid struct {
	seqid uint32
	other [12]byte
}

// invalidStateid is the special one that names nothing (RFC 8881, 8.2.3).
var invalidStateid = stateid{seqid: math.MaxUint32}

func (c *compound) stateid() stateid {
	id := stateid{seqid: c.args.Uint32()}
	copy(id.other[:], c.args.Fixed(len(id.other)))
	return id
}

func (c *compound) putStateid(id stateid) {
	c.out.Uint32(id.seqid)
	c.out.Fixed(id.other[:])
}

// name reads a component4. Names are bytes, so that whatever NFSv3 created can be used.
func (c *compound) name() []byte {
	name := c.args.Opaque()
	switch {
	case len(name) == 0:
		c.reject(errInval)
	case len(name) > cf.MaxName:
		c.reject(errNameTooLong)
	case string(name) == "." || string(name) == "..":
		c.reject(errBadName)
	case bytes.IndexByte(name, '/') >= 0 || bytes.IndexByte(name, 0) >= 0:
		c.reject(errBadChar)
	}
	return name
}

func (c *compound) putHandle(file routing.File) {
	if handle := c.out.OpaqueInPlace(file.HandleSize()); handle != nil {
		file.PutHandle(handle)
	}
}

// unknownChange stands for the change attribute of a split directory, which only all its parts together
// know. It is older than any real one, so a client that has it asks again, and one that compares ignores it.
const unknownChange = 1

// changeInfo is a change_info4.
type changeInfo struct {
	atomic        bool
	before, after uint64
}

// changeOf describes a change. Linux learns that its OPEN has created the file from before and after being different.
func changeOf(d *cf.Delta) changeInfo {
	switch {
	case !d.After.Valid():
		return changeInfo{false, unknownChange - 1, unknownChange}
	case d.Before == cf.Stamp{}:
		return changeInfo{false, d.After.Change, d.After.Change}
	default:
		return changeInfo{true, d.Before.Change, d.After.Change}
	}
}

// noChangeOf describes a directory that was only read.
func noChangeOf(dir *cf.Attr) changeInfo {
	if !dir.Valid() {
		return changeInfo{false, unknownChange, unknownChange}
	}
	return changeInfo{true, dir.Change, dir.Change}
}

func (c *compound) putChangeInfo(d *cf.Delta) { c.putChange(changeOf(d)) }

func (c *compound) putChange(info changeInfo) {
	c.out.Bool(info.atomic)
	c.out.Uint64(info.before)
	c.out.Uint64(info.after)
}

func (c *compound) putTime(t cf.Time) {
	seconds, nanoseconds := t/second, t%second
	if nanoseconds < 0 {
		seconds, nanoseconds = seconds-1, nanoseconds+second
	}
	c.out.Uint64(uint64(seconds))
	c.out.Uint32(uint32(nanoseconds))
}
