package wafl

import (
	"slices"
	"sync"

	"github.com/zeebo/xxh3"

	"github.com/sheafnas/sheaf/dblade/internal/disk"
	"github.com/sheafnas/sheaf/dblade/internal/offheap"
)

const (
	// MaxWrite bounds the bytes of one Stage.
	MaxWrite = 1 << 20
	// minStagedBlocks is the size from which writing data once, with a disk request
	// of its own, beats writing it to the log and then again.
	minStagedBlocks = 8
	// maxStaging is how many large writes can be between Stage and the end of Append.
	maxStaging = 16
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

// stagingBuffers are the aligned memory from which large writes go to the disk.
type stagingBuffers struct {
	memory   offheap.Memory
	count    int
	idle     chan []byte
	released sync.Once
}

func (b *stagingBuffers) reserve() error {
	b.idle = make(chan []byte, maxStaging)
	for buf := range slices.Chunk(offheap.Reserve[byte](&b.memory, maxStaging*MaxWrite), MaxWrite) {
		b.idle <- buf
		b.count++
	}
	return b.memory.Err
}

// release waits for the writes that are under way.
func (b *stagingBuffers) release() {
	for range b.count {
		<-b.idle
	}
	close(b.idle)
	b.memory.Release()
}

// Len returns the bytes in the write.
func (s *Staged) Len() int { return len(s.head) + len(s.blocks)*BlockSize + len(s.tail) }

// Stage copies data that is meant for an offset in a file. The caller holds a
// Claim, and soon either appends the result in a Record or gives it to Unstage:
// a large write waits here for the buffer of an earlier one.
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
	err := a.pinNew(s, whole)
	if err == nil {
		err = a.prepare(s, data[head:])
	}
	if err != nil {
		a.Unstage(s)
		return nil, err
	}
	return s, nil
}

func (a *Aggregate) pinNew(s *Staged, blocks int) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	if err := a.Fault(); err != nil {
		return err
	}
	defer a.publish()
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

// prepare copies the whole blocks to aligned memory. They go round the cache: the
// writer has these bytes itself, and a stream of them would only push out what
// readers need.
func (a *Aggregate) prepare(s *Staged, data []byte) error {
	var open bool
	if s.unwritten, open = <-a.staging.idle; !open {
		return ErrClosed
	}
	for i := range s.blocks {
		block := s.unwritten[i*BlockSize:][:BlockSize]
		copy(block, data[i*BlockSize:])
		s.blocks[i].sum = xxh3.Hash(block)
	}
	return nil
}

// writeStaged writes the records' blocks, for the log's flush to cover. Doing that
// here and not in Stage joins neighbours into one request, and keeps a flush from
// waiting for bytes that it cannot acknowledge.
func (a *Aggregate) writeStaged(records []*Record) error {
	var extents []extent
	for _, r := range records {
		if r.Data != nil && r.Data.unwritten != nil {
			extents = appendExtents(extents, r.Data.blocks, r.Data.unwritten)
		}
	}
	err := a.writeExtents(extents)
	for _, r := range records {
		a.staging.takeBack(r.Data)
	}
	return err
}

// takeBack gives the buffer of a write, if it has one, to the next.
func (b *stagingBuffers) takeBack(s *Staged) {
	if s != nil && s.unwritten != nil {
		b.idle <- s.unwritten
		s.unwritten = nil
	}
}

// Unstage gives up data that was never appended to the log.
func (a *Aggregate) Unstage(s *Staged) {
	a.staging.takeBack(s)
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
	s.head, s.tail = nil, nil
	stagedPool.Put(s)
}

// isWhole reports whether the staged blocks are on the disk.
func (a *Aggregate) isWhole(s *Staged) (bool, error) {
	buf := disk.Buffer(len(s.blocks))
	for written := s.blocks; len(written) > 0; {
		n := firstRun(written, writtenBlock.address)
		if uint64(written[n-1].addr) >= a.space.blocks {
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
		written = written[n:]
	}
	return true, nil
}
