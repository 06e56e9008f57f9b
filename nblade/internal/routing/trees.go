package routing

import (
	"math/bits"

	"github.com/sheafnas/sheaf/cf"
)

// A volume shows three kinds of tree: the live one, each snapshot, and between them
// the list, which is the `.snapshot` of every live directory.
//
//	/a                   live
//	/a/.snapshot         list:      the id of a
//	/a/.snapshot/s1      snapshot:  the id of a; it is the top
//	/a/.snapshot/s1/b    snapshot:  the id of b, below the top a
//
// /.snapshot/s1/a/b has another top, and so another handle. Clients allow a directory
// one parent, and would move it from one path to the other under those who stand in it.

const (
	// listName is in no directory, so no snapshot has it either.
	listName = ".snapshot"

	liveTree cf.SnapshotID = 0
	listTree               = cf.MaxSnapshotID + 1
)

func (f File) isLive() bool { return f.tree == liveTree }
func (f File) isList() bool { return f.tree == listTree }
func (f File) isTop() bool  { return f.top != 0 && f.top == f.id.Inode }

// in returns a directory's counterpart in another tree, where it is entered.
func (f File) in(tree cf.SnapshotID) File {
	if f.tree, f.top = tree, 0; !f.isLive() && !f.isList() {
		f.top = f.id.Inode
	}
	return f
}

// Sibling returns the file of the same tree that has these attributes.
func (f File) Sibling(attr *cf.Attr) File {
	if f.id, f.epoch = attr.ID, attr.Epoch; attr.Type != cf.Directory {
		f.top = 0 // other files may have many parents, and one handle lets a client cache them once
	}
	return f
}

// Listed returns the file of an entry that ReadDir gave for this directory.
func (f File) Listed(entry *cf.Entry) File {
	switch {
	case f.isList() && entry.Cookie > dotDotCookie:
		return f.in(cf.SnapshotID(entry.Cookie - dotDotCookie))
	case f.isList() && entry.Cookie == dotDotCookie:
		return f.in(liveTree)
	case f.isTop() && entry.Cookie == dotDotCookie:
		return f.in(listTree)
	default:
		return f.Sibling(&entry.Attr)
	}
}

// Number returns what clients take for the inode number of a file in the same tree.
// The inode's bits grow from the bottom and the tree's from the top, so numbers differ
// as long as both fit in 64 bits together, or in 32 on a client that folds the halves.
func (f File) Number(id cf.FileID) uint64 {
	if f.isLive() {
		return id.Inode
	}
	return id.Inode ^ bits.Reverse64(uint64(f.tree))
}
