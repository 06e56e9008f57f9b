package wafl

import (
	"fmt"

	"github.com/sheafnas/sheaf/dblade/internal/cache"
)

// Foreign is added to the number of an inode that holds stripes of another
// member's file. Such inodes take space, and do not count as files.
const Foreign = 1 << 62

// Private is added to the number of an inode that holds a volume's own records.
// Such inodes are in no snapshot, and do not count as usage.
const Private = 1 << 63

// An inode on disk. A free one is all zeros.
const (
	inodeVersion   = 1
	inodeSize      = 512
	inodesPerBlock = BlockSize / inodeSize
	// InodeBytes is what an inode adds to a volume's usage.
	InodeBytes = inodeSize

	atInodeType          = 1
	atInodeFlags         = 2
	atInodeMode          = 4
	atInodeLinks         = 8
	atInodeUID           = 12
	atInodeGID           = 16
	atInodeMajor         = 20
	atInodeMinor         = 24
	atInodeEpoch         = 28
	atInodeUniquifier    = 32
	atInodeSize          = 40
	atInodeChange        = 48
	atInodeAtime         = 56
	atInodeMtime         = 64
	atInodeCtime         = 72
	atInodeBtime         = 80
	atInodeParent        = 88
	atInodeVerifier      = 96
	atInodeGeneration    = 104
	atInodeTree          = 108
	atInodeProtectedHash = 112
	atInodeProtectedSide = 120 // the 7 bytes after it are free
	atInodeData          = 128
	atInodeXattrs        = 160 // a tree for extended attributes
	atInodeInline        = 192
	inlineSize           = 192
	atInodeCut           = 384
	atInodeRemote        = 392
	atInodeSource        = 400 // a snapshot and an inode: see source
	atInodeEntry         = 416
	atInodeModified      = 424
	atInodeRestoring     = 432

	atInodeXattrsModified = 456
	atInodeSmallUsed      = 464
	atInodeSpare          = 465 // the first bytes of small extended attributes
	spareSize             = 35

	atInodeAnchorEpoch = 500
	atInodeAnchor      = 504
)

// Attributes are what the engine stores for its caller, and never looks at.
type Attributes struct {
	Type                       uint8
	Flags, Mode                uint16
	Links, UID, GID            uint32
	Major, Minor, Epoch        uint32
	Uniquifier, Change         uint64
	Atime, Mtime, Ctime, Btime int64
	Parent, Verifier           uint64
	Generation                 uint32
	Cut, Remote                uint64
	Entry, Modified            uint64
	XattrsModified             uint64
	Restoring                  Origin
	Anchor                     uint64
	AnchorEpoch, Tree          uint32
	Protection                 Protection
}

// Origin is a file that another is being restored from, or zero.
type Origin struct{ Snapshot, Inode, Uniquifier uint64 }

// Inode is a copy of an inode. Its data is either bytes or a table.
type Inode struct {
	Attributes
	Number uint64
	InUse  bool
	// Protected is empty until LoadProtected.
	Protected string

	size uint64
	data pointer
	// inline is the start of the file while data is a hole, and otherwise zeros.
	inline [inlineSize]byte
	small  smallXattrs
	xattrs pointer
	// firstLeaf is xattrLeaves in an inode that stands for another's second tree.
	firstLeaf uint64
	// clonedFrom is where CloneData last took the data, and snapshot is the one that this inode was read in.
	clonedFrom source
	snapshot   uint64

	// Where an edited inode goes back to, and the blocks that its volume has counted for it.
	home    *cache.Block
	counted uint64
}

// source is a file of the same volume, live or in a snapshot, or zero.
type source struct{ snapshot, inode uint64 }

func loadSource(b []byte) source { return source{le.Uint64(b), le.Uint64(b[8:])} }

// Size returns the length of a file of bytes.
func (in *Inode) Size() uint64 { return in.size }

// Blocks returns the number of blocks that hold the data.
func (in *Inode) Blocks() uint64 { return in.data.count }

// IsInline reports whether the inode itself holds some data.
func (in *Inode) IsInline() bool { return in.inline != [inlineSize]byte{} }

func inodeOffset(number uint64) int { return int(number%inodesPerBlock) * inodeSize }

// inodeFile returns the tree that holds an inode, and its number there.
func (r *Reader) inodeFile(number uint64) (*pointer, uint64) {
	switch {
	case number >= Private:
		return &r.root.private, number - Private
	case number >= Foreign:
		return &r.root.foreign, number - Foreign
	default:
		return &r.root.inodes, number
	}
}

// Inode reads an inode into in. A free one is no error.
func (r *Reader) Inode(number uint64, in *Inode) error {
	r.footprint |= FootprintOf(number)
	file, record := r.inodeFile(number)
	b, err := r.leaf(file, record/inodesPerBlock)
	if b == nil {
		*in = Inode{Number: number}
		return err
	}
	err = in.decode(number, b.Data[inodeOffset(number):])
	in.snapshot = r.key.Snapshot
	r.release(b)
	return err
}

// EachInode visits the inodes in use: its own, then foreign, then private ones.
func (r *Reader) EachInode(visit func(*Inode) error) error {
	var in Inode
	for _, base := range firstInodes {
		file, _ := r.inodeFile(base)
		err := r.eachBlock(file, 0, func(index uint64, data *block) error {
			for i := range uint64(inodesPerBlock) {
				if err := in.decode(base+index*inodesPerBlock+i, data[i*inodeSize:]); err != nil {
					return err
				}
				if !in.InUse {
					continue
				}
				if err := visit(&in); err != nil {
					return err
				}
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// Edit returns an inode that is in use, for changing until the transaction ends.
func (tx *Tx) Edit(number uint64) (*Inode, error) {
	for _, in := range tx.inodes {
		if in.Number == number && in.InUse {
			return in, nil
		}
	}
	return tx.openInode(number, false)
}

// NewInode is Edit for an inode that is free.
func (tx *Tx) NewInode(number uint64) (*Inode, error) { return tx.openInode(number, true) }

func (tx *Tx) openInode(number uint64, isNew bool) (*Inode, error) {
	file, record := tx.inodeFile(number)
	added := 0
	if isNew {
		added = 1
	}
	b, at, err := tx.ownRecord(file, kindInodes, inodeSize, record, added)
	if err != nil {
		return nil, err
	}
	n := len(tx.inodes)
	if n < cap(tx.inodes) && tx.inodes[:n+1][n] != nil {
		tx.inodes = tx.inodes[:n+1]
	} else {
		tx.inodes = append(tx.inodes, new(Inode))
	}
	in := tx.inodes[n]
	if err := in.decode(number, b.Data[at:]); err != nil {
		return nil, err
	}
	if tx.keepsOriginals {
		tx.originals = append(tx.originals[:n], *in)
	}
	if in.InUse == isNew {
		panic(fmt.Sprintf("inode %d: in use is %t", number, in.InUse))
	}
	if isNew {
		*in = Inode{Number: number, InUse: true, data: hole(0, tx.birth), xattrs: hole(0, tx.birth)}
		tx.overwrite(b, at, 1)[0] = inodeVersion
	}
	in.home, in.counted = b, in.data.count+in.xattrs.count
	return in, nil
}

// FreeInode deletes an inode from Edit. Its blocks are freed in the background.
func (tx *Tx) FreeInode(in *Inode) error {
	for _, tree := range []pointer{in.data, in.xattrs} {
		if err := tx.discard(tree); err != nil {
			return err
		}
	}
	in.InUse, in.data, in.xattrs = false, pointer{}, pointer{}
	tx.count(in)
	file, record := tx.inodeFile(in.Number)
	return tx.freeRecord(file, kindInodes, inodeSize, record)
}

// Usage is Reader.Usage with the edited inodes counted.
func (tx *Tx) Usage() (inodes, bytes uint64) {
	for _, in := range tx.inodes {
		tx.count(in)
	}
	return tx.Reader.Usage()
}

func (tx *Tx) count(in *Inode) {
	blocks := in.data.count + in.xattrs.count
	if in.Number < Private {
		tx.root.blocks += blocks - in.counted
	}
	in.counted = blocks
}

// closeInodes stores the edited inodes.
func (tx *Tx) closeInodes() {
	for _, in := range tx.inodes {
		if tx.show(in); in.InUse {
			tx.count(in)
			in.encode(tx.overwrite(in.home, inodeOffset(in.Number), inodeSize))
		}
	}
	tx.inodes = tx.inodes[:0]
}

func (in *Inode) decode(number uint64, b []byte) error {
	_ = b[inodeSize-1]
	if b[0] > inodeVersion {
		return versionError(fmt.Sprintf("inode %d", number), uint64(b[0]), inodeVersion)
	}
	in.Number, in.InUse, in.Protected = number, b[0] != 0, ""
	in.Attributes = Attributes{
		Type: b[atInodeType], Flags: le.Uint16(b[atInodeFlags:]), Mode: le.Uint16(b[atInodeMode:]),
		Links: le.Uint32(b[atInodeLinks:]), UID: le.Uint32(b[atInodeUID:]), GID: le.Uint32(b[atInodeGID:]),
		Major: le.Uint32(b[atInodeMajor:]), Minor: le.Uint32(b[atInodeMinor:]), Epoch: le.Uint32(b[atInodeEpoch:]),
		Uniquifier: le.Uint64(b[atInodeUniquifier:]), Change: le.Uint64(b[atInodeChange:]),
		Atime: int64(le.Uint64(b[atInodeAtime:])), Mtime: int64(le.Uint64(b[atInodeMtime:])),
		Ctime: int64(le.Uint64(b[atInodeCtime:])), Btime: int64(le.Uint64(b[atInodeBtime:])),
		Parent: le.Uint64(b[atInodeParent:]), Verifier: le.Uint64(b[atInodeVerifier:]),
		Generation: le.Uint32(b[atInodeGeneration:]), Cut: le.Uint64(b[atInodeCut:]), Remote: le.Uint64(b[atInodeRemote:]),
		Entry: le.Uint64(b[atInodeEntry:]), Modified: le.Uint64(b[atInodeModified:]), XattrsModified: le.Uint64(b[atInodeXattrsModified:]),
		Anchor: le.Uint64(b[atInodeAnchor:]), AnchorEpoch: le.Uint32(b[atInodeAnchorEpoch:]),
		Tree: le.Uint32(b[atInodeTree:]), Protection: Protection{le.Uint64(b[atInodeProtectedHash:]), b[atInodeProtectedSide]},
		Restoring: Origin{le.Uint64(b[atInodeRestoring:]), le.Uint64(b[atInodeRestoring+8:]), le.Uint64(b[atInodeRestoring+16:])},
	}
	in.size, in.data = le.Uint64(b[atInodeSize:]), loadPointer(b[atInodeData:])
	in.clonedFrom, in.snapshot = loadSource(b[atInodeSource:]), 0
	// One assignment of these would copy the arrays twice, and every request decodes an inode.
	in.xattrs = loadPointer(b[atInodeXattrs:])
	in.small = smallXattrs{}
	in.small.used = b[atInodeSmallUsed]
	copy(in.inline[:], b[atInodeInline:])
	if copy(in.small.bytes[:spareSize], b[atInodeSpare:]); in.small.borrowsInline() {
		copy(in.small.bytes[spareSize:], in.inline[:])
		clear(in.inline[:])
	}
	return nil
}

func (in *Inode) encode(b []byte) {
	b[0], b[atInodeType] = inodeVersion, in.Type
	le.PutUint16(b[atInodeFlags:], in.Flags)
	le.PutUint16(b[atInodeMode:], in.Mode)
	le.PutUint32(b[atInodeLinks:], in.Links)
	le.PutUint32(b[atInodeUID:], in.UID)
	le.PutUint32(b[atInodeGID:], in.GID)
	le.PutUint32(b[atInodeMajor:], in.Major)
	le.PutUint32(b[atInodeMinor:], in.Minor)
	le.PutUint32(b[atInodeEpoch:], in.Epoch)
	le.PutUint64(b[atInodeUniquifier:], in.Uniquifier)
	le.PutUint64(b[atInodeSize:], in.size)
	le.PutUint64(b[atInodeChange:], in.Change)
	le.PutUint64(b[atInodeAtime:], uint64(in.Atime))
	le.PutUint64(b[atInodeMtime:], uint64(in.Mtime))
	le.PutUint64(b[atInodeCtime:], uint64(in.Ctime))
	le.PutUint64(b[atInodeBtime:], uint64(in.Btime))
	le.PutUint64(b[atInodeParent:], in.Parent)
	le.PutUint64(b[atInodeVerifier:], in.Verifier)
	le.PutUint32(b[atInodeGeneration:], in.Generation)
	le.PutUint32(b[atInodeTree:], in.Tree)
	le.PutUint64(b[atInodeProtectedHash:], in.Protection.Hash)
	b[atInodeProtectedSide] = in.Protection.Side
	le.PutUint64(b[atInodeCut:], in.Cut)
	le.PutUint64(b[atInodeAnchor:], in.Anchor)
	le.PutUint32(b[atInodeAnchorEpoch:], in.AnchorEpoch)
	le.PutUint64(b[atInodeRemote:], in.Remote)
	le.PutUint64(b[atInodeEntry:], in.Entry)
	le.PutUint64(b[atInodeModified:], in.Modified)
	le.PutUint64(b[atInodeRestoring:], in.Restoring.Snapshot)
	le.PutUint64(b[atInodeRestoring+8:], in.Restoring.Inode)
	le.PutUint64(b[atInodeRestoring+16:], in.Restoring.Uniquifier)
	le.PutUint64(b[atInodeSource:], in.clonedFrom.snapshot)
	le.PutUint64(b[atInodeSource+8:], in.clonedFrom.inode)
	in.data.store(b[atInodeData:])
	in.xattrs.store(b[atInodeXattrs:])
	le.PutUint64(b[atInodeXattrsModified:], in.XattrsModified)
	b[atInodeSmallUsed] = in.small.used
	copy(b[atInodeSpare:], in.small.bytes[:spareSize])
	switch {
	case !in.small.borrowsInline():
		copy(b[atInodeInline:], in.inline[:])
	case in.IsInline():
		panic(fmt.Sprintf("inode %d: data and extended attributes are in one place", in.Number))
	default:
		copy(b[atInodeInline:], in.small.bytes[spareSize:])
	}
}
