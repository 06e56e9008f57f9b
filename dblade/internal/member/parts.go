package member

import (
	"bytes"
	"cmp"
	"errors"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

// A split directory has a part on each member. That of its home is the directory itself. Any other
// is the foreign inode of the same number, with the same mode, owner and guard, and its own times and links.

// A directory is no device, and is never truncated, restored alone or created exclusively. It keeps its own state in those fields.

func splitOf(dir *wafl.Inode) cf.Split {
	if !isDir(dir) {
		return cf.Split{}
	}
	return cf.Split{Parts: uint32(dir.Restoring.Inode), Frontier: dir.Cut}
}

func setSplit(dir *wafl.Inode, s cf.Split) {
	dir.Restoring.Inode, dir.Cut = uint64(s.Parts), s.Frontier
}

// changesOf is cf.Attr.Changes.
func changesOf(dir *wafl.Inode) *uint64 { return &dir.Restoring.Uniquifier }

// nestingsOf is cf.Attr.Nestings.
func nestingsOf(dir *wafl.Inode) *uint32 { return &dir.Minor }

func countSubdirs(dir *wafl.Inode, more int32) {
	dir.Links += uint32(more)
	*nestingsOf(dir) = max(*nestingsOf(dir)+1, 1)
}

// eraOfDir is only as new as sinceRestore makes it.
func eraOfDir(dir *wafl.Inode) *uint32 { return &dir.Generation }

func parentOf(dir *wafl.Inode) cf.FileID {
	return cf.FileID{Inode: dir.Parent, Uniquifier: dir.Verifier}
}

func setParent(in *wafl.Inode, parent cf.FileID) {
	if in.Parent = parent.Inode; isDir(in) {
		in.Verifier = parent.Uniquifier
	}
}

func isSplit(in *wafl.Inode) bool { return splitOf(in).Parts != 0 }

func isPart(in *wafl.Inode) bool { return in.Number >= wafl.Foreign }

// loadPart is load or, with part, reads the member's part of a directory that has another home.
func loadPart(r *wafl.Reader, id cf.FileID, part bool, in *wafl.Inode) error {
	if !part || id.Inode >= wafl.Foreign {
		return load(r, id, in)
	}
	if err := r.Inode(wafl.Foreign+id.Inode, in); err != nil {
		return inFile(id.Inode, err)
	}
	if !isDir(in) || in.Uniquifier != id.Uniquifier {
		return cf.ErrMisrouted // only the home may call it stale
	}
	if err := loaded(r, in); err != nil {
		return err
	}
	return loadGuard(r, in)
}

// checkHas refuses a name that belongs to another part.
func (k *nameKey) checkHas(dir *wafl.Inode, name []byte) error {
	if split := splitOf(dir); split.Parts != 0 && !split.Has(k.bucket(name), isPart(dir)) {
		return cf.ErrMisrouted
	}
	return nil
}

// loadAtName reads the part of a directory that has a name. With part it must be one whose home is elsewhere.
func (k *nameKey) loadAtName(r *wafl.Reader, id cf.FileID, part bool, name []byte, dir *wafl.Inode) error {
	if err := loadPart(r, id, part, dir); err != nil {
		return err
	}
	return k.checkHas(dir, name)
}

// loadIfHere is loadAtName for a name that may as well be on another member, which is cf.ErrSpans.
func (k *nameKey) loadIfHere(r *wafl.Reader, id cf.FileID, name []byte, dir *wafl.Inode) error {
	err := k.loadAtName(r, id, false, name, dir)
	if err != nil && errors.Is(err, cf.ErrStale) {
		err = k.loadAtName(r, id, true, name, dir)
	}
	if err != nil && errors.Is(err, cf.ErrMisrouted) {
		return cf.ErrSpans
	}
	return err
}

// NextHandover returns the next step in splitting a directory into so many parts, and the fact that it rests on.
// It returns nil if the split is finished.
func (m *Member) NextHandover(id cf.FileID, parts uint32) (op *cf.Handover, seen cf.Observation, err error) {
	err = m.view(&cf.Call{}, func(r *wafl.Reader) error {
		var dir wafl.Inode
		if err := loadDir(r, id, &dir); err != nil {
			return err
		}
		m.observe(r, &dir, &seen)
		split := cmp.Or(splitOf(&dir), cf.Split{Parts: parts, Frontier: cf.KeyEnd})
		if op, seen.Unchanged = nil, true; split.Finished() {
			return nil
		}
		op = &cf.Handover{Dir: id, Split: split}
		for op.Split.Frontier = split.Start(split.RangeOf(split.Frontier - 1)); ; {
			half := (split.Frontier - op.Split.Frontier) / 2 &^ (cf.BucketSize - 1)
			if fits, err := collect(r, &dir, op, half == 0); fits || err != nil {
				return err
			}
			op.Split.Frontier += half
		}
	})
	return op, seen, err
}

// collect gives a handover the names from its frontier on, and reports false if they are too many.
func collect(r *wafl.Reader, dir *wafl.Inode, op *cf.Handover, regardless bool) (fits bool, err error) {
	const beside = 32 // bytes of an entry, but for its name
	op.Entries, fits = op.Entries[:0], true
	size := 0
	err = r.Scan(dir, op.Split.Frontier, lastCookie, func(key uint64, value []byte) bool {
		e, name := decodeEntry(key, value)
		op.Entries, size = append(op.Entries, cf.NamedSlot{Slot: e.slot(), Name: bytes.Clone(name)}), size+beside+len(name)
		fits = regardless || size <= cf.MaxHandoverBytes
		return fits
	})
	return fits, inFile(dir.Number, err)
}

func (a *applier) handOver(op *cf.Handover) error {
	if a.span == nil {
		return cf.ErrInvalid
	}
	home, err := a.edit(op.Dir)
	switch {
	case err != nil:
		return err
	case !home.InUse:
		return a.takeNames(home, op)
	}
	var given []entry
	err = a.tx.Scan(home, op.Split.Frontier, lastCookie, func(key uint64, value []byte) bool {
		e, _ := decodeEntry(key, value)
		given = append(given, e)
		return true
	})
	for i := 0; i < len(given) && err == nil; i++ {
		if err = a.tx.Delete(home, given[i].key); given[i].kind == cf.Directory {
			countSubdirs(home, -1)
		}
	}
	setSplit(home, op.Split)
	a.changed(home)
	return cmp.Or(err, a.editState(func(s *state) { s.hasSplit = true }))
}

// noteNamesBack is part of a restore.
func noteNamesBack(s *state) {
	if s.hasSplit {
		s.namesBack = 3 // the rest of this generation, and then as long as any reply is kept
	}
}

// MayHaveNamesBack reports whether a restore has lately brought back names for which other members have replies.
func (m *Member) MayHaveNamesBack() (may bool, err error) {
	if m.NewestEra() == 0 {
		return false, nil
	}
	var s state
	err = m.view(&cf.Call{}, s.load)
	return s.namesBack > 0, err
}

// takeNames is the other side of a handover.
func (a *applier) takeNames(home *wafl.Inode, op *cf.Handover) error {
	end := cmp.Or(splitOf(home).Frontier, cf.KeyEnd)
	part, err := a.openPart(home, end == op.Split.Start(op.Split.RangeOf(op.Split.Frontier)+1))
	if err != nil {
		return err
	}
	undo := a.span.undoOf(part)
	if !undo.isNew && splitOf(part).Frontier != end {
		return cf.ErrOutdated
	}
	undo.first, undo.end = op.Split.Frontier, end
	for _, e := range op.Entries {
		if err := storeEntry(a.tx, part, entryOf(e.Slot), e.Name); err != nil {
			return err
		}
		if e.Type == cf.Directory {
			countSubdirs(part, 1)
		}
	}
	setSplit(part, op.Split)
	a.changed(part)
	return nil
}

func (a *applier) openPart(home *wafl.Inode, isNew bool) (*wafl.Inode, error) {
	if !isNew {
		return a.editForSpan(idOf(home), true)
	}
	var old wafl.Inode
	switch err := a.tx.Inode(wafl.Foreign+home.Number, &old); {
	case err != nil:
		return nil, err
	case old.Flags&isHeld != 0:
		return nil, cf.ErrHeld
	case old.InUse && old.Uniquifier >= home.Uniquifier:
		return nil, cf.ErrOutdated
	}
	part, err := a.replaceForeign(&old)
	if err != nil {
		return nil, err
	}
	part.Attributes = wafl.Attributes{
		Type: home.Type, Mode: home.Mode, Links: 2, UID: home.UID, GID: home.GID, Epoch: home.Epoch, Uniquifier: home.Uniquifier,
		Atime: home.Atime, Mtime: home.Mtime, Ctime: home.Ctime, Btime: home.Btime, Tree: home.Tree,
	}
	a.span.touch(part).isNew = true
	return part, a.setGuard(part, guardOf(home))
}

// replaceForeign returns an empty inode in place of one that is free, or has the stripes of a file that is gone.
func (a *applier) replaceForeign(old *wafl.Inode) (*wafl.Inode, error) {
	if !old.InUse {
		return a.tx.NewInode(old.Number)
	}
	in, err := a.tx.Edit(old.Number)
	if err != nil {
		return nil, err
	}
	return in, cmp.Or(a.endPending(in), a.tx.Truncate(in, 0))
}
