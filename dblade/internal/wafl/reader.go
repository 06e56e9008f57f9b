package wafl

import (
	"errors"
	"sync"

	"github.com/sheafnas/sheaf/dblade/internal/cache"
)

// patientAttempts is how often an operation lets go of its locks to load blocks.
// After that it reads with them held, so that it is sure to finish.
const patientAttempts = 24

// onMiss is what a Reader does about a block that is not in the cache.
type onMiss uint8

const (
	noteMiss  onMiss = iota // add it to missed, and fail with errMiss
	fetchMiss               // read it
	// fetchFrozen reads it too, for a reader that holds no lock and so must not
	// look at dirty blocks.
	fetchFrozen
)

// Reader reads one volume at one moment.
type Reader struct {
	agg    *Aggregate
	volume *Volume
	key    VolumeKey // of root; an image has no Volume
	root   *volumeRoot
	onMiss onMiss
	missed []pointer
	// failure is the last error in getting a block. A transaction that has one
	// cannot commit, even if the error was lost on its way up.
	failure   error
	footprint Footprint
}

var readers = sync.Pool{New: func() any { return new(Reader) }}

// View calls read with the volume held still. It calls it again after loading
// blocks that it missed, so read must start afresh each time, and pass on the
// errors that it gets. Without wait, a miss is ErrWouldBlock.
func (v *Volume) View(wait bool, read func(*Reader) error) error {
	r := readers.Get().(*Reader)
	defer readers.Put(r)
	r.agg, r.volume, r.key, r.root, r.onMiss = v.agg, v, v.key, &v.root, noteMiss
	for attempt := 1; ; attempt++ {
		r.missed, r.footprint = r.missed[:0], 0
		err := r.attempt(read)
		if err == nil || !IsMiss(err) {
			return err
		}
		if !wait {
			return ErrWouldBlock
		}
		if v.agg.load(r.missed) != nil || attempt == patientAttempts {
			r.onMiss = fetchMiss
		}
	}
}

func (r *Reader) attempt(read func(*Reader) error) error {
	r.volume.lock.RLock()
	defer r.volume.lock.RUnlock()
	if err := r.volume.usable(); err != nil {
		return err
	}
	return read(r)
}

// IsMiss reports whether err only says that View will try again. A reader may
// go on past such an error, so that several blocks are loaded together, if it
// returns the error in the end.
func IsMiss(err error) bool { return errors.Is(err, errMiss) }

// block returns the pinned block that p leads to.
func (r *Reader) block(p *pointer) (*cache.Block, error) {
	if b := r.agg.cache.Get(p.addr, p.sum); b != nil {
		if r.onMiss != fetchFrozen || !b.IsDirty() && b.Sum == p.sum {
			return b, nil
		}
		r.agg.cache.Release(b)
	}
	if r.onMiss == noteMiss {
		r.missed = append(r.missed, *p)
		return nil, r.fail(errMiss)
	}
	b, err := r.agg.fetch(p)
	if damage, ok := errors.AsType[*DamageError](err); ok && p.kind <= kindInodes {
		damage.Volume = r.key
	}
	return b, r.fail(err)
}

func (r *Reader) fail(err error) error {
	if err != nil {
		r.failure = err
	}
	return err
}

func (r *Reader) release(b *cache.Block) { r.agg.cache.Release(b) }

// find returns the pointer at a level on the path to a leaf, or the hole that covers it.
func (r *Reader) find(tree *pointer, leaf uint64, level uint8) (pointer, error) {
	if leaf >= span(tree.level) {
		return pointer{}, nil
	}
	p := *tree
	for p.level > level && !p.isHole() {
		b, err := r.block(&p)
		if err != nil {
			return pointer{}, err
		}
		p = loadPointer(b.Data[slotOffset(leaf, p.level):])
		r.release(b)
	}
	return p, nil
}

// leaf returns a pinned leaf, or nil for a hole.
func (r *Reader) leaf(tree *pointer, index uint64) (*cache.Block, error) {
	p, err := r.find(tree, index, 0)
	if err != nil || p.isHole() {
		return nil, err
	}
	return r.block(&p)
}

// eachLeaf visits the pointers to the leaves from first up to end, holes too,
// until visit says to stop.
func (r *Reader) eachLeaf(tree *pointer, first, end uint64, visit func(index uint64, p pointer) bool) error {
	for first < end {
		parent, err := r.find(tree, first, 1)
		if err != nil {
			return err
		}
		if parent.isHole() || parent.level == 0 {
			if !visit(first, parent) {
				return nil
			}
			first++
			continue
		}
		b, err := r.block(&parent)
		if err != nil {
			return err
		}
		for stop := min(end, (first/fanout+1)*fanout); first < stop; first++ {
			if !visit(first, loadPointer(b.Data[slotOffset(first, 1):])) {
				first = end
			}
		}
		r.release(b)
	}
	return nil
}

// eachBlock visits the leaves that are not holes, in order.
func (r *Reader) eachBlock(p *pointer, base uint64, visit func(index uint64, data *block) error) error {
	return r.blocksFrom(p, base, 0, visit)
}

// firstWithRoom returns the first leaf whose count is under perLeaf.
func (r *Reader) firstWithRoom(tree *pointer, perLeaf uint64) (uint64, error) {
	if tree.count == span(tree.level)*perLeaf {
		return span(tree.level), nil
	}
	var index uint64
	for p := *tree; p.level > 0 && !p.isHole(); {
		b, err := r.block(&p)
		if err != nil {
			return 0, err
		}
		each, at := span(p.level-1), 0
		for at < BlockSize-pointerSize && le.Uint64(b.Data[at+atCount:]) == each*perLeaf {
			at, index = at+pointerSize, index+each
		}
		p = loadPointer(b.Data[at:])
		r.release(b)
	}
	return index, nil
}

// firstFreeRecord returns the first unused record of a file of equal records,
// each of which starts with a nonzero version while it is in use.
func (r *Reader) firstFreeRecord(tree *pointer, size int) (uint64, error) {
	perLeaf := uint64(BlockSize / size)
	index, err := r.firstWithRoom(tree, perLeaf)
	if err != nil {
		return 0, err
	}
	record := index * perLeaf
	b, err := r.leaf(tree, index)
	if b == nil {
		return record, err
	}
	defer r.release(b)
	for at := 0; at < BlockSize && b.Data[at] != 0; at += size {
		record++
	}
	return record, nil
}
