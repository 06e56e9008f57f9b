package wafl

import (
	"cmp"
	"context"

	"github.com/sheafnas/sheaf/dblade/internal/disk"
)

// A measurement plays the deletion of a snapshot without changing a count: a block
// would be freed once the walk has come to it from all its parents, and only then
// are its children visited. It holds the lock for one block at a time, and keeps no
// pointer in between, since a consistency point fills in their checksums.

// inspect calls read with the whole aggregate held still, and again after loading what it missed.
func (a *Aggregate) inspect(read func(*Reader) error) error {
	r := Reader{agg: a}
	for attempt := 1; ; attempt++ {
		r.missed = r.missed[:0]
		err := func() error {
			a.mu.Lock()
			defer a.mu.Unlock()
			if a.closed {
				return ErrClosed
			}
			return read(&r)
		}()
		if !IsMiss(err) {
			return err
		}
		if a.load(r.missed) != nil || attempt == patientAttempts {
			r.onMiss = fetchMiss
		}
	}
}

// Drain empties the delete queue, whose pointers count as parents until then.
func (a *Aggregate) Drain(ctx context.Context) (err error) {
	for more := true; more && err == nil; err = cmp.Or(err, ctx.Err()) {
		more, err = a.Reap()
	}
	return err
}

// Exclusive returns the bytes that destroying a snapshot would free, after Drain.
// It reads only the blocks of pointers among them, and the block map.
func (v *Volume) Exclusive(ctx context.Context) (uint64, error) {
	m := measurement{ctx: ctx, volume: v}
	err := m.walk()
	return m.blocks * BlockSize, err
}

type measurement struct {
	ctx    context.Context
	volume *Volume
	path   []int // the child taken at each step from the volume's record
	met    arrivals
	blocks uint64
}

// walk counts the children of the block at the end of the path.
func (m *measurement) walk() error {
	var below []int
	err := m.volume.agg.inspect(func(r *Reader) (err error) {
		below, err = m.countChildren(r)
		return err
	})
	err = cmp.Or(err, m.ctx.Err())
	for i := 0; i < len(below) && err == nil; i++ {
		m.path = append(m.path, below[i])
		err = m.walk()
		m.path = m.path[:len(m.path)-1]
	}
	return err
}

// countChildren returns those that would be freed and hold pointers.
func (m *measurement) countChildren(r *Reader) (below []int, err error) {
	var children [fanout]pointer
	var parents [fanout]uint32
	n, err := m.loadChildren(r, &children)
	for i := 0; i < n && (err == nil || IsMiss(err)); i++ { // so that all missing blocks are loaded together
		if p := &children[i]; !p.isHole() {
			var failure error
			parents[i], failure = r.parents(&r.agg.trees.parents, p.addr)
			err = cmp.Or(failure, err)
		}
	}
	if err != nil {
		return nil, err
	}
	for i, p := range children[:n] {
		if p.isHole() || parents[i] > 1 && m.met.add(p.addr) < parents[i] {
			continue
		}
		if m.blocks++; p.slots() != nil {
			below = append(below, i)
		}
	}
	return below, nil
}

func (m *measurement) loadChildren(r *Reader, children *[fanout]pointer) (n int, err error) {
	if err := m.volume.usable(); err != nil {
		return 0, err
	}
	r.key, n = m.volume.key, inodeFiles
	for i, file := range m.volume.root.files() {
		children[i] = *file
	}
	for depth, taken := range m.path {
		p := children[taken]
		b, err := r.block(&p)
		if err != nil {
			return 0, err
		}
		n = len(p.slots())
		for i, at := range p.slots() {
			if depth == len(m.path)-1 || i == m.path[depth+1] {
				children[i] = loadPointer(b.Data[at:])
			}
		}
		r.release(b)
	}
	return n, nil
}

// arrivals counts how often each shared block was come to, with a set for each binary
// digit. So it takes at most a bit for each block of the aggregate, and more only
// for those that one snapshot holds several times.
type arrivals []blockSet

func (m *arrivals) add(addr disk.Addr) (count uint32) {
	digit := 0
	for ; digit < len(*m) && (*m)[digit].has(addr); digit++ {
		(*m)[digit].remove(addr)
	}
	if digit == len(*m) {
		*m = append(*m, blockSet{})
	}
	for (*m)[digit].add(addr); digit < len(*m); digit++ {
		if (*m)[digit].has(addr) {
			count |= 1 << digit
		}
	}
	return count
}
