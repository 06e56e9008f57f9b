// Package bulk holds file data on its way between sockets, logs and disks, so
// that several of them can use one copy.
//
// Large buffers are aligned for direct I/O and lie outside the Go heap. Get never
// waits: its callers bound what they hold, and past the arena it uses the heap.
package bulk

import (
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

// MaxSize bounds a buffer.
const MaxSize = 1 << 20

// Buffer is bytes with a count of holders. Once shared, they must not change.
type Buffer struct {
	// Data may be shortened by its first holder.
	Data    []byte
	holders atomic.Int32
	class   *class
}

// class is the buffers of one size.
type class struct {
	size  int
	arena int // how many lie outside the heap
	heap  sync.Pool

	reserved sync.Once
	mu       sync.Mutex
	idle     []*Buffer // of the arena; the last has the warmest memory
}

var classes = [...]class{{size: 4 << 10}, {size: 32 << 10}, {size: 128 << 10, arena: 256}, {size: MaxSize, arena: 128}}

// Get returns a buffer of at most MaxSize arbitrary bytes, with one holder.
func Get(size int) *Buffer {
	c := &classes[0]
	for i := 1; c.size < size; i++ {
		c = &classes[i]
	}
	b := c.take()
	b.Data = b.Data[:size]
	b.holders.Store(1)
	return b
}

// Copy returns a buffer that holds data.
func Copy(data []byte) *Buffer {
	b := Get(len(data))
	copy(b.Data, data)
	return b
}

func (c *class) take() *Buffer {
	if c.arena == 0 {
		if b, ok := c.heap.Get().(*Buffer); ok {
			return b
		}
		return &Buffer{Data: make([]byte, c.size), class: c}
	}
	c.reserved.Do(c.reserve)
	c.mu.Lock()
	defer c.mu.Unlock()
	last := len(c.idle) - 1
	if last < 0 {
		return &Buffer{Data: make([]byte, c.size)}
	}
	b := c.idle[last]
	c.idle = c.idle[:last]
	return b
}

// reserve maps the arena, whose pages cost nothing until they are used.
func (c *class) reserve() {
	memory, err := unix.Mmap(-1, 0, c.arena*c.size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS|unix.MAP_NORESERVE)
	if err != nil {
		return // the heap will do
	}
	_ = unix.Madvise(memory, unix.MADV_HUGEPAGE) // direct I/O pins fewer pages; small ones work too
	for end := len(memory); end > 0; end -= c.size {
		c.idle = append(c.idle, &Buffer{Data: memory[end-c.size : end : end], class: c})
	}
}

// Footprint returns the memory that the buffer takes. That of nil is zero.
func (b *Buffer) Footprint() int {
	if b == nil {
		return 0
	}
	return cap(b.Data)
}

// Retain adds a holder, and returns b. It does nothing to nil.
func (b *Buffer) Retain() *Buffer {
	if b != nil && b.holders.Add(1) <= 1 {
		panic("a buffer was retained after its last release")
	}
	return b
}

// Release takes a holder away. It does nothing to nil.
func (b *Buffer) Release() {
	if b == nil {
		return
	}
	switch left, c := b.holders.Add(-1), b.class; {
	case left < 0:
		panic("a buffer was released twice")
	case left > 0 || c == nil:
	case c.arena == 0:
		c.heap.Put(b)
	default:
		c.mu.Lock()
		c.idle = append(c.idle, b)
		c.mu.Unlock()
	}
}
