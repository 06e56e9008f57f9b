package member

import (
	"cmp"
	"errors"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

// The restore of a file is a span that the source's home leads: see package spans. To members with
// stripes it is a truncation to nothing. If the snapshot has stripes of the file, the home also
// names that source until the intent ends, and each member takes its stripes from its own image.

// fileRestore is the outcome of the last one. Unlike a reply, it never expires.
type fileRestore struct {
	order, index uint64
	status       cf.Status
}

// RestoredFile reports whether a restore has been decided, and returns its refusal or the intents that it has left.
func (m *Member) RestoredFile(order uint64) (decided bool, left []Intent, err error) {
	var s state
	if err = m.view(&cf.Call{}, s.load); err != nil || s.restored.order != order {
		return s.restored.order > order, nil, err
	}
	if s.restored.status != cf.OK {
		return true, nil, s.restored.status
	}
	if left, err = m.Intents(s.restored.index); len(left) == 0 || left[0].Index != s.restored.index {
		return true, nil, err
	}
	return true, left[:1], err
}

func restoresFile(change cf.Change) bool {
	if span, ok := change.(*cf.Span); ok {
		change = span.Change
	}
	_, restores := change.(*cf.RestoreFile)
	return restores
}

// prefetchRestore spares the log a restore that has to wait for the file's last truncation.
func (m *Member) prefetchRestore(r *wafl.Reader, span *cf.Span) error {
	op, restores := span.Change.(*cf.RestoreFile)
	if !restores || span.ID.Lead != m.ID() {
		return nil
	}
	var in wafl.Inode
	if err := load(r, op.Target, &in); err != nil || in.Flags&isCutting == 0 {
		return err
	}
	return cf.ErrUnavailable
}

func (a *applier) restoreFile(op *cf.RestoreFile) error {
	if a.span != nil && !a.leads() {
		return a.nameTarget(op)
	}
	var s state
	if err := cmp.Or(s.load(&a.tx.Reader), checkEra(&a.tx.Reader, op.Era)); err != nil {
		return err
	}
	switch {
	case op.Order <= s.restored.order:
		return cf.ErrOutdated
	case op.Refusal != cf.OK: // it is kept too, so that a late attempt cannot succeed after its job has failed
	case a.span == nil:
		return a.reserveTarget(op)
	default:
		if err := a.replaceFile(op); err != nil {
			return err
		}
	}
	s.restored = fileRestore{op.Order, a.index, op.Refusal}
	return s.store(a.tx)
}

func (a *applier) loadSource(source cf.Source, from *wafl.Inode) error {
	image, err := a.imageOf(source.Snapshot)
	if err == nil {
		err = a.tx.InodeOf(image, source.File.Inode, from)
	}
	if err == nil && (from.Type == 0 || isDir(from) || idOf(from) != source.File) {
		return cf.ErrStale
	}
	return err
}

// reserveTarget makes an empty inode whose stripes lie where those of the source do. It is
// an orphan, so that it is freed unless a span takes it soon.
func (a *applier) reserveTarget(op *cf.RestoreFile) error {
	var from wafl.Inode
	if err := a.loadSource(op.Source, &from); err != nil {
		return err
	}
	stride := uint64(1)
	if from.Flags&isStriped != 0 {
		stride = max(op.Stride, 1)
	}
	number, err := freeInodeLike(&a.tx.Reader, op.Share, from.Number, stride)
	if err != nil {
		return err
	}
	in, err := a.tx.NewInode(number)
	if err != nil {
		return err
	}
	in.Attributes = wafl.Attributes{Type: uint8(cf.Regular), Epoch: from.Epoch, Uniquifier: a.index, Btime: int64(a.command.Time)}
	attrOf(in, &a.reply.Outcome.File.After)
	return a.orphan(in)
}

// nameTarget is the part of the span that all its members carry out.
func (a *applier) nameTarget(op *cf.RestoreFile) error {
	in, err := a.edit(op.Target)
	if err != nil {
		return err
	}
	dir, e, err := a.editDir(op.Dir, op.Name)
	if err != nil || e.file == op.Target {
		return err
	}
	if e.exists() {
		if victim, err := a.span.file(e.file); err == nil && a.keeps(victim, a.span.Fate) {
			report(victim, cf.Stamp{}, &a.reply.Outcome.File) // only its home knows that it may be open
		}
		if err := a.unlink(dir, e, false, a.span.Fate); err != nil {
			return err
		}
	}
	in.Type, in.Links, in.Tree = uint8(op.Type), 1, dir.Tree
	a.modifiedDir(dir, stampOf(dir), &a.reply.Outcome.Dir)
	return a.putEntry(dir, e, op.Name, in)
}

func (a *applier) replaceFile(op *cf.RestoreFile) error {
	var from wafl.Inode
	in, err := a.edit(op.Target)
	if err = cmp.Or(err, a.loadSource(op.Source, &from)); err != nil {
		return err
	}
	var reserved uint64
	if op.Target != op.Source.File {
		if err := a.unlistOrphan(in); err != nil {
			return err
		}
		in.Major, in.Minor, reserved = from.Major, from.Minor, wafl.InodeBytes
	}
	_, before := a.tx.Usage()
	freed := a.freedElsewhere(op.Target)
	if err := a.nameTarget(op); err != nil {
		return err
	}
	if err := a.takeOver(in, &from, op.Source); err != nil {
		return err
	}
	if a.reply.Outcome.File.After.Valid() { // the file that had the name stays, as an orphan
		freed = 0
	}
	// The limit is what the other members leave, and they are about to change too.
	_, after := a.tx.Usage()
	if after += from.Remote * wafl.BlockSize; after+reserved > before+freed && after-min(after, freed) > a.command.Limit {
		return cf.ErrTooBig
	}
	return nil
}

// freedElsewhere returns the bytes that other members have of the contents which a restore replaces.
func (a *applier) freedElsewhere(target cf.FileID) uint64 {
	for i, in := range a.span.inodes {
		switch old := &a.span.Facts[i].Attr; {
		case old.ID != a.span.Name.File || old.ID != target && in.Links > 1:
		case in.InUse:
			return in.Remote * wafl.BlockSize
		default:
			return old.Used + wafl.InodeBytes
		}
	}
	return 0
}

// freeInodeLike returns a free number of a share that is a multiple of stride away from
// another. It doubles its step and then halves it, so it ends next to a number in use.
func freeInodeLike(r *wafl.Reader, share cf.Share, like, stride uint64) (number uint64, err error) {
	isFree := func(rank uint64) bool {
		for ; ; rank++ {
			if number = (rank/cf.InodeChunk*max(share.Turns, 1)+share.Turn)*cf.InodeChunk + rank%cf.InodeChunk; number%stride == like%stride {
				break
			}
		}
		var in wafl.Inode
		err = cmp.Or(err, r.Inode(number, &in))
		return err != nil || !in.InUse
	}
	first, err := firstFreeInode(r, share)
	if err != nil || isFree(share.Below(first)) {
		return number, err
	}
	used, step := share.Below(first), uint64(1)
	for ; !isFree(used + step); step *= 2 {
		used += step
	}
	for step /= 2; step > 0; step /= 2 {
		if !isFree(used + step) {
			used += step
		}
	}
	isFree(used + 1)
	return number, err
}

// takeOver gives a file the data and attributes of one in a snapshot. Its accounts follow as the members report.
func (a *applier) takeOver(in, from *wafl.Inode, source cf.Source) error {
	if in.Flags&isCutting != 0 {
		return cf.ErrUnavailable
	}
	a.changed(in)
	in.Mode, in.UID, in.GID, in.Atime, in.Mtime, in.Modified = from.Mode, from.UID, from.GID, from.Atime, from.Mtime, from.Modified
	in.Flags, in.Anchor, in.AnchorEpoch = in.Flags&^hasVerifier|from.Flags&isStriped, from.Anchor, from.AnchorEpoch
	in.Generation, in.Cut = max(in.Generation+1, 1), 0 // a member without stripes is in generation zero
	in.XattrsModified = from.XattrsModified
	if err := a.tx.CloneXattrs(in, from); err != nil {
		return err
	}
	if err := a.tx.CloneData(in, from); err != nil || in.Flags&isStriped == 0 {
		return err
	}
	if in.Flags |= isCutting; from.Flags&isStriped != 0 {
		in.Restoring = wafl.Origin{Snapshot: uint64(source.Snapshot), Inode: source.File.Inode, Uniquifier: source.File.Uniquifier}
	}
	return a.intend(in)
}

func sourceOf(in *wafl.Inode) cf.Source {
	from := &in.Restoring
	return cf.Source{Snapshot: cf.SnapshotID(from.Snapshot), File: cf.FileID{Inode: from.Inode, Uniquifier: from.Uniquifier}}
}

// shareStripes replaces the member's stripes of a file with those that it has of a source, if any.
func (a *applier) shareStripes(in *wafl.Inode, source cf.Source) error {
	setWrites(in, cf.Writes{}) // none of them is left to move the file's mtime
	if source.Snapshot == cf.Staged {
		_, err := a.takeStage(in, source.File)
		return err
	}
	image, err := a.imageOf(source.Snapshot)
	if errors.Is(err, cf.ErrStale) {
		return cf.ErrUnavailable // the restore has ended since the home answered
	}
	var from wafl.Inode
	if err == nil {
		err = a.tx.InodeOf(image, wafl.Foreign+source.File.Inode, &from)
	}
	if err != nil {
		return err
	}
	if !from.InUse || from.Uniquifier != source.File.Uniquifier {
		return a.tx.Truncate(in, 0)
	}
	return a.tx.CloneData(in, &from)
}
