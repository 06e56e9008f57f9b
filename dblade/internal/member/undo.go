package member

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/wire"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

// The undo table has a row for each inode that is held, under its number. Nothing else reads or
// changes a held inode, so its row says all that it takes to put it back, and nobody has seen what is undone.

// ending is what a committed span still has to do to a file. The numbers are stored.
type ending uint8

const (
	stays ending = iota
	orphaned
	destroyed
)

type undo struct {
	inode  uint64
	span   cf.SpanID
	began  cf.Time
	before wafl.Attributes
	isNew  bool
	ending ending
	// The span has given a directory the keys from first up to end. Unless previous is empty, first had that value.
	first, end uint64
	previous   []byte
}

func (u *undo) code(c *wire.Codec) {
	u.span.Code(c)
	wire.Number(c, &u.began)
	c.Flag(&u.isNew)
	wire.Number(c, &u.ending)
	wire.Number(c, &u.first)
	wire.Number(c, &u.end)
	c.Bytes(&u.previous)
	before, err := binary.Append(nil, le, &u.before)
	if c.Fixed(before); c.Reading() && err == nil {
		_, err = binary.Decode(before, le, &u.before)
	}
	if err != nil {
		c.Fail()
	}
}

// touch notes one of the member's inodes, before the span changes it.
func (s *spanning) touch(in *wafl.Inode) *undo {
	s.undos = append(s.undos, &undo{inode: in.Number, span: s.ID, began: s.Began, before: in.Attributes})
	return s.undos[len(s.undos)-1]
}

// undoOf returns nil for an inode that has not been touched.
func (s *spanning) undoOf(in *wafl.Inode) *undo {
	if i := slices.IndexFunc(s.undos, func(u *undo) bool { return u.inode == in.Number }); i >= 0 {
		return s.undos[i]
	}
	return nil
}

// hold ends the share of a member that does not lead.
func (a *applier) hold() error {
	table, err := a.tx.Edit(undoInode)
	if err != nil {
		return err
	}
	for _, u := range a.span.undos {
		in, err := a.tx.Edit(u.inode)
		if err != nil {
			return err
		}
		in.Flags |= isHeld
		c := wire.Writer(a.buffer[:0])
		u.code(&c)
		a.buffer = c.Written()
		if err := a.tx.Put(table, u.inode, a.buffer); err != nil {
			return err
		}
	}
	return nil
}

// scanUndos visits the rows of some inodes. With wanted, it passes over those of other spans.
func scanUndos(r *wafl.Reader, first, last uint64, wanted *cf.SpanID, visit func(*undo) bool) error {
	var table wafl.Inode
	if err := r.Inode(undoInode, &table); err != nil {
		return err
	}
	var malformed error
	err := r.Scan(&table, first, last, func(inode uint64, value []byte) bool {
		var id cf.SpanID
		c := wire.Reader(value)
		if id.Code(&c); wanted != nil && id != *wanted {
			return true
		}
		u := &undo{inode: inode}
		c = wire.Reader(slices.Clone(value))
		if u.code(&c); c.Finish() != nil {
			malformed = fmt.Errorf("the undo record of inode %d is malformed", inode)
		}
		return malformed == nil && visit(u)
	})
	return cmp.Or(err, malformed)
}

func (a *applier) release(op *cf.ReleaseSpan) error {
	var undos []*undo
	err := scanUndos(&a.tx.Reader, 0, ^uint64(0), &op.ID, func(u *undo) bool {
		undos = append(undos, u)
		return true
	})
	if err != nil || len(undos) == 0 {
		return err
	}
	table, err := a.tx.Edit(undoInode)
	for i := 0; i < len(undos) && err == nil; i++ {
		err = cmp.Or(a.releaseInode(undos[i], op.Committed), a.tx.Delete(table, undos[i].inode))
	}
	a.released = true
	return err
}

func (a *applier) releaseInode(u *undo, committed bool) error {
	in, err := a.tx.Edit(u.inode)
	if err == nil {
		err = a.settleGuard(in, u, committed)
	}
	switch {
	case err != nil:
		return err
	case committed:
		in.Flags &^= isHeld
		return a.end(in, u.ending)
	case u.isNew:
		return a.tx.FreeInode(in)
	}
	if in.Attributes = u.before; u.end == 0 {
		return nil
	}
	var keys []uint64
	err = a.tx.Scan(in, u.first, u.end-1, func(key uint64, _ []byte) bool {
		keys = append(keys, key)
		return true
	})
	for i := 0; i < len(keys) && err == nil; i++ {
		err = a.tx.Delete(in, keys[i])
	}
	if err != nil || len(u.previous) == 0 {
		return err
	}
	return a.tx.Put(in, u.first, u.previous)
}

func (a *applier) end(in *wafl.Inode, how ending) error {
	switch {
	case how == stays:
		return nil
	case how == orphaned:
		return a.orphan(in)
	case isPart(in):
		return a.tx.FreeInode(in)
	default:
		return a.destroy(in)
	}
}

// Holds reports whether a span holds anything here.
func (m *Member) Holds(id cf.SpanID) (holds bool, err error) {
	err = m.view(&cf.Call{}, func(r *wafl.Reader) error {
		holds = false
		return scanUndos(r, 0, ^uint64(0), &id, func(*undo) bool {
			holds = true
			return false
		})
	})
	return holds, err
}

// HeldFor returns some of the spans that hold inodes here, passing over those that the silent members lead.
func (m *Member) HeldFor(silent cf.MemberSet, limit int) (ids []cf.SpanID, err error) {
	err = m.view(&cf.Call{}, func(r *wafl.Reader) error {
		ids = ids[:0]
		return scanUndos(r, 0, ^uint64(0), nil, func(u *undo) bool {
			if !silent.Has(u.span.Lead) && !slices.Contains(ids, u.span) {
				ids = append(ids, u.span)
			}
			return len(ids) < limit
		})
	})
	return ids, err
}

// checkWaits says whether a span meets a hold, and if so whether it may wait. One that holds
// something itself waits only for a younger one, so that no two wait for each other.
func (m *Member) checkWaits(r *wafl.Reader, op *cf.Span) error {
	inodes := make([]uint64, 0, len(op.Facts)+1)
	for i := range op.Facts {
		if f := &op.Facts[i]; f.Member == m.ID() && f.Part {
			inodes = append(inodes, wafl.Foreign+f.Attr.ID.Inode)
		} else if f.Member == m.ID() {
			inodes = append(inodes, f.Attr.ID.Inode)
		}
	}
	if op.Moves != 0 && hasRoot(m.ID()) {
		inodes = append(inodes, movesInode)
	}
	var verdict error
	holdsNothing := op.Others&^cf.MemberSet(0).With(m.ID()) == 0
	for _, inode := range inodes {
		err := scanUndos(r, inode, inode, nil, func(u *undo) bool {
			older := cmp.Or(cmp.Compare(op.Began, u.began), cmp.Compare(op.ID.Lead, u.span.Lead), cmp.Compare(op.ID.Ticket.Count, u.span.Ticket.Count)) < 0
			if verdict = cf.ErrHeld; !older && !holdsNothing {
				verdict = cf.ErrOutdated
			}
			return false
		})
		if err == nil && !errors.Is(verdict, cf.ErrOutdated) {
			err = r.Inode(inode, new(wafl.Inode)) // as a prefetch
		}
		if err != nil || errors.Is(verdict, cf.ErrOutdated) {
			return cmp.Or(err, verdict)
		}
	}
	return verdict
}
