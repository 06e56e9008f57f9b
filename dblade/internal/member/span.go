package member

import (
	"cmp"
	"errors"
	"slices"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

// This is a member's side of a span. Package spans explains the protocol.
//
// Every member runs the same rules as for a change that is all its own. For a file that it does not
// have it edits a stand-in, which is made from a fact and thrown away. A stand-in is not InUse.

// spanning is a span while it is being applied.
type spanning struct {
	*cf.Span
	inodes []*wafl.Inode // of the facts
	undos  []*undo       // of the member's own inodes
}

// Judge returns the refusal that follows from a span's facts, or nil. It has only stand-ins, and so needs no transaction.
func (m *Member) Judge(caller cf.Credentials, op *cf.Span) error {
	a := applier{names: &m.names, command: cf.Command{Caller: caller}, span: &spanning{Span: op}}
	if err := a.openFacts(); err != nil {
		return err
	}
	return a.change(op.Change)
}

func (a *applier) applySpan(op *cf.Span) error {
	if op.Refusal != cf.OK {
		if err := a.change(op.Change); !errors.Is(err, cf.ErrFenced) && !errors.Is(err, cf.ErrStale) {
			return err
		}
		return op.Refusal
	}
	a.span, a.reply.Outcome, a.spanned = &spanning{Span: op}, op.Done, true
	defer func() { a.span = nil }()
	for _, step := range [...]func() error{a.record, a.openFacts, a.countMove} {
		if err := step(); err != nil {
			return err
		}
	}
	if err := a.change(op.Change); err != nil || a.leads() {
		return err
	}
	return a.hold()
}

func (a *applier) leads() bool { return a.span.ID.Lead == a.member }

func (a *applier) openFacts() error {
	for i := range a.span.Facts {
		f := &a.span.Facts[i]
		if f.Member != a.member {
			a.span.inodes = append(a.span.inodes, standIn(f))
			continue
		}
		in, err := a.editForSpan(f.Attr.ID, f.Part)
		if err != nil {
			return err
		}
		if !stillHolds(f, in) {
			return cf.ErrOutdated
		}
		a.span.inodes = append(a.span.inodes, in)
	}
	return nil
}

func (a *applier) editForSpan(id cf.FileID, part bool) (*wafl.Inode, error) {
	var found wafl.Inode
	if err := loadPart(&a.tx.Reader, id, part, &found); errors.Is(err, cf.ErrStale) || errors.Is(err, cf.ErrMisrouted) {
		return nil, cf.ErrOutdated
	} else if err != nil {
		return nil, err
	}
	in, err := a.editLoaded(&found)
	if err == nil {
		a.span.touch(in)
	}
	return in, err
}

// inodeLike returns as much of an inode as the rules of access and of spans look at.
func inodeLike(attr *cf.Attr, guard cf.Guard) wafl.Inode {
	return wafl.Inode{Number: attr.ID.Inode, Protected: guard.Stored(), Attributes: wafl.Attributes{
		Tree: uint32(attr.Tree), Protection: wafl.Protection{Hash: uint64(attr.Guard)},
		Type: uint8(attr.Type), Mode: uint16(attr.Mode), Links: attr.Links, UID: attr.UID, GID: attr.GID, Epoch: attr.Epoch, Uniquifier: attr.ID.Uniquifier,
		Atime: int64(attr.Atime), Mtime: int64(attr.Mtime), Ctime: int64(attr.Ctime), Btime: int64(attr.Btime),
	}}
}

func standIn(f *cf.Fact) *wafl.Inode {
	in := new(inodeLike(&f.Attr, f.Guard))
	if setSplit(in, f.Attr.Split); f.Part {
		in.Number += wafl.Foreign
	}
	return in
}

func stillHolds(f *cf.Fact, in *wafl.Inode) bool {
	attr := &f.Attr
	return typeOf(in) == attr.Type && modeOf(in) == attr.Mode && in.UID == attr.UID && in.GID == attr.GID && splitOf(in) == attr.Split &&
		guardIDOf(in) == attr.Guard && cf.TreeID(in.Tree) == attr.Tree && (!f.Empty || in.Blocks() == 0) && (!f.Unchanged || changeOf(in) == attr.Change)
}

// countMove is the lock at the MDV. Of two spans that read the ancestors at one count, one is outdated.
func (a *applier) countMove() error {
	if a.span.Moves == 0 || !hasRoot(a.member) {
		return nil
	}
	count, err := a.tx.Edit(movesInode)
	switch {
	case err != nil:
		return err
	case count.Flags&isHeld != 0:
		return cf.ErrHeld
	case count.Change+1 != a.span.Moves:
		return cf.ErrOutdated
	}
	a.span.touch(count)
	count.Change++
	return nil
}

// parts returns what the span has of one file: its home first, if that is among the facts.
func (s *spanning) parts(id cf.FileID) (found []*wafl.Inode) {
	for _, in := range s.inodes {
		switch {
		case idOf(in) != id:
		case isPart(in):
			found = append(found, in)
		default:
			found = slices.Insert(found, 0, in)
		}
	}
	return found
}

func (s *spanning) file(id cf.FileID) (*wafl.Inode, error) {
	if found := s.parts(id); len(found) > 0 && !isPart(found[0]) {
		return found[0], nil
	}
	return nil, cf.ErrOutdated
}

func (s *spanning) isEmpty(dir cf.FileID) bool {
	return !slices.ContainsFunc(s.Facts, func(f cf.Fact) bool { return f.Attr.ID == dir && !f.Empty })
}

// nameInSpan is editDir for a name that stood for a slot.
func (a *applier) nameInSpan(id cf.FileID, name []byte, seen cf.Slot) (*wafl.Inode, entry, error) {
	parts := a.span.parts(id)
	i := slices.IndexFunc(parts, func(dir *wafl.Inode) bool { return a.names.checkHas(dir, name) == nil })
	if i < 0 {
		return nil, entry{}, cf.ErrOutdated
	}
	dir, e := parts[i], entryOf(seen)
	if err := checkSearch(a.caller(), dir, name); err != nil || !dir.InUse {
		return dir, e, err
	}
	found, err := a.names.find(&a.tx.Reader, dir, name)
	if err == nil && found != e {
		err = cf.ErrOutdated
	}
	return dir, e, err
}

// newInSpan returns the inode of a new directory. The lead learns its id from the member that took it.
func (a *applier) newInSpan(op *cf.Create, dir *wafl.Inode) (*wafl.Inode, error) {
	if op.Type != cf.Directory {
		return nil, cf.ErrInvalid
	}
	if a.tx == nil || a.span.Taker != a.member {
		made := a.span.Done.File.After
		made.Guard = 0 // only its id is known here, and nothing is asked of the new directory
		return standIn(&cf.Fact{Attr: made}), nil
	}
	in, err := a.newFile(op, dir, a.span.Share)
	if err == nil {
		a.span.touch(in).isNew = true
	}
	return in, err
}

// setAttrInSpan changes all parts of a directory alike. The lead has compared the guard with their sum,
// and reports the link count of them all.
func (a *applier) setAttrInSpan(op *cf.SetAttr) (err error) {
	for _, in := range a.span.parts(op.File) {
		err = cmp.Or(err, a.setAttrOf(in, &op.Attr))
	}
	a.reply.Outcome.File.After.AddLinks(&a.span.Done.File.After)
	return err
}

// buryInSpan ends the member's own parts of a file. That cannot be undone, so all but the lead wait for the release.
func (a *applier) buryInSpan(victim cf.FileID) (err error) {
	for _, in := range a.span.parts(victim) {
		end := destroyed
		if a.keeps(in, a.span.Fate) {
			end = orphaned
		}
		switch {
		case !in.InUse:
		case a.leads():
			err = cmp.Or(err, a.end(in, end))
		default:
			a.span.undoOf(in).ending = end
		}
	}
	return err
}

// Observe implements cf.Spans.
func (m *Member) Observe(c *cf.Call, file cf.FileID, name []byte, res *cf.Observation) error {
	return m.view(c, func(r *wafl.Reader) error {
		var in wafl.Inode
		if *res = (cf.Observation{Era: eraOf(r)}); file == (cf.FileID{}) {
			err := r.Inode(movesInode, &in)
			if res.Attr = (cf.Attr{Type: cf.Regular, Change: in.Change + 1}); err == nil && in.Flags&isHeld != 0 {
				return cf.ErrHeld
			}
			return err
		}
		if err := loadPart(r, file, c.Part, &in); err != nil {
			return err
		}
		if m.observe(r, &in, res); name == nil || !isDir(&in) {
			return nil
		}
		if err := m.names.checkHas(&in, name); err != nil {
			return err
		}
		e, err := m.names.find(r, &in, name)
		res.Slot = e.slot()
		return err
	})
}

func (m *Member) observe(r *wafl.Reader, in *wafl.Inode, res *cf.Observation) {
	*res = cf.Observation{Fact: cf.Fact{Member: m.ID(), Part: isPart(in), Guard: guardOf(in)}, Era: eraOf(r)}
	if attrOf(in, &res.Attr); isDir(in) {
		res.Parent, res.Empty = parentOf(in), in.Blocks() == 0
	}
}
