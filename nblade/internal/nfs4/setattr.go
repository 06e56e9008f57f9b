package nfs4

import (
	"bytes"
	"math"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade/internal/xdr"
)

// newAttr reads a fattr4 of attributes to set, and also returns which they are.
func (c *compound) newAttr() (attr cf.NewAttr, given bitmap) {
	given = readBitmap(c.args)
	values := xdr.NewReader(c.args.Opaque())
	switch {
	case !given.without(c.supported()).isEmpty():
		c.reject(errAttrNotSupp)
		return attr, given
	case !given.without(settable).isEmpty(), given.has(attrMode) && given.has(attrModeUmask): // RFC 8275, 3
		c.reject(errInval)
		return attr, given
	}
	if given.has(attrSize) {
		attr.Fields, attr.Size = cf.SetSize, values.Uint64()
	}
	if given.has(attrACL) {
		attr.Fields, attr.ACL = attr.Fields|cf.SetACL|cf.SetDefaultACL, c.newACL(&values)
	}
	if given.has(attrMode) {
		attr.Fields, attr.Mode = attr.Fields|cf.SetMode, c.mode(&values, cf.ModeMask)
	}
	if given.has(attrOwner) {
		attr.Fields, attr.UID = attr.Fields|cf.SetUID, c.owner(&c.server.ids.users, values.Opaque())
	}
	if given.has(attrOwnerGroup) {
		attr.Fields, attr.GID = attr.Fields|cf.SetGID, c.owner(&c.server.ids.groups, values.Opaque())
	}
	if given.has(attrTimeAccessSet) {
		attr.Fields |= c.newTime(&values, &attr.Atime, cf.SetAtime, cf.SetAtimeNow)
	}
	if given.has(attrTimeModifySet) {
		attr.Fields |= c.newTime(&values, &attr.Mtime, cf.SetMtime, cf.SetMtimeNow)
	}
	if given.has(attrSecLabel) {
		attr.Fields, attr.Label = attr.Fields|cf.SetLabel, c.newLabel(&values)
	}
	if given.has(attrModeUmask) {
		attr.Fields, attr.Mode, attr.Umask = attr.Fields|cf.SetMode|cf.SetUmask, c.mode(&values, cf.ModeMask), c.mode(&values, 0o777)
	}
	if values.Failed() || len(values.Rest()) > 0 {
		c.args.Fail()
	}
	return attr, given
}

func (c *compound) mode(values *xdr.Reader, allowed cf.Mode) cf.Mode {
	mode := values.Uint32()
	if mode&^uint32(allowed) != 0 {
		c.reject(errInval)
	}
	return cf.Mode(mode)
}

// newTime reads a settime4. One that a cf.Time cannot hold becomes the nearest that it can, as in Linux.
func (c *compound) newTime(values *xdr.Reader, value *cf.Time, given, now cf.Fields) cf.Fields {
	if !values.Bool() {
		return now
	}
	const last = math.MaxInt64/second - 1
	seconds, nanoseconds := int64(values.Uint64()), values.Uint32()
	if nanoseconds >= second {
		c.reject(errInval)
	}
	*value = cf.Time(min(max(seconds, -last), last))*second + cf.Time(nanoseconds)
	return given
}

// setAttr implements SETATTR (RFC 8881, 18.30).
func (c *compound) setAttr() error {
	id := c.stateid()
	attr, given := c.newAttr()
	if given.has(attrModeUmask) {
		c.reject(errInval) // it is only for creation (RFC 8275, 3)
	}
	file, err := c.fileToChange()
	if err != nil {
		return err
	}
	if attr.Has(cf.SetSize) {
		err = c.checkIO(id, file, cf.Writing)
	} else {
		c.noteHolder(id)
	}
	if err != nil {
		return err
	}
	c.op.setAttr = cf.SetAttr{Attr: attr}
	c.identify(0)
	if err = c.fs.SetAttr(&c.caller, file, &c.op.setAttr, &c.outcome); err != nil {
		return c.explain(&c.current, err)
	}
	c.current.know(&c.outcome.File.After)
	c.putBitmap(given)
	return nil
}

// verify implements VERIFY (RFC 8881, 18.31).
func (c *compound) verify() error { return c.compare(nil, errNotSame) }

// nverify implements NVERIFY (RFC 8881, 18.15).
func (c *compound) nverify() error { return c.compare(errSame, nil) }

// compare encodes the attributes in the reply's spare room, and takes them back.
func (c *compound) compare(ifSame, ifNot error) error {
	asked, theirs := readBitmap(c.args), c.args.Opaque()
	if !asked.without(c.supported()).isEmpty() {
		c.reject(errAttrNotSupp)
	} else if asked.meets(writeOnly) || asked.has(attrReadDirError) {
		c.reject(errInval)
	}
	if err := c.learn(asked); err != nil {
		return err
	}
	if err := c.putValues(&c.current, asked); err != nil || c.out.Overflowed() {
		return err
	}
	same := bytes.Equal(c.result(), theirs)
	if c.out.Truncate(c.resultAt); same {
		return ifSame
	}
	return ifNot
}
