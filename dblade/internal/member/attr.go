package member

import (
	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

// The flags of an inode.
const (
	hasVerifier = 1 << iota // an exclusive create made it, and nobody has changed it since
	isStriped               // another member has reported stripes of it
	isCutting               // a truncation has not reached all members yet
)

func typeOf(in *wafl.Inode) cf.FileType { return cf.FileType(in.Type) }
func modeOf(in *wafl.Inode) cf.Mode     { return cf.Mode(in.Mode) }
func isDir(in *wafl.Inode) bool         { return typeOf(in) == cf.Directory }

func idOf(in *wafl.Inode) cf.FileID { return cf.FileID{Inode: in.Number, Uniquifier: in.Uniquifier} }

// load reads the inode of a file that still exists.
func load(r *wafl.Reader, id cf.FileID, in *wafl.Inode) error {
	if id.Inode >= wafl.Foreign {
		return cf.ErrStale
	}
	if err := r.Inode(id.Inode, in); err != nil {
		return inFile(id.Inode, err)
	}
	if in.Type == 0 || in.Uniquifier != id.Uniquifier {
		return cf.ErrStale
	}
	sinceRestore(r, in)
	return nil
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
		Size: sizeOf(in), Used: (in.Blocks() + in.Remote) * wafl.BlockSize, Change: in.Change,
		Atime: cf.Time(in.Atime), Mtime: cf.Time(in.Mtime), Ctime: cf.Time(in.Ctime), Btime: cf.Time(in.Btime),
	}
	// Archivers take a file that uses no storage for one big hole.
	if attr.Used == 0 && in.IsInline() {
		attr.Used = wafl.InodeBytes
	}
	attr.Used += in.XattrBlocks() * wafl.BlockSize
}

func stampOf(in *wafl.Inode) cf.Stamp {
	return cf.Stamp{Size: sizeOf(in), Change: in.Change, Mtime: cf.Time(in.Mtime), Ctime: cf.Time(in.Ctime)}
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
