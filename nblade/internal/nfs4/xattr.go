package nfs4

import (
	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade/internal/xdr"
)

// getXattr implements GETXATTR (RFC 8276, 8.4.1).
func (c *compound) getXattr() error {
	name := c.args.Opaque()
	file, err := c.fileOf(&c.current, errNoXattr)
	if err != nil {
		return err
	}
	var res cf.XattrValue
	if err = c.fs.GetXattr(&c.caller, file, name, &res); err == nil {
		c.out.Opaque(res.Value)
	}
	return err
}

// setXattr implements SETXATTR (RFC 8276, 8.4.2).
func (c *compound) setXattr() error {
	mode := c.args.Uint32()
	op := &cf.SetXattr{Mode: cf.XattrMode(mode), Name: c.args.Opaque(), Value: c.args.Opaque()}
	if mode > uint32(cf.XattrReplace) {
		c.reject(errInval)
	}
	file, err := c.fileToChange()
	if err != nil {
		return err
	}
	c.identify(0)
	return c.changedXattr(c.fs.SetXattr(&c.caller, file, op, &c.outcome))
}

// removeXattr implements REMOVEXATTR (RFC 8276, 8.4.4).
func (c *compound) removeXattr() error {
	op := &cf.RemoveXattr{Name: c.args.Opaque()}
	file, err := c.fileToChange()
	if err != nil {
		return err
	}
	c.identify(0)
	return c.changedXattr(c.fs.RemoveXattr(&c.caller, file, op, &c.outcome))
}

func (c *compound) changedXattr(err error) error {
	if err == nil {
		c.current.know(&c.outcome.File.After)
		c.putChangeInfo(&c.outcome.File)
	}
	return err
}

// emptyXattrList is a LISTXATTRS4resok without names: the cookie, their count and eof.
const emptyXattrList = 8 + 4 + 4

// listXattrs implements LISTXATTRS (RFC 8276, 8.4.3).
func (c *compound) listXattrs() error {
	cookie, room := c.args.Uint64(), int(min(c.args.Uint32(), maxListing))
	var res cf.XattrList
	file, err := c.fileOf(&c.current, nil)
	if err == nil && c.current.kind == volumeFile {
		err = c.fs.ListXattrs(&c.caller, file, cookie, &res)
	}
	if err != nil {
		return err
	}
	tooSmall, n := errTooSmall, 0
	if room > c.room() {
		room, tooSmall = c.room(), c.overLimit
	}
	for room -= emptyXattrList; n < len(res.Names) && room >= 4+xdr.Padded(len(res.Names[n].Name)); n++ {
		room, cookie = room-4-xdr.Padded(len(res.Names[n].Name)), res.Names[n].Cookie
	}
	if room < 0 || n == 0 && len(res.Names) > 0 {
		return tooSmall
	}
	c.out.Uint64(cookie)
	c.out.Uint32(uint32(n))
	for _, x := range res.Names[:n] {
		c.out.Opaque(x.Name)
	}
	c.out.Bool(n == len(res.Names))
	return nil
}
