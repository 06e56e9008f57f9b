package rpc

import "sync"

// bufferSizes each hold a usual size of I/O and its headers, and are sizes that
// Go allocates without waste.
var bufferSizes = [...]int{kib, assuredBytes, 18 * kib, batchBytes, 264 * kib, MaxRecord}

func classOf(size int) int {
	class := 0
	for bufferSizes[class] < size {
		class++
	}
	return class
}

// bufferSize returns the capacity of the buffer that holds size bytes.
func bufferSize(size int) int { return bufferSizes[classOf(size)] }

// pool recycles the buffers of one budget. Unlike a sync.Pool, it keeps idle
// buffers within the budget too: to make one size it lets go of others.
type pool struct {
	limit int

	mu        sync.Mutex
	allocated int
	idle      [len(bufferSizes)][][]byte
}

// get returns an empty buffer whose capacity is bufferSize(size).
func (p *pool) get(size int) []byte {
	class := classOf(size)
	if buf := p.reuse(class); buf != nil {
		return buf
	}
	return make([]byte, 0, bufferSizes[class])
}

// reuse returns an idle buffer, or makes room for a new one.
func (p *pool) reuse(class int) []byte {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.idle[class]) > 0 {
		return p.pop(class)
	}
	p.allocated += bufferSizes[class]
	for other := range p.idle {
		for p.allocated > p.limit && len(p.idle[other]) > 0 {
			p.allocated -= cap(p.pop(other))
		}
	}
	return nil
}

func (p *pool) pop(class int) []byte {
	idle, last := p.idle[class], len(p.idle[class])-1
	buf := idle[last]
	idle[last], p.idle[class] = nil, idle[:last]
	return buf
}

func (p *pool) put(buf []byte) {
	class := classOf(cap(buf))
	p.mu.Lock()
	defer p.mu.Unlock()
	p.idle[class] = append(p.idle[class], buf[:0])
}

// buffers is a connection's way to a pool: every buffer is charged to its account.
type buffers struct {
	account
	pool *pool
}

// tryGet returns nil if the buffer would have to be waited for.
func (b *buffers) tryGet(size int) []byte {
	if !b.tryTake(bufferSize(size)) {
		return nil
	}
	return b.pool.get(size)
}

// get returns nil if cancel closes first.
func (b *buffers) get(size int, cancel <-chan struct{}) []byte {
	if !b.take(bufferSize(size), cancel) {
		return nil
	}
	return b.pool.get(size)
}

// put takes back a buffer, or nil.
func (b *buffers) put(buf []byte) {
	if buf != nil {
		b.pool.put(buf)
		b.give(cap(buf))
	}
}
