package member

import (
	"cmp"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

// A member keeps its stripes of another member's file in a sparse file, the foreign
// inode of the same number. Package stripes explains the protocol.

// A foreign inode has no times, and keeps its tickets in their place. Its Change is cf.Report.Through.
func writesOf(in *wafl.Inode) cf.Writes {
	return cf.Writes{
		Written:      cf.Ticket{Term: uint64(in.Atime), Count: uint64(in.Mtime)},
		Unprivileged: cf.Ticket{Term: uint64(in.Ctime), Count: uint64(in.Btime)},
	}
}

func setWrites(in *wafl.Inode, w cf.Writes) {
	in.Atime, in.Mtime = int64(w.Written.Term), int64(w.Written.Count)
	in.Ctime, in.Btime = int64(w.Unprivileged.Term), int64(w.Unprivileged.Count)
}

// loadStripes reports whether the member has stripes of this very file.
func loadStripes(r *wafl.Reader, file cf.FileID, in *wafl.Inode) (found bool, err error) {
	if file.Inode >= wafl.Foreign {
		return false, cf.ErrStale
	}
	err = inFile(file.Inode, r.Inode(wafl.Foreign+file.Inode, in))
	if err == nil && in.Flags&isHeld != 0 {
		err = cf.ErrHeld
	}
	return err == nil && typeOf(in) == cf.Regular && in.Uniquifier == file.Uniquifier, err
}

// isPending reports whether a file is in the pending table. Its stripes do not say,
// since they can be restored and the table is not.
func isPending(r *wafl.Reader, file cf.FileID) (pending bool, err error) {
	var table wafl.Inode
	if err := r.Inode(pendingInode, &table); err != nil {
		return false, err
	}
	err = r.Scan(&table, file.Inode, file.Inode, func(_ uint64, value []byte) bool {
		pending = le.Uint64(value) == file.Uniquifier
		return false
	})
	return pending, err
}

// openStripes returns the stripes of a file for changing, and marks them as pending.
// If there are none yet, they start in the given generation.
func (a *applier) openStripes(file cf.FileID, era cf.Era, generation uint32) (in *wafl.Inode, err error) {
	if err := checkEra(&a.tx.Reader, era); err != nil {
		return nil, err
	}
	var old wafl.Inode
	found, err := loadStripes(&a.tx.Reader, file, &old)
	switch {
	case err != nil:
		return nil, err
	case old.Uniquifier > file.Uniquifier: // they grow with the home's log
		return nil, cf.ErrStale
	case isDir(&old):
		return nil, cf.ErrIsDir
	case old.InUse:
		in, err = a.tx.Edit(old.Number)
	default:
		in, err = a.tx.NewInode(old.Number)
	}
	if err == nil && !found {
		in.Attributes = wafl.Attributes{Type: uint8(cf.Regular), Uniquifier: file.Uniquifier, Generation: generation, Change: a.index}
		err = a.tx.Truncate(in, 0) // what the last file of this number left
	}
	if err != nil {
		return nil, err
	}
	a.chore = true
	if pending, err := isPending(&a.tx.Reader, file); pending || err != nil {
		return in, err
	}
	table, err := a.tx.Edit(pendingInode)
	if err != nil {
		return nil, err
	}
	a.buffer = le.AppendUint64(a.buffer[:0], file.Uniquifier)
	return in, a.tx.Put(table, file.Inode, a.buffer)
}

func (a *applier) writeStripe(op *cf.WriteStripe) error {
	if op.Refusal != cf.OK {
		return op.Refusal
	}
	if a.data == nil {
		return cf.ErrInvalid
	}
	return a.changeStripes(op.File, op.Era, op.Generation, op.Writes, func(in *wafl.Inode) error { return a.tx.WriteStaged(in, op.Offset, a.data) })
}

// changeStripes makes a change that the home allowed in a generation.
func (a *applier) changeStripes(file cf.FileID, era cf.Era, generation uint32, writes cf.Writes, change func(*wafl.Inode) error) error {
	if stage, _, err := findStage(&a.tx.Reader, file); stage != 0 || err != nil {
		return cmp.Or(err, error(cf.ErrUnavailable))
	}
	in, err := a.openStripes(file, era, generation)
	if err != nil || in.Generation != generation {
		return cmp.Or(err, error(cf.ErrUnavailable))
	}
	setWrites(in, writesOf(in).With(writes))
	size, blocks := in.Size(), in.Blocks()
	if err = change(in); in.Size() != size || in.Blocks() != blocks {
		in.Change = a.index
	}
	return inFile(file.Inode, err)
}

func (a *applier) cutStripes(op *cf.CutStripes) error {
	// New stripes start a generation early, so that they get those of a source too.
	in, err := a.openStripes(op.File, op.Era, op.Generation-1)
	if err != nil || int32(op.Generation-in.Generation) <= 0 {
		return err
	}
	if in.Generation, in.Change = op.Generation, a.index; op.Source.Snapshot != 0 {
		return inFile(op.File.Inode, a.shareStripes(in, op.Source))
	}
	return inFile(op.File.Inode, a.tx.Truncate(in, min(in.Size(), op.Size)))
}

// editStripes returns nil if the member has no stripes of the file.
func (a *applier) editStripes(file cf.FileID) (*wafl.Inode, error) {
	var in wafl.Inode
	if found, err := loadStripes(&a.tx.Reader, file, &in); !found {
		return nil, err
	}
	return a.tx.Edit(in.Number)
}

func (a *applier) dropStripes(op *cf.DropStripes) error {
	if err := checkEra(&a.tx.Reader, op.Era); err != nil {
		return err
	}
	in, err := a.editStripes(op.File)
	if in == nil {
		return err
	}
	if err := a.endPending(in); err != nil {
		return err
	}
	return a.tx.FreeInode(in)
}

func (a *applier) reported(op *cf.Reported) error {
	for _, known := range op.Reports {
		in, err := a.editStripes(known.File)
		if in != nil && in.Change == known.Through && !writesOf(in).Written.After(known.Written) {
			err = a.endPending(in)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (a *applier) endPending(in *wafl.Inode) error {
	table, err := a.tx.Edit(pendingInode)
	if err != nil {
		return err
	}
	return a.tx.Delete(table, in.Number-wafl.Foreign)
}

// Pending returns the next few files, from an inode number on, whose home may not know their stripes here.
func (m *Member) Pending(first uint64) (files []cf.FileID, err error) {
	err = m.view(&cf.Call{}, func(r *wafl.Reader) error {
		var table wafl.Inode
		if err := r.Inode(pendingInode, &table); err != nil {
			return err
		}
		files = files[:0]
		return r.Scan(&table, first, ^uint64(0), func(inode uint64, value []byte) bool {
			files = append(files, cf.FileID{Inode: inode, Uniquifier: le.Uint64(value)})
			return len(files) < cf.MaxBatch
		})
	})
	return files, err
}

// Stripes is what a member has of a file.
type Stripes struct {
	cf.Report
	Found   bool
	Pending bool // the home may not know all of the report
}

// Describe returns the member's stripes of a file.
func (m *Member) Describe(file cf.FileID) (s Stripes, err error) {
	err = m.view(&cf.Call{}, func(r *wafl.Reader) (err error) {
		var in wafl.Inode
		s = Stripes{Report: cf.Report{File: file, From: m.ID(), Era: eraOf(r)}}
		if s.Found, err = loadStripes(r, file, &in); s.Found {
			s.Generation, s.Through, s.End, s.Blocks = in.Generation, in.Change, in.Size(), in.Blocks()
			s.Writes = writesOf(&in)
			s.Pending, err = isPending(r, file)
		}
		return err
	})
	return s, err
}

// ReadStripe is Read for a file that its home has described. had says whether there
// were stripes of it just before that. If they have since been cut, it fails with cf.ErrUnavailable.
// In a snapshot every cut has been made, so only home.Attr counts.
func (m *Member) ReadStripe(c *cf.Call, home *cf.Home, had bool, offset uint64, buf []byte, res *cf.Data) error {
	if err := MaySee(&c.Caller, home); err != nil {
		return err
	}
	res.Attr = home.Attr
	size := home.Attr.Size
	buf = buf[:min(uint64(len(buf)), size-min(size, offset))]
	return m.viewStripes(c, home, had, func(r *wafl.Reader, in wafl.Inode) error {
		n, err := r.Read(&in, offset, buf)
		if err == nil {
			clear(buf[n:])
			res.Count, res.EOF = len(buf), offset+uint64(len(buf)) >= size
		}
		return inFile(home.Attr.ID.Inode, err)
	})
}

// viewStripes reads for a client the stripes of a file, which are empty if the member has none.
func (m *Member) viewStripes(c *cf.Call, home *cf.Home, had bool, read func(*wafl.Reader, wafl.Inode) error) error {
	if err := cmp.Or(MayRead(&c.Caller, home), CheckLayout(c.Layout, home.Attr.Layout)); err != nil {
		return err
	}
	return m.view(c, func(r *wafl.Reader) error {
		var in wafl.Inode
		found, err := loadStripes(r, home.Attr.ID, &in)
		switch {
		case err != nil:
			return err
		case c.Snapshot == 0 && home.Era != eraOf(r):
			return cf.ErrUnavailable
		case !found && had:
			return cf.ErrStale
		case !found:
			in = wafl.Inode{}
		case c.Snapshot == 0 && in.Generation != home.Generation:
			return cf.ErrUnavailable
		}
		return read(r, in)
	})
}

// MayWrite returns the reason why a caller cannot write to a file that has another home, or nil.
func MayWrite(who *cf.Credentials, home *cf.Home) error {
	return cmp.Or(mayAlter(who, home), checkAccess(who, home, checkWrite))
}

func checkAccess(who *cf.Credentials, home *cf.Home, check func(*cf.Credentials, *wafl.Inode) error) error {
	in := inodeLike(&home.Attr, home.Guard)
	if err := checkRegular(&in); err != nil {
		return err
	}
	return check(who, &in)
}

// Answered reports whether a request has been carried out or refused, and which.
func (m *Member) Answered(id *cf.RequestID) (found bool, status cf.Status, err error) {
	var reply cf.Reply
	err = m.view(&cf.Call{}, func(r *wafl.Reader) (err error) {
		found, err = findReply(r, id, &reply)
		return err
	})
	return found, reply.Status, err
}
