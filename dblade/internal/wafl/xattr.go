package wafl

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"
)

// An extended attribute has a slot, a number that it keeps for as long as it exists. It is
// a record in the inode if that had room when it was set. Otherwise it is in the inode's second
// tree, a table: its size and name under the slot, and its value in pieces under higher keys.
//
// The records start in the inode's spare bytes, and may go on in the place of inline
// data while there is none. The file's first bytes then go to a block.
const (
	atRecordName  = 2 // its length, after the slot
	atRecordValue = 3
	recordHeader  = 4

	atEntryName = 4 // after the size of the value

	maxSlot   = 1<<16 - 1
	maxPieces = 1 << 8
	maxName   = 255

	// xattrLeaves is added to the index of a leaf in the second tree, wherever a leaf is named.
	xattrLeaves = 1 << 63
)

// smallXattrs is the records in an inode.
type smallXattrs struct {
	used  uint8
	bytes [spareSize + inlineSize]byte
}

func (s *smallXattrs) borrowsInline() bool { return s.used > spareSize }

// Xattr describes an extended attribute.
type Xattr struct {
	Slot uint16 // never zero
	Name []byte
	Size int // of the value

	inInode bool
	at      int // of its record
}

func (x *Xattr) recordEnd() int { return x.at + recordHeader + len(x.Name) + x.Size }

func (x *Xattr) pieces() (first, end uint64) {
	first = (maxSlot + uint64(x.Slot)) * maxPieces
	return first, first + uint64((x.Size+MaxValue-1)/MaxValue)
}

// XattrBlocks returns the number of blocks that hold extended attributes.
func (in *Inode) XattrBlocks() uint64 { return in.xattrs.count }

// xattrTable returns an inode whose data is the second tree.
func (in *Inode) xattrTable() *Inode {
	return &Inode{Number: in.Number, data: in.xattrs, firstLeaf: xattrLeaves}
}

// treeOf returns the tree that has a named leaf, and its index there.
func (in *Inode) treeOf(leaf uint64) (*pointer, uint64) {
	if leaf >= xattrLeaves {
		return &in.xattrs, leaf - xattrLeaves
	}
	return &in.data, leaf
}

var errBadXattr = errors.New("an extended attribute is malformed")

// Xattrs lists an inode's extended attributes in the order of their slots.
func (r *Reader) Xattrs(in *Inode) ([]Xattr, error) {
	all, err := r.allXattrs(in)
	return slices.DeleteFunc(all, isProtected), err
}

func (r *Reader) allXattrs(in *Inode) (all []Xattr, err error) {
	if int(in.small.used) > len(in.small.bytes) {
		return nil, errBadXattr
	}
	names := bytes.Clone(in.small.bytes[:in.small.used])
	for at := 0; at < len(names); at = all[len(all)-1].recordEnd() {
		record := names[at:]
		if len(record) < recordHeader || len(record) < recordHeader+int(record[atRecordName])+int(record[atRecordValue]) {
			return nil, errBadXattr
		}
		name := record[recordHeader:][:record[atRecordName]]
		all = append(all, Xattr{Slot: le.Uint16(record), Name: name, Size: int(record[atRecordValue]), inInode: true, at: at})
	}
	var malformed error
	err = r.Scan(in.xattrTable(), 0, maxSlot, func(slot uint64, entry []byte) bool {
		if len(entry) < atEntryName {
			malformed = errBadXattr
			return false
		}
		start := len(names)
		names = append(names, entry[atEntryName:]...) // if it moves, earlier names keep their old array
		all = append(all, Xattr{Slot: uint16(slot), Name: names[start:], Size: int(le.Uint32(entry))})
		return true
	})
	slices.SortFunc(all, func(a, b Xattr) int { return cmp.Compare(a.Slot, b.Slot) })
	return all, cmp.Or(err, malformed)
}

// AppendXattr adds to buf the value of an attribute that Xattrs has just listed.
func (r *Reader) AppendXattr(buf []byte, in *Inode, x *Xattr) ([]byte, error) {
	if x.inInode {
		return append(buf, in.small.bytes[x.recordEnd()-x.Size:x.recordEnd()]...), nil
	}
	start := len(buf)
	first, _ := x.pieces()
	err := r.Scan(in.xattrTable(), first, first+maxPieces-1, func(_ uint64, piece []byte) bool {
		buf = append(buf, piece...)
		return true
	})
	if err == nil && len(buf)-start != x.Size {
		err = fmt.Errorf("extended attribute %q has %d bytes, and should have %d", x.Name, len(buf)-start, x.Size)
	}
	return buf, err
}

// AddXattr stores an attribute in a free slot of an inode from Edit.
func (tx *Tx) AddXattr(in *Inode, slot uint16, name, value []byte) error {
	if slot == 0 || len(name) > maxName || len(value) > maxPieces*MaxValue {
		return errBadXattr
	}
	x, room := Xattr{Slot: slot, Name: name, Size: len(value), at: int(in.small.used)}, len(in.small.bytes)
	if in.IsInline() {
		room = spareSize
	}
	if x.recordEnd() <= room {
		record := append(le.AppendUint16(in.small.bytes[:x.at], slot), uint8(len(name)), uint8(len(value)))
		in.small.used = uint8(len(append(append(record, name...), value...)))
		return nil
	}
	table := in.xattrTable()
	err := tx.Put(table, uint64(slot), append(le.AppendUint32(nil, uint32(len(value))), name...))
	for key, end := x.pieces(); key < end && err == nil; key++ {
		n := min(len(value), MaxValue)
		err, value = tx.Put(table, key, value[:n]), value[n:]
	}
	in.xattrs = table.data
	return err
}

// RemoveXattr takes from an inode from Edit an attribute that Xattrs has just listed.
func (tx *Tx) RemoveXattr(in *Inode, x *Xattr) error {
	if x.inInode {
		// Delete zeroes what it frees, so equal attributes are equal bytes.
		in.small.used = uint8(len(slices.Delete(in.small.bytes[:in.small.used], x.at, x.recordEnd())))
		return nil
	}
	table := in.xattrTable()
	err := tx.Delete(table, uint64(x.Slot))
	for key, end := x.pieces(); key < end && err == nil; key++ {
		err = tx.Delete(table, key)
	}
	in.xattrs = table.data
	return err
}

// CloneXattrs replaces the extended attributes of a file with those of another, the protected one too, and shares them.
func (tx *Tx) CloneXattrs(to, from *Inode) error {
	to.small, to.Protection, to.Protected = from.small, from.Protection, from.Protected
	return cmp.Or(tx.replaceTree(&to.xattrs, from.xattrs), tx.yieldInline(to))
}

// yieldInline moves inline data to a block if extended attributes have its place.
func (tx *Tx) yieldInline(in *Inode) error {
	if !in.small.borrowsInline() {
		return nil
	}
	return tx.spill(in)
}

// VerifyXattrs checks that each extended attribute is there once and whole, and nothing else is.
func (r *Reader) VerifyXattrs(in *Inode) error {
	if in.small.used == 0 && in.xattrs.isHole() {
		return nil
	}
	table := in.xattrTable()
	if err := r.VerifyTable(table); err != nil {
		return fmt.Errorf("its extended attributes: %w", err)
	}
	all, err := r.allXattrs(in)
	if err != nil {
		return err
	}
	var value []byte
	var slot uint16
	var entries uint64
	names := map[string]bool{}
	for _, x := range all {
		if x.Slot == slot || names[string(x.Name)] && !isProtected(x) {
			return fmt.Errorf("extended attribute %q has the name or slot of another", x.Name)
		}
		if value, err = r.AppendXattr(value[:0], in, &x); err != nil {
			return err
		}
		if first, end := x.pieces(); !x.inInode {
			entries += 1 + end - first
		}
		slot, names[string(x.Name)] = x.Slot, true
	}
	err = r.Scan(table, 0, Nowhere, func(uint64, []byte) bool { entries--; return true })
	if err == nil && entries != 0 {
		err = errors.New("it has pieces of no extended attribute")
	}
	return err
}
