package wafl

import (
	"cmp"
	"sync"

	"github.com/zeebo/xxh3"

	"github.com/sheafnas/sheaf/dblade/internal/disk"
)

const (
	// MaxWrite bounds the bytes of one Stage.
	MaxWrite = 1 << 20
	// minStagedBlocks is the size from which writing data once, with a disk request
	// of its own, beats writing it to the log and then again.
	minStagedBlocks = 8
)

// Staged is the data of a write on its way through the log. The whole blocks of
// a large write go to their final addresses, and the log holds only pointers
// to them. The rest, and all of a small write, is in the log itself.
type Staged struct {
	head      []byte
	blocks    []writtenBlock
	tail      []byte
	unwritten []byte // the blocks' contents, until Append
	buffer    []byte // backs head and tail, and is kept for reuse
}

type writtenBlock struct {
	addr disk.Addr
	sum  uint64
}

func (w writtenBlock) address() disk.Addr { return w.addr }

var stagedPool = sync.Pool{New: func() any { return new(Staged) }}

// Len returns the bytes in the write.
func (s *Staged) Len() int { return len(s.head) + len(s.blocks)*BlockSize + len(s.tail) }

// Stage prepares data that is meant for an offset in a file. The caller has had it
// admitted, either appends the result in a Record or gives it to Unstage, and leaves
// data unchanged until then. Whole blocks that are aligned in memory are not copied.
func (a *Aggregate) Stage(offset uint64, data []byte) (*Staged, error) {
	head := min(int(-offset%BlockSize), len(data))
	whole := (len(data) - head) / BlockSize
	if whole < minStagedBlocks {
		head, whole = len(data), 0
	}
	s := stagedPool.Get().(*Staged)
	s.buffer = append(append(s.buffer[:0], data[:head]...), data[head+whole*BlockSize:]...)
	s.head, s.tail, s.blocks = s.buffer[:head], s.buffer[head:], s.blocks[:0]
	if whole == 0 {
		return s, nil
	}
	if err := a.pinNew(s, whole); err != nil {
		a.Unstage(s)
		return nil, err
	}
	s.prepare(data[head:][:whole*BlockSize])
	return s, nil
}

func (a *Aggregate) pinNew(s *Staged, blocks int) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	if err := a.Fault(); err != nil {
		return err
	}
	defer a.publish()
	if a.freeBlocks()-int64(blocks) < int64(a.reserve()/8) && !a.grow(uint64(blocks)) {
		return ErrNoSpace // a follower holds no claim, and must leave room for a consistency point
	}
	r := Reader{agg: a, onMiss: fetchMiss}
	for range blocks {
		addr, err := a.allocate(&r, stagedStream)
		if err != nil {
			return err
		}
		a.pin(addr)
		s.blocks = append(s.blocks, writtenBlock{addr: addr})
	}
	return nil
}

func (a *Aggregate) pin(addr disk.Addr) {
	a.space.pinned.add(addr)
	a.space.staged++
}

// prepare takes the whole blocks. They go round the cache: the writer has these
// bytes itself, and a stream of them would only push out what readers need.
func (s *Staged) prepare(data []byte) {
	if s.unwritten = data; !disk.IsAligned(data) {
		s.unwritten = disk.Buffer(len(s.blocks))
		copy(s.unwritten, data)
	}
	for i := range s.blocks {
		s.blocks[i].sum = xxh3.Hash(s.unwritten[i*BlockSize:][:BlockSize])
	}
}

// writeStaged writes the records' blocks, for the log's flush to cover. Doing that
// here and not in Stage joins neighbours into one request, and keeps a flush from
// waiting for bytes that it cannot acknowledge.
func (a *Aggregate) writeStaged(records []*Record) error {
	var extents []extent
	for _, r := range records {
		if r.Data != nil && r.Data.unwritten != nil {
			extents, r.Data.unwritten = appendExtents(extents, r.Data.blocks, r.Data.unwritten), nil
		}
	}
	return a.writeExtents(extents)
}

// Unstage gives up data that was never appended to the log.
func (a *Aggregate) Unstage(s *Staged) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.unpin(s, false)
	a.publish()
}

// unpin hands the blocks over to the open generation, whose consistency point
// trims the record that points to them.
func (a *Aggregate) unpin(s *Staged, linked bool) {
	for _, w := range s.blocks {
		a.space.pinned.remove(w.addr)
		a.open.held.add(w.addr)
	}
	a.space.staged -= uint64(len(s.blocks))
	if !linked {
		a.open.idle += uint64(len(s.blocks))
	}
	s.head, s.tail, s.unwritten = nil, nil, nil
	stagedPool.Put(s)
}

// ReadStaged fills buf, of s.Len() bytes, with the data of a live record.
func (a *Aggregate) ReadStaged(s *Staged, buf []byte) error {
	blocks := disk.Buffer(len(s.blocks))
	a.mu.Lock()
	end := a.space.blocks
	a.mu.Unlock()
	if whole, err := a.readWritten(s.blocks, end, blocks); !whole {
		return &DamageError{Disk: a.disk.Name(), Block: s.blocks[0].addr, Cause: cmp.Or(err, errChecksum)}
	}
	n := copy(buf, s.head)
	copy(buf[n+copy(buf[n:], blocks):], s.tail)
	return nil
}

// secure reports whether the staged blocks are on the disk, and if so writes them again.
func (a *Aggregate) secure(s *Staged) (whole bool, err error) {
	buf := disk.Buffer(len(s.blocks))
	if whole, err = a.readWritten(s.blocks, a.space.blocks, buf); whole {
		err = a.writeExtents(appendExtents(nil, s.blocks, buf))
	}
	return whole && err == nil, err
}

func (a *Aggregate) readWritten(written []writtenBlock, end uint64, buf []byte) (whole bool, err error) {
	for len(written) > 0 {
		n := firstRun(written, writtenBlock.address)
		if uint64(written[n-1].addr) >= end {
			return false, nil // the crash undid the disk's growth
		}
		if err := a.disk.Read(written[0].addr, buf[:n*BlockSize]); err != nil {
			return false, err
		}
		for i, w := range written[:n] {
			if xxh3.Hash(buf[i*BlockSize:][:BlockSize]) != w.sum {
				return false, nil
			}
		}
		written, buf = written[n:], buf[n*BlockSize:]
	}
	return true, nil
}
