package member

import (
	"cmp"
	"errors"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

func layoutOf(in *wafl.Inode) cf.Layout { return cf.Layout{Inode: in.Anchor, Epoch: in.AnchorEpoch} }

// CheckLayout refuses an I/O that was sent here by another layout than the file's.
func CheckLayout(routed, actual cf.Layout) error {
	if routed != actual {
		return cf.ErrMisrouted
	}
	return nil
}

// MayRead is MayWrite for reading.
func MayRead(who *cf.Credentials, home *cf.Home) error {
	return cmp.Or(MaySee(who, home), checkAccess(who, home, checkRead))
}

// Seek implements cf.Files for the file's home, which holds the blocks of a comb.
func (m *Member) Seek(c *cf.Call, file cf.FileID, op cf.Sought, comb cf.Comb, res *cf.Position) error {
	return m.viewFile(c, file, &res.Attr, func(r *wafl.Reader, in wafl.Inode) error {
		if err := cmp.Or(CheckLayout(c.Layout, layoutOf(&in)), checkRegular(&in), checkRead(&c.Caller, &in), m.checkIO(r, c, file, cf.Reading)); err != nil {
			return err
		}
		return seek(r, &in, op, comb, res)
	})
}

// SeekStripes is to Seek what ReadStripe is to Read.
func (m *Member) SeekStripes(c *cf.Call, home *cf.Home, had bool, op cf.Sought, comb cf.Comb, res *cf.Position) error {
	if err := MaySee(&c.Caller, home); err != nil {
		return err
	}
	res.Attr = home.Attr
	return m.viewStripes(c, home, had, func(r *wafl.Reader, in wafl.Inode) error { return seek(r, &in, op, comb, res) })
}

func seek(r *wafl.Reader, in *wafl.Inode, op cf.Sought, comb cf.Comb, res *cf.Position) error {
	found, err := r.Seek(in, op.Offset, wafl.Comb(comb), op.Data)
	res.Offset = min(found, res.Attr.Size)
	return inFile(res.Attr.ID.Inode, err)
}

// CheckFill keeps a range within a file, and the work of sharing it bounded.
func CheckFill(op *cf.Fill) error {
	switch {
	case op.With < cf.Hole || op.With > cf.Shared:
		return cf.ErrInvalid
	case op.Length > cf.MaxFileSize || op.Offset > cf.MaxFileSize-op.Length:
		return cf.ErrTooBig
	case op.With == cf.Shared && (op.Length > cf.MaxIO || (op.Offset|op.At)%cf.BlockSize != 0):
		return cf.ErrCannotShare
	default:
		return nil
	}
}

func purposeOfFill(op *cf.Fill) wafl.Purpose {
	if op.With == cf.Hole {
		return wafl.Frees
	}
	return wafl.Grows
}

// prefetchFill reads the two ends of the range, which is all that a hole needs.
func prefetchFill(r *wafl.Reader, number uint64, op *cf.Fill) error {
	var in wafl.Inode
	if op.File.Inode >= wafl.Foreign {
		return cf.ErrStale
	}
	if err := r.Inode(number, &in); err != nil {
		return err
	}
	return inFile(op.File.Inode, cmp.Or(r.PrepareWrite(&in, op.Offset, 0), r.PrepareWrite(&in, op.Offset+op.Length, 0)))
}

func (a *applier) fill(op *cf.Fill) error {
	in, err := a.editRouted(op.File)
	if err != nil {
		return err
	}
	before := stampOf(in)
	if err := a.fillRange(in, op); err != nil {
		return inFile(in.Number, err)
	}
	a.wrote(in)
	report(in, before, &a.reply.Outcome.File)
	return nil
}

func (a *applier) fillStripes(op *cf.FillStripes) error {
	return a.changeStripes(op.File, op.Era, op.Generation, op.Writes, func(in *wafl.Inode) error { return a.fillRange(in, &op.Fill) })
}

func (a *applier) fillRange(in *wafl.Inode, op *cf.Fill) error {
	switch op.With {
	case cf.Zeros:
		err := a.tx.Allocate(in, op.Offset, op.Length, wafl.Comb(op.Comb))
		if errors.Is(err, wafl.ErrTooMuch) {
			return cf.ErrTooMuch
		}
		return err
	case cf.Shared:
		var from wafl.Inode
		if err := a.loadOriginal(&op.Original, &from); err != nil {
			return err
		}
		// The clone must not show a write before the original's home has recalled its token. Within one file the two are reported together.
		if o := &op.Original; o.Snapshot == 0 && !o.AtHome && o.File != op.File && writesOf(&from).Written.After(o.Written) {
			return cf.ErrCannotShare
		}
		return a.tx.ShareRange(in, op.Offset, &from, op.At, op.Length)
	default:
		if err := a.tx.Punch(in, op.Offset, op.Length); err != nil || op.With == cf.Hole {
			return err
		}
		return a.tx.Truncate(in, max(in.Size(), op.Offset+op.Length))
	}
}

// loadOriginal reads the member's part of a file, which is empty if it has none.
func (a *applier) loadOriginal(o *cf.Original, in *wafl.Inode) error {
	if o.File.Inode >= wafl.Foreign {
		return cf.ErrStale
	}
	number, err := o.File.Inode, checkEra(&a.tx.Reader, o.Era)
	if !o.AtHome {
		number += wafl.Foreign
	}
	var image *wafl.Volume
	if err == nil && o.Snapshot == 0 {
		err = a.tx.Inode(number, in)
	} else if err == nil {
		if image, err = a.imageOf(o.Snapshot); err == nil {
			err = a.tx.InodeOf(image, number, in)
		}
	}
	switch found := in.InUse && in.Uniquifier == o.File.Uniquifier; {
	case err != nil:
		return err
	case !found && o.Present:
		return cf.ErrStale
	case !found:
		*in = wafl.Inode{}
	case o.Snapshot == 0 && in.Generation != o.Generation:
		return cf.ErrUnavailable
	}
	return nil
}
