package member

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

// To other members, the restore of a file is a truncation to nothing. If the snapshot has
// stripes of it, the home also names that source until the intent ends, and each member
// takes its stripes from its own image.

// fileRestore is the outcome of the last one. Unlike a reply, it never expires.
type fileRestore struct {
	order, index uint64
	status       cf.Status
}

// RestoreFile logs a restore unless it has been decided, and returns the intents that it has left.
func (m *Member) RestoreFile(command cf.Command, op *cf.RestoreFile) (left []Intent, err error) {
	var s state
	if err = m.view(&cf.Call{}, s.load); err == nil && s.restored.order < op.Order {
		// The job keeps its snapshot, whose deletion may be the only way to make room. So it must not wait for any.
		if err = m.Change(command, new(cf.Outcome)); errors.Is(err, cf.ErrNoSpace) && !op.Full {
			op.Full = true
			err = m.Change(command, new(cf.Outcome))
		}
		if errors.Is(err, cf.ErrNoSpace) {
			// It was not logged, so an earlier attempt may still be.
			err = fmt.Errorf("the aggregate is full: %w", cf.ErrUnavailable)
		}
		err = cmp.Or(m.view(&cf.Call{}, s.load), err)
	}
	if err != nil || s.restored.order != op.Order {
		return nil, err
	}
	if s.restored.status != cf.OK {
		return nil, s.restored.status
	}
	if left, err = m.Intents(s.restored.index); len(left) == 0 || left[0].Index != s.restored.index {
		return nil, err
	}
	return left[:1], err
}

// restoreFile keeps a refusal too, so that a late repeat cannot succeed after its job has failed.
func (a *applier) restoreFile(op *cf.RestoreFile) error {
	var s state
	if err := s.load(&a.tx.Reader); err != nil || op.Order <= s.restored.order {
		return err
	}
	if err := checkEra(&a.tx.Reader, op.Era); err != nil {
		return err
	}
	err := a.replaceFile(op)
	status, refused := errors.AsType[cf.Status](err)
	if err != nil && (!refused || status == cf.ErrUnavailable) {
		return err
	}
	if refused {
		a.tx.Undo()
	}
	s.restored = fileRestore{op.Order, a.index, status}
	return s.store(a.tx)
}

// findPath leaves in dir the directory of a path, and returns the last name.
func (k *nameKey) findPath(r *wafl.Reader, path []byte, dir *wafl.Inode) (e entry, name []byte, err error) {
	e = entry{file: cf.Root, kind: cf.Directory}
	for name = range bytes.SplitSeq(bytes.TrimPrefix(path, []byte("/")), []byte("/")) {
		if !e.exists() {
			return e, nil, cf.ErrNotFound
		}
		if len(name) == 0 || isDots(name) {
			return e, nil, cf.ErrInvalid
		}
		if err = load(r, e.file, dir); err == nil {
			err = checkSearch(&cf.Credentials{}, dir, name)
		}
		if err == nil {
			e, err = k.find(r, dir, name)
		}
		if err != nil {
			break
		}
	}
	return e, name, err
}

func (a *applier) replaceFile(op *cf.RestoreFile) error {
	if op.Full {
		return cf.ErrNoSpace
	}
	var from, dir, old wafl.Inode
	image, err := a.imageOf(op.Source.Snapshot)
	if err == nil {
		err = a.tx.InodeOf(image, op.Source.File.Inode, &from)
	}
	if err != nil || from.Type == 0 || idOf(&from) != op.Source.File {
		return cmp.Or(err, error(cf.ErrStale))
	}
	e, name, err := a.names.findPath(&a.tx.Reader, op.Path, &dir)
	if err == nil && e.exists() {
		err = load(&a.tx.Reader, e.file, &old)
	}
	if err != nil || isDir(&from) || isDir(&old) {
		return cmp.Or(err, error(cf.ErrIsDir))
	}
	_, before := a.tx.Usage()
	var in *wafl.Inode
	if e.file == op.Source.File {
		in, err = a.edit(e.file)
	} else {
		in, err = a.newFileLike(&from, op, idOf(&dir), e, name)
	}
	if err == nil {
		err = a.takeOver(in, &from, op.Source)
	}
	// The limit is what the other members leave, and they are about to change too.
	if e.file != op.Source.File && old.Links > 1 {
		old.Remote = 0
	}
	_, after := a.tx.Usage()
	after, freed := after+from.Remote*wafl.BlockSize, old.Remote*wafl.BlockSize
	if err == nil && after > before+freed && after-freed > a.command.Limit {
		return cf.ErrTooBig
	}
	return err
}

// newFileLike makes a name stand for a new inode whose stripes lie where those of another do.
func (a *applier) newFileLike(from *wafl.Inode, op *cf.RestoreFile, parent cf.FileID, e entry, name []byte) (*wafl.Inode, error) {
	stride := uint64(1)
	if from.Flags&isStriped != 0 {
		stride = max(op.Stride, 1)
	}
	number, err := freeInodeLike(&a.tx.Reader, op.Share, from.Number, stride)
	if err != nil {
		return nil, err
	}
	dir, err := a.edit(parent)
	if err != nil {
		return nil, err
	}
	in, err := a.tx.NewInode(number)
	if err == nil && e.exists() {
		err = a.unlink(dir, e, false, cf.Fate{})
	}
	if err != nil {
		return nil, err
	}
	in.Attributes = wafl.Attributes{
		Type: from.Type, Links: 1, Major: from.Major, Minor: from.Minor, Epoch: from.Epoch, Uniquifier: a.index, Btime: int64(a.command.Time),
	}
	a.modified(dir)
	return in, putEntry(a.tx, dir, e, name, in)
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
