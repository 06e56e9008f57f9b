package stripes

import (
	"cmp"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade/internal/member"
	"github.com/sheafnas/sheaf/vldb"
)

// Seek implements cf.Files. It needs no hold: a write that it misses has not been answered.
func (k *Keeper) Seek(v *vldb.Volume, c *cf.Call, id cf.FileID, op cf.Sought, res *cf.Position) error {
	comb, holds := v.CombOf(c.Layout.Or(id, c.Epoch), c.Member)
	switch {
	case !holds:
		return cf.ErrInvalid
	case k.isHome(v, id):
		return k.member.Seek(c, id, op, comb, res)
	case c.NoWait:
		return cf.ErrWouldBlock
	}
	a, err := k.describe(v, c.Snapshot, id)
	if err == nil && c.Snapshot == 0 {
		err = k.admit(v, c, &a.home, cf.Reading)
	}
	if err != nil {
		return err
	}
	if err = k.member.SeekStripes(c, &a.home, a.ours.Found, op, comb, res); err != nil || c.Snapshot != 0 {
		return err
	}
	// It may have met a later write, which caches contradict until the home has heard of it.
	now, err := k.member.Describe(id)
	if err == nil && now.Written != a.ours.Written {
		_, err = k.describe(v, 0, id)
	}
	return err
}

func (k *Keeper) isHome(v *vldb.Volume, id cf.FileID) bool {
	return v.Home(id.Inode).ID == k.member.ID()
}

// describe returns any file as its home has it, once this member's part of it agrees.
func (k *Keeper) describe(v *vldb.Volume, snapshot cf.SnapshotID, id cf.FileID) (a answer, err error) {
	if _, err := k.member.Lease(); err != nil {
		return a, err
	}
	switch {
	case k.isHome(v, id):
		return a, k.member.Report(&cf.Call{Snapshot: snapshot}, 0, &cf.Report{File: id}, &a.home)
	case snapshot != 0:
		home := v.Home(id.Inode)
		err := k.Router.Try(home, func(b cf.Blade) error {
			return b.Report(&cf.Call{Member: home.ID, Snapshot: snapshot}, &cf.Report{File: id}, &a.home)
		})
		return a, cf.StatusOf(err).Err() // as in report
	default:
		f := k.open(id)
		defer k.close(f)
		return k.settle(v, f)
	}
}

// find fills in where this member has its part of an original.
func (k *Keeper) find(v *vldb.Volume, o *cf.Original) (cf.Home, error) {
	a, err := k.describe(v, o.Snapshot, o.File)
	if o.AtHome, o.Era, o.Generation = k.isHome(v, o.File), a.home.Era, a.home.Generation; err == nil && o.Snapshot != 0 {
		o.Era, err = k.member.Era()
	}
	o.Present, o.Written = o.AtHome || a.ours.Found, a.ours.Written
	return a.home, err
}

// fill works on a copy of the request, which may be on its way to other members too.
func (k *Keeper) fill(v *vldb.Volume, c *cf.Call, op cf.Fill, res *cf.Outcome) error {
	var holds bool
	if op.Comb, holds = v.CombOf(c.Layout.Or(op.File, c.Epoch), c.Member); !holds {
		return cf.ErrInvalid
	}
	if err := member.CheckFill(&op); err != nil {
		return err
	}
	answered, _, err := k.member.Answered(&c.Request)
	switch {
	case err != nil || answered:
	case op.With == cf.Shared:
		err = k.findRange(v, c, &op)
	case op.With == cf.Zeros:
		defer k.beginLeap(v)()
	}
	if err != nil {
		return err
	}
	if k.isHome(v, op.File) {
		return k.charge(v, k.fillCommand(v, c, &op), res)
	}
	return k.write(v, c, &op, op.Offset, op.Length, res)
}

// fillCommand lets a hole be made in a full volume, although that can take an inode or a block.
func (k *Keeper) fillCommand(v *vldb.Volume, c *cf.Call, change cf.Change) cf.Command {
	command := k.command(v, c, change)
	if !member.Grows(change) {
		command.Limit = member.NoLimit
	}
	return command
}

func (k *Keeper) findRange(v *vldb.Volume, c *cf.Call, op *cf.Fill) error {
	from, err := k.find(v, &op.Original)
	if err = cmp.Or(err, member.MayRead(&c.Caller, &from)); err != nil {
		return err
	}
	isOurs := func(l cf.Layout, offset uint64) bool {
		to, err := vldb.Locate(v, l.Inode, offset, l.Epoch)
		return err == nil && to.Member.ID == c.Member && to.Length >= op.Length
	}
	if size := from.Attr.Size; op.At > size || op.Length > size-op.At ||
		!isOurs(from.Attr.Layout.Or(from.Attr.ID, from.Attr.Epoch), op.At) || !isOurs(c.Layout.Or(op.File, c.Epoch), op.Offset) {
		return cf.ErrCannotShare
	}
	return nil
}
