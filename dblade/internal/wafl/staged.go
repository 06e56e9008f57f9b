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
	// maxStaging is how many large writes are on their way to the disk at a time.
	maxStaging = 8
)

// Staged is the data of a write on its way through the log. The whole blocks of
// a large write are at their final addresses, and the log holds only pointers
// to them. The rest, and all of a small write, is in the log itself.
type Staged struct {
	head   []byte
	blocks []writtenBlock
	tail   []byte
	buffer []byte // backs head and tail, and is kept for reuse
}

type writtenBlock struct {
	addr disk.Addr
	sum  uint64
}

func (w writtenBlock) address() disk.Addr { return w.addr }

var stagedPool = sync.Pool{New: func() any { return new(Staged) }}

// stagingBuffers are the aligned memory from which large writes go to the disk.
type stagingBuffers struct {
	memory offheap.Memory
	count  int
	idle   chan []byte
}

func (s *stagingBuffers) reserve() error {
	s.idle = make(chan []byte, maxStaging)
	for buf := range slices.Chunk(offheap.Reserve[byte](&s.memory, maxStaging*MaxWrite), MaxWrite) {
		s.idle <- buf
		s.count++
	}
	return s.memory.Err
}

// release waits for the writes that are under way.
func (s *stagingBuffers) release() {
	for range s.count {
		<-s.idle
	}
	close(s.idle)
	s.memory.Release()
}

// Len returns the bytes in the write.
func (s *Staged) Len() int { return len(s.head) + len(s.blocks)*BlockSize + len(s.tail) }

// Stage copies data that is meant for an offset in a file. The caller holds a
// Claim, and either appends the result in a Record or gives it to Unstage.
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
		err = a.writeStaged(s.blocks, data[head:])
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

// writeStaged writes without a flush: the log's flush covers it. It goes round
// the cache. The writer has these bytes itself, and a stream of them would only
// push out what readers need.
func (a *Aggregate) writeStaged(written []writtenBlock, data []byte) error {
	buf, open := <-a.staging.idle
	if !open {
		return ErrClosed
	}
	defer func() { a.staging.idle <- buf }()
	for i := range written {
		block := buf[i*BlockSize:][:BlockSize]
		copy(block, data[i*BlockSize:])
		written[i].sum = xxh3.Hash(block)
	}
	return a.writeRuns(written, buf)
}

// writeRuns writes aligned data to the addresses of its blocks.
func (a *Aggregate) writeRuns(blocks []writtenBlock, data []byte) error {
	for len(blocks) > 0 {
		n := firstRun(blocks, writtenBlock.address)
		if err := a.disk.Write(blocks[0].addr, data[:n*BlockSize]); err != nil {
			return err
		}
		blocks, data = blocks[n:], data[n*BlockSize:]
	}
	return nil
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
