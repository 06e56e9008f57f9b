package route

import (
	"errors"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/vldb"
)

// Read and Write take a call that lacks only its member. They move at most
// cf.MaxIO bytes, all stripes at the same time, and each stripe atomically.

// piece is the part of an I/O that lies in one stripe.
type piece struct {
	member *vldb.Member
	call   cf.Call
	offset uint64
	data   []byte
	err    error
}

func cut(v *vldb.Volume, c *cf.Call, file cf.FileID, offset uint64, data []byte) (pieces []piece) {
	for len(data) > 0 && offset <= cf.MaxFileSize {
		to, _ := locate(v, c, file, offset) // the caller has tried the epoch
		n := min(uint64(len(data)), to.Length)
		p := piece{member: to.Member, call: *c, offset: offset, data: data[:n]}
		if p.call.Member = to.Member.ID; c.Request != (cf.RequestID{}) {
			p.call.Request.Client[0] ^= byte(len(pieces)) // two pieces can meet in one reply cache
		}
		pieces, offset, data = append(pieces, p), offset+n, data[n:]
	}
	return pieces
}

// Read fills buf, up to the end of the file.
func (r *Router) Read(v *vldb.Volume, c *cf.Call, file cf.FileID, offset uint64, buf []byte, res *cf.Data) error {
	defer dropPartial(&res.Attr)
	return r.laidOut(v, c, file, func() error { return r.read(v, c, file, offset, buf, res) })
}

func (r *Router) read(v *vldb.Volume, c *cf.Call, file cf.FileID, offset uint64, buf []byte, res *cf.Data) error {
	*res = cf.Data{}
	to, err := locate(v, c, file, offset)
	if err != nil {
		return err
	}
	if buf = buf[:min(len(buf), cf.MaxIO)]; uint64(len(buf)) <= to.Length || offset > cf.MaxFileSize {
		c.Member, buf = to.Member.ID, buf[:min(uint64(len(buf)), to.Length)]
		return r.Try(to.Member, func(b cf.Blade) error { return b.Read(c, file, offset, buf, res) })
	}
	if c.NoWait {
		return cf.ErrWouldBlock
	}
	pieces := cut(v, c, file, offset, buf)
	results := make([]cf.Data, len(pieces))
	sched.Each(r.sched, len(pieces), func(i int) {
		p := &pieces[i]
		p.err = r.Try(p.member, func(b cf.Blade) error { return b.Read(&p.call, file, p.offset, p.data, &results[i]) })
	})
	res.Attr = results[0].Attr
	for i := 0; i < len(pieces) && !res.EOF; i++ {
		if pieces[i].err != nil {
			return pieces[i].err
		}
		if results[i].Attr.Change != res.Attr.Change {
			res.Attr.Type = 0 // no attributes describe all of this data
		}
		res.Count, res.EOF = res.Count+results[i].Count, results[i].EOF
	}
	return nil
}

// Write stores op.Data. If only its start could be stored, it shortens op.Data to that.
func (r *Router) Write(v *vldb.Volume, c *cf.Call, op *cf.Write, res *cf.Outcome) error {
	return r.laidOut(v, c, op.File, func() error { return r.write(v, c, op, res) })
}

func (r *Router) write(v *vldb.Volume, c *cf.Call, op *cf.Write, res *cf.Outcome) error {
	*res, op.Data = cf.Outcome{}, op.Data[:min(len(op.Data), cf.MaxIO)]
	to, err := locate(v, c, op.File, op.Offset)
	switch {
	case err != nil:
		return err
	case op.Offset > cf.MaxFileSize-uint64(len(op.Data)):
		return cf.ErrTooBig
	case uint64(len(op.Data)) <= to.Length:
		if c.Member = to.Member.ID; to.Member != v.Home(op.File.Inode) {
			c.Home = r.homeIfNear(v, op.File)
		}
		return r.Try(to.Member, func(b cf.Blade) error { return b.Change(c, op, res) })
	}
	c.Home = r.homeIfNear(v, op.File)
	pieces := cut(v, c, op.File, op.Offset, op.Data)
	results := make([]cf.Outcome, len(pieces))
	sched.Each(r.sched, len(pieces), func(i int) {
		p := &pieces[i]
		part := cf.Write{File: op.File, Offset: p.offset, Data: p.data}
		p.err = r.Try(p.member, func(b cf.Blade) error { return b.Change(&p.call, &part, &results[i]) })
	})
	for _, p := range pieces {
		if errors.Is(p.err, cf.ErrUnavailable) {
			return p.err
		}
	}
	stored := 0
	for i := 0; i < len(pieces) && pieces[i].err == nil; i++ {
		if stored += len(pieces[i].data); results[i].File.After.Change >= res.File.After.Change {
			res.File.After = results[i].File.After
		}
	}
	if stored == 0 {
		return pieces[0].err
	}
	op.Data = op.Data[:stored]
	return nil
}

// homeIfNear asks a file's home about it if that is a function call, and otherwise returns nil.
func (r *Router) homeIfNear(v *vldb.Volume, file cf.FileID) *cf.Home {
	var question struct {
		call   cf.Call
		report cf.Report
		answer cf.Home
	}
	home := v.Home(file.Inode)
	question.call, question.report.File = cf.Call{Member: home.ID, NoWait: true}, file
	blade, err := r.fabric.Blade(cf.NodeID(r.hint(home.ID).Load()))
	if err != nil || blade.Report(&question.call, &question.report, &question.answer) != nil {
		return nil
	}
	return &question.answer
}
