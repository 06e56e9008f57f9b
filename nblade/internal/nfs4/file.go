package nfs4

import (
	"math"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade/internal/routing"
)

// fileForIO returns the current file, if the stateid allows this use of it.
func (c *compound) fileForIO(id stateid, use cf.Use) (routing.File, error) {
	file, err := c.file()
	if err == nil {
		err = c.checkIO(id, file, use)
	}
	return file, err
}

// beforeReadData is what lies between READ's status and its data: eof and the data's length.
const beforeReadData = 8

// read implements READ (RFC 8881, 18.22). The member reads into the reply.
func (c *compound) read() error {
	id, offset, count := c.stateid(), c.args.Uint64(), int(min(c.args.Uint32(), cf.MaxIO))
	file, way, err := c.fileForData(id, cf.Reading)
	if err != nil {
		return c.explainData(err)
	}
	// If the file has more than fits, the one byte too many makes the engine say so.
	if count = min(count, c.room()-beforeReadData+1); count < 0 {
		return c.overLimit
	}
	if buf := c.out.Spare()[beforeReadData:][:count]; way == nil {
		err = c.fs.Read(&c.caller, file, offset, buf, &c.data)
	} else {
		err = c.fs.ReadDirect(&c.caller, file, *way, offset, buf, &c.data)
	}
	if err != nil {
		return c.explainData(err)
	}
	c.countPath(&c.state.layoutMetrics.read, file, way, offset, c.data.Count)
	c.out.Bool(c.data.EOF)
	c.out.OpaqueInPlace(c.data.Count)
	c.countRead(c.data.Count)
	return nil
}

// write implements WRITE (RFC 8881, 18.32).
func (c *compound) write() error {
	id, offset, _, op := c.stateid(), c.args.Uint64(), c.args.Enum(fileSync), &c.op.write
	*op = cf.Write{Offset: offset, Data: c.args.Opaque()}
	file, way, err := c.fileForData(id, cf.Writing)
	if err != nil {
		return c.explainData(err)
	}
	if c.identify(0); way == nil {
		err = c.fs.Write(&c.caller, file, op, &c.outcome)
	} else {
		err = c.fs.WriteDirect(&c.caller, file, *way, op, &c.outcome)
	}
	if err != nil {
		return c.explainData(err)
	}
	c.countPath(&c.state.layoutMetrics.written, file, way, offset, len(op.Data))
	c.current.know(&c.outcome.File.After)
	c.call.Sample.Written += uint32(len(op.Data))
	c.out.Uint32(uint32(len(op.Data)))
	c.out.Uint32(fileSync)
	c.out.Uint64(writeVerifier)
	return nil
}

// commit implements COMMIT (RFC 8881, 18.3). There is never anything to flush.
func (c *compound) commit() error {
	if offset, count := c.args.Uint64(), c.args.Uint32(); offset > math.MaxUint64-uint64(count) {
		c.reject(errInval)
	}
	_, err := c.regular(&c.current)
	c.out.Uint64(writeVerifier)
	return err
}

// readLink implements READLINK (RFC 7530, 16.25; RFC 8881, 18.24).
func (c *compound) readLink() error {
	file, err := c.fileOf(&c.current, cf.ErrInvalid)
	if err == nil {
		err = c.fs.ReadLink(&c.caller, file, &c.target)
	}
	if err == nil {
		c.out.Opaque(c.target.Path)
	} else if cf.StatusOf(err) == cf.ErrInvalid && c.minor > 0 {
		return errWrongType
	}
	return err
}
