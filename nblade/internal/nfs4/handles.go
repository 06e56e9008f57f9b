package nfs4

import (
	"cmp"
	"errors"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade/internal/routing"
)

// putFH implements PUTFH (RFC 8881, 18.19). Whether the file still exists shows when it is used.
func (c *compound) putFH() error {
	handle := c.args.OpaqueUpTo(maxHandle)
	if err := c.decoded(); err != nil {
		return err
	}
	if string(handle) == rootHandle {
		return c.putRootFH()
	}
	var grantor cf.NodeID
	if c.minor > 0 {
		handle, grantor = splitHandle(handle)
	}
	file, err := c.fs.Resolve(&c.caller, handle)
	if err != nil && errors.Is(err, routing.ErrWrongSecurity) {
		err = c.judgeWrongFlavor(file)
	}
	if file.Measure(c.call, err); err == nil {
		c.current.set(file, nil)
		c.current.grantor = grantor
	}
	return err
}

// putRootFH implements PUTROOTFH and PUTPUBFH (RFC 8881, 18.21 and 18.20).
func (c *compound) putRootFH() error {
	c.current.clear()
	c.current.kind = pseudoRoot
	return nil
}

// getFH implements GETFH (RFC 8881, 18.8).
func (c *compound) getFH() error {
	if c.current.kind == noObject {
		return errNoFileHandle
	}
	c.putHandleOf(&c.current)
	return nil
}

// saveFH implements SAVEFH (RFC 8881, 18.28).
func (c *compound) saveFH() error {
	if c.current.kind == noObject {
		return errNoFileHandle
	}
	c.saved = c.current
	return nil
}

// restoreFH implements RESTOREFH (RFC 7530, 16.29; RFC 8881, 18.27).
func (c *compound) restoreFH() error {
	switch {
	case c.saved.kind != noObject:
		if c.current = c.saved; c.hasWrongFlavor(&c.current) {
			return c.judgeWrongFlavor(c.current.file)
		}
		return nil
	case c.minor == 0:
		return errRestoreFH
	default:
		return errNoFileHandle
	}
}

// find looks a name up in the current directory, and leaves the attributes of both in c.found.
func (c *compound) find(name []byte) (routing.File, error) {
	dir, err := c.fileOf(&c.current, nil)
	if err != nil {
		return dir, err
	}
	if c.current.kind == pseudoRoot {
		return c.findVolume(name)
	}
	file, err := c.fs.Lookup(&c.caller, dir, name, &c.found)
	return file, c.explain(&c.current, err)
}

// enter makes what find has returned the current file.
func (c *compound) enter(file routing.File, err error) error {
	if err == nil {
		c.current.set(file, &c.found.File)
		c.current.unpeeked = true
	}
	return err
}

// lookup implements LOOKUP (RFC 8881, 18.13).
func (c *compound) lookup() error { return c.enter(c.find(c.name())) }

var dotDot = []byte("..")

// lookupParent implements LOOKUPP (RFC 8881, 18.14).
func (c *compound) lookupParent() error {
	dir, err := c.fileOf(&c.current, errNoEnt)
	if err != nil {
		return err
	}
	parent, err := c.find(dotDot)
	if err == nil && dir.IsRoot() {
		return c.putRootFH()
	}
	return c.enter(parent, err)
}

// access implements ACCESS (RFC 8881, 18.1).
func (c *compound) access() error {
	asked := cf.Rights(c.args.Uint32())
	file, err := c.fileOf(&c.current, nil)
	if err != nil {
		return err
	}
	rights, kind := cf.MayRead|cf.MayLookup|cf.MayReadXattrs|cf.MayListXattrs, cf.Directory
	if o := &c.current; o.kind == volumeFile {
		if err := c.fs.Access(&c.caller, file, &c.granted); err != nil {
			return err
		}
		// Only a split directory comes without attributes.
		if rights, kind = c.granted.Rights, cmp.Or(c.granted.Attr.Type, cf.Directory); !o.attr.Valid() {
			o.attr, o.unpeeked = c.granted.Attr, true
		}
	}
	meaningful := cf.MayRead | cf.MayModify | cf.MayExtend | cf.MayExecute
	if kind == cf.Directory {
		meaningful = meaningful&^cf.MayExecute | cf.MayLookup | cf.MayDelete
	}
	if c.hasXattrs() {
		meaningful |= cf.MayReadXattrs | cf.MayWriteXattrs | cf.MayListXattrs
	}
	c.out.Uint32(uint32(asked & meaningful))
	c.out.Uint32(uint32(asked & meaningful & rights))
	return nil
}
