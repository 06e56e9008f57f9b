package wafl

import (
	"errors"
	"slices"
)

// An inode may have a protected value: an extended attribute without a name, which Xattrs does not
// list. It is in one of the two highest slots, so that a new one can be stored while the old one may
// still be wanted back. Attributes.Protection says which of them counts.

// Protection names an inode's protected value. The zero value is none.
type Protection struct {
	Hash uint64 // the caller's; no other value in the aggregate has it
	Side uint8  // 0 or 1
}

const firstProtectedSlot = maxSlot - 1

func protectedSlot(side uint8) uint16 { return firstProtectedSlot + uint16(side&1) }

func isProtected(x Xattr) bool { return x.Slot >= firstProtectedSlot }

func (r *Reader) findProtected(in *Inode, side uint8) (*Xattr, error) {
	all, err := r.allXattrs(in)
	if i := slices.IndexFunc(all, func(x Xattr) bool { return x.Slot == protectedSlot(side) }); i >= 0 && err == nil {
		return &all[i], nil
	}
	return nil, err
}

// ReadProtected returns what is stored on one side, or nothing.
func (r *Reader) ReadProtected(in *Inode, side uint8) (string, error) {
	x, err := r.findProtected(in, side)
	if x == nil {
		return "", err
	}
	value, err := r.AppendXattr(nil, in, x)
	return string(value), err
}

var errNoProtected = errors.New("its protected attribute is missing")

// LoadProtected fills in Inode.Protected. Many files have the same, so it seldom reads a block.
func (r *Reader) LoadProtected(in *Inode) (err error) {
	var found bool
	if in.Protected, found = r.agg.protected.Get(in.Protection.Hash); found || in.Protection.Hash == 0 {
		return nil
	}
	value, err := r.ReadProtected(in, in.Protection.Side)
	switch {
	case err != nil:
		return err
	case value == "":
		return errNoProtected
	}
	in.Protected = value
	r.agg.protected.Put(in.Protection.Hash, value)
	return nil
}

// StoreProtected replaces what an inode from Edit has on one side. An empty value leaves nothing.
func (tx *Tx) StoreProtected(in *Inode, side uint8, value string) error {
	old, err := tx.findProtected(in, side)
	if old != nil {
		err = tx.RemoveXattr(in, old)
	}
	if err != nil || value == "" {
		return err
	}
	return tx.AddXattr(in, protectedSlot(side), nil, []byte(value))
}
