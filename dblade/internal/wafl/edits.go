package wafl

import "github.com/sheafnas/sheaf/dblade/internal/disk"

// KeepOriginals has the transaction remember each inode that it opens from now on, for EachEdit. It comes before any Edit.
func (tx *Tx) KeepOriginals() { tx.keepsOriginals = true }

// EachEdit visits the inodes that the transaction has opened, as they were then and as they are now.
// One that was freed and made again is visited twice. visit must not open any.
func (tx *Tx) EachEdit(visit func(before, after *Inode)) {
	for i, in := range tx.inodes {
		visit(&tx.originals[i], in)
	}
}

// BlocksToWrite returns how many blocks a write would add to a file, apart from one for data that it moves out of the inode.
func (r *Reader) BlocksToWrite(in *Inode, offset uint64, length int) (blocks uint64, err error) {
	end := offset + uint64(length)
	if length == 0 || in.data.isHole() && end <= inlineSize && !in.small.borrowsInline() {
		return 0, nil
	}
	err = r.eachLeaf(&in.data, offset/BlockSize, disk.BlocksFor(end), func(_ uint64, p pointer) bool {
		if p.isHole() {
			blocks++
		}
		return true
	})
	return blocks, err
}
