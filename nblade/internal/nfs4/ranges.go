package nfs4

import (
	"bytes"
	"cmp"
	"math"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade/internal/routing"
	"github.com/sheafnas/sheaf/vldb/route"
)

// data_content4.
const (
	contentData = iota
	contentHole
)

const (
	// beforeSegmentData is what lies between READ_PLUS's status and the data of a first segment.
	beforeSegmentData = 24
	// readPlusSize bounds the results of READ_PLUS, but for the data.
	readPlusSize = 8 + (2*route.MaxHoles+1)*20
)

// seek implements SEEK (RFC 7862, 15.11).
func (c *compound) seek() error {
	id, op := c.stateid(), cf.Sought{Offset: c.args.Uint64()}
	what := c.args.Uint32()
	if op.Data = what == contentData; what > contentHole {
		c.reject(errUnionNotSupp)
	}
	var found cf.Position
	file, err := c.fileForIO(id, cf.Reading)
	if err == nil {
		err = c.fs.Seek(&c.caller, file, op, &found)
	}
	if err != nil {
		return c.explain(&c.current, err)
	}
	// For data that is not found, the RFC has sr_eof. Older Linux clients ignore that, and all know this error.
	atEnd := found.Offset >= found.Attr.Size
	if op.Offset >= found.Attr.Size || op.Data && atEnd {
		return errNXIO
	}
	c.out.Bool(atEnd)
	c.out.Uint64(found.Offset)
	return nil
}

// readPlus implements READ_PLUS (RFC 7862, 15.10). Without a block of zeros it costs what READ does.
func (c *compound) readPlus() error {
	id, offset, count := c.stateid(), c.args.Uint64(), int(min(c.args.Uint32(), cf.MaxIO))
	file, err := c.fileForIO(id, cf.Reading)
	if err != nil {
		return c.explain(&c.current, err)
	}
	if count = min(count, c.room()-beforeSegmentData+1); count < 0 { // as in read
		return c.overLimit
	}
	data := c.out.Spare()[beforeSegmentData:][:count]
	if err := c.fs.Read(&c.caller, file, offset, data, &c.data); err != nil {
		return c.explain(&c.current, err)
	}
	data = data[:c.data.Count]
	c.countPath(&c.state.layoutMetrics.read, file, nil, offset, len(data))
	holes, err := c.fs.Holes(&c.caller, file, offset, data)
	if err != nil {
		return err
	}
	if len(holes) > 0 {
		data = bytes.Clone(data) // it lies where the segments go
	}
	c.out.Bool(c.data.EOF)
	countAt, segments, at := c.out.Len(), uint32(0), offset
	c.out.Uint32(0)
	for _, hole := range append(holes, route.Extent{Offset: offset + uint64(len(data))}) {
		if part := data[at-offset : hole.Offset-offset]; len(part) > 0 {
			segments++
			c.out.Uint32(contentData)
			c.out.Uint64(at)
			if len(holes) == 0 {
				c.out.OpaqueInPlace(len(part))
			} else {
				c.out.Opaque(part)
			}
		}
		if at = hole.End(); hole.Length > 0 {
			segments++
			c.out.Uint32(contentHole)
			c.out.Uint64(hole.Offset)
			c.out.Uint64(hole.Length)
		}
	}
	c.out.SetUint32(countAt, segments)
	c.countRead(len(data))
	return nil
}

// allocate implements ALLOCATE (RFC 7862, 15.1).
func (c *compound) allocate() error { return c.changeRange(c.fs.Allocate) }

// deallocate implements DEALLOCATE (RFC 7862, 15.4).
func (c *compound) deallocate() error { return c.changeRange(c.fs.Deallocate) }

func (c *compound) changeRange(change func(*routing.Caller, routing.File, route.Extent) error) error {
	id, e := c.stateid(), route.Extent{Offset: c.args.Uint64(), Length: c.args.Uint64()}
	if e.Length == 0 || e.Offset > math.MaxUint64-e.Length {
		c.reject(errInval)
	}
	file, err := c.fileForIO(id, cf.Writing)
	if err == nil {
		c.identify(0)
		err = change(&c.caller, file, e)
	}
	return c.explain(&c.current, err)
}

// copyArguments is what COPY and CLONE both start with.
type copyArguments struct {
	fromID, toID stateid
	from, to     uint64
	route.Copying
}

func (c *compound) copyArguments() copyArguments {
	return copyArguments{c.stateid(), c.stateid(), c.args.Uint64(), c.args.Uint64(), route.Copying{Length: c.args.Uint64()}}
}

// copy implements COPY (RFC 7862, 15.2). It always copies before it answers, from the start on.
func (c *compound) copy() error {
	op := c.copyArguments()
	c.args.Bool() // consecutive
	c.args.Bool() // synchronous
	if c.args.Count() > 0 {
		return errNotSupp // from another server
	}
	if err := c.copyRange(&op); err != nil {
		return err
	}
	c.out.Uint32(0) // no callback
	c.out.Uint64(op.Done)
	c.out.Uint32(fileSync)
	c.out.Uint64(writeVerifier)
	c.out.Bool(true)
	c.out.Bool(true)
	return nil
}

// clone implements CLONE (RFC 7862, 15.13).
func (c *compound) clone() error {
	op := c.copyArguments()
	op.Clone = true
	return c.copyRange(&op)
}

func (c *compound) copyRange(op *copyArguments) error {
	from, err := c.fileOf(&c.saved, errIsDir)
	to, other := c.file()
	if err = cmp.Or(err, other); err != nil {
		return err
	}
	if op.fromID == currentStateid {
		op.fromID = c.saved.stateid
	}
	if err := c.checkIO(op.fromID, from, cf.Reading); err != nil {
		return err
	}
	source := routing.Source{File: from, Offset: op.from, Opened: c.caller.Opened}
	if err := c.checkIO(op.toID, to, cf.Writing); err != nil {
		return err
	}
	c.identify(0)
	op.Brief = c.call.Limited() && !op.Clone // so that it is paid for in steps
	if err = c.fs.Copy(&c.caller, source, to, op.to, &op.Copying); c.call.Limited() {
		c.call.Copied(from.Volume(), to.Volume(), int(op.Moved))
	}
	return c.explain(&c.current, c.explain(&c.saved, err))
}
