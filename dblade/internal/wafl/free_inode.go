package wafl

import "errors"

// maxInodes is how many the tallest inode file holds.
const maxInodes = inodesPerBlock << (fanoutBits * maxLevel)

var errNoInodes = errors.New("the member has no free inode number left")

// FirstFreeInodeAmong returns the lowest free number among those that the member
// owns. owned counts its numbers below a given one. No other number may be in
// use, so a subtree is full when its count is what the member owns there.
func (r *Reader) FirstFreeInodeAmong(owned func(below uint64) uint64) (uint64, error) {
	isFull := func(count, first, size uint64) bool {
		return count == size || count >= owned(first+size)-owned(first)
	}
	p, first := r.root.inodes, uint64(0)
	if size := span(p.level) * inodesPerBlock; isFull(p.count, 0, size) {
		return firstOwned(owned, size)
	}
	for p.level > 0 && !p.isHole() {
		b, err := r.block(&p)
		if err != nil {
			return 0, err
		}
		each, at := span(p.level-1)*inodesPerBlock, 0
		for at < BlockSize-pointerSize && isFull(le.Uint64(b.Data[at+atCount:]), first, each) {
			at, first = at+pointerSize, first+each
		}
		p = loadPointer(b.Data[at:])
		r.release(b)
	}
	if !p.isHole() {
		b, err := r.block(&p)
		if err != nil {
			return 0, err
		}
		for at := 0; at < BlockSize && (b.Data[at] != 0 || owned(first+1) == owned(first)); at += inodeSize {
			first++
		}
		r.release(b)
	}
	return firstOwned(owned, first)
}

// firstOwned returns the lowest owned number from a given one on. It doubles its
// step and then halves it, so a near number is found at once.
func firstOwned(owned func(below uint64) uint64, from uint64) (uint64, error) {
	before, step := owned(from), uint64(1)
	for ; owned(from+step) == before && from < maxInodes; step *= 2 {
		from += step
	}
	for step /= 2; step > 0; step /= 2 {
		if owned(from+step) == before {
			from += step
		}
	}
	if from >= maxInodes {
		return 0, errNoInodes
	}
	return from, nil
}
