package member

import (
	"errors"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

// The flags of an inode.
const (
	hasVerifier = 1 << iota // an exclusive create made it, and nobody has changed it since
	isStriped               // another member has reported stripes of it
	isCutting               // a truncation has not reached all members yet
	isHeld                  // by a span: see undo.go
)

func typeOf(in *wafl.Inode) cf.FileType { return cf.FileType(in.Type) }
func modeOf(in *wafl.Inode) cf.Mode     { return cf.Mode(in.Mode) }
func isDir(in *wafl.Inode) bool         { return typeOf(in) == cf.Directory }

func idOf(in *wafl.Inode) cf.FileID {
	return cf.FileID{Inode: in.Number &^ wafl.Foreign, Uniquifier: in.Uniquifier}
}

// load reads the inode of a file that still exists.
func load(r *wafl.Reader, id cf.FileID, in *wafl.Inode) error {
	if err := loadUnguarded(r, id, in); err != nil {
		return err
	}
	return loadGuard(r, in)
}

func loadUnguarded(r *wafl.Reader, id cf.FileID, in *wafl.Inode) error {
	if id.Inode >= wafl.Foreign {
		return cf.ErrStale
	}
	if err := r.Inode(id.Inode, in); err != nil {
		return inFile(id.Inode, err)
	}
	if in.Type == 0 || in.Uniquifier != id.Uniquifier {
		return cf.ErrStale
	}
	return loaded(r, in)
}

func loaded(r *wafl.Reader, in *wafl.Inode) error {
	if sinceRestore(r, in); in.Flags&isHeld != 0 {
		return cf.ErrHeld
	}
	return nil
}

// spansIfAbsent is the error of loading a file that may have another home.
func spansIfAbsent(err error) error {
	if err != nil && errors.Is(err, cf.ErrStale) {
		return cf.ErrSpans
	}
	return err
}

func changeOf(in *wafl.Inode) uint64 {
	if isDir(in) {
		return uint64(*eraOfDir(in))<<cf.EraShift + in.Change
	}
	return in.Change
}

func loadDir(r *wafl.Reader, id cf.FileID, in *wafl.Inode) error {
	if err := load(r, id, in); err != nil {
		return err
	}
	if !isDir(in) {
		return cf.ErrNotDir
	}
	return nil
}

func sizeOf(in *wafl.Inode) uint64 {
	if isDir(in) {
		return max(in.Blocks(), 1) * wafl.BlockSize
	}
	return in.Size()
}

func attrOf(in *wafl.Inode, attr *cf.Attr) {
	*attr = cf.Attr{
		ID: idOf(in), Type: typeOf(in), Mode: modeOf(in), Links: in.Links, UID: in.UID, GID: in.GID,
		Epoch: in.Epoch, Layout: layoutOf(in), Device: cf.Device{Major: in.Major, Minor: in.Minor},
		Size: sizeOf(in), Used: usedBy(in), Change: changeOf(in),
		Atime: cf.Time(in.Atime), Mtime: cf.Time(in.Mtime), Ctime: cf.Time(in.Ctime), Btime: cf.Time(in.Btime),
		Tree: cf.TreeID(in.Tree), Guard: guardIDOf(in),
	}
	if isDir(in) {
		attr.Device = cf.Device{}
	}
	if isSplit(in) {
		attr.Split, attr.Changes, attr.Nestings = splitOf(in), *changesOf(in), *nestingsOf(in)
	}
}

func usedBy(in *wafl.Inode) uint64 {
	used := (in.Blocks() + in.Remote) * wafl.BlockSize
	// Archivers take a file that uses no storage for one big hole.
	if used == 0 && in.IsInline() {
		used = wafl.InodeBytes
	}
	return used + in.XattrBlocks()*wafl.BlockSize
}

func stampOf(in *wafl.Inode) cf.Stamp {
	return cf.Stamp{Size: sizeOf(in), Change: changeOf(in), Mtime: cf.Time(in.Mtime), Ctime: cf.Time(in.Ctime)}
}

// checkRegular refuses to treat anything else as a file of bytes.
func checkRegular(in *wafl.Inode) error {
	switch typeOf(in) {
	case cf.Regular:
		return nil
	case cf.Directory:
		return cf.ErrIsDir
	default:
		return cf.ErrInvalid
	}
}
