// Package faulty is a disk in memory that does all the harm that the contract
// of package disk allows, and some that it does not, from a seed.
package faulty

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"sync"

	"github.com/sheafnas/sheaf/dblade/internal/disk"
)

const sectorSize = 512

// The errors that the disk injects.
var (
	ErrPowerCut = errors.New("the power is cut")
	ErrFlush    = errors.New("the flush failed")
)

// A block is never changed once it is stored, so images can share it.
type block = [disk.BlockSize]byte

type write struct {
	at   disk.Addr
	data *block
}

// Disk implements disk.Disk.
type Disk struct {
	mu            sync.Mutex
	durable       map[disk.Addr]*block
	current       map[disk.Addr]*block
	unflushed     []write
	blocks, limit uint64
	durableBlocks uint64

	untilCut  int // writes and flushes left, or -1
	off       bool
	untilFail int // flushes up to the one that fails, or zero
	reads     int
}

// New returns a blank disk that can grow up to limit blocks.
func New(blocks, limit uint64) *Disk {
	return &Disk{
		durable: map[disk.Addr]*block{}, current: map[disk.Addr]*block{},
		blocks: blocks, durableBlocks: blocks, limit: limit, untilCut: -1,
	}
}

// CutPowerAfter lets n more writes and flushes succeed. The next one is caught
// half way, and all later I/O fails. A negative n calls that off.
func (d *Disk) CutPowerAfter(n int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.untilCut = n
}

// Off reports whether the power has been cut.
func (d *Disk) Off() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.off
}

// FailNextFlush makes one flush lose what it should have saved, and say so.
// Later ones succeed, as they do in Linux.
func (d *Disk) FailNextFlush() { d.FailFlushAfter(0) }

// FailFlushAfter is FailNextFlush once n more flushes have succeeded.
func (d *Disk) FailFlushAfter(n int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.untilFail = n + 1
}

// FlipBit damages a block, as rot would.
func (d *Disk) FlipBit(at disk.Addr, bit int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	damaged := clone(d.current[at])
	damaged[bit/8] ^= 1 << (bit % 8)
	d.current[at], d.durable[at] = damaged, damaged
}

// Find returns the written blocks that match, in no order.
func (d *Disk) Find(match func(data []byte) bool) []disk.Addr {
	d.mu.Lock()
	defer d.mu.Unlock()
	var found []disk.Addr
	for at, data := range d.current {
		if match(data[:]) {
			found = append(found, at)
		}
	}
	return found
}

// Reads returns how many calls of Read there have been.
func (d *Disk) Reads() int {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.reads
}

// Reboot cuts the power, and returns the disk as it is found afterwards: each
// unflushed block is lost, kept or torn.
func (d *Disk) Reboot(rng *rand.Rand) *Disk {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.off = true
	next := New(d.durableBlocks, d.limit)
	if rng.IntN(2) == 0 {
		next.blocks, next.durableBlocks = d.blocks, d.blocks
	}
	next.durable = maps.Clone(d.durable)
	// Nearly all and nearly none are the cases that a fair coin never produces.
	keep := []float64{0, 0.1, 0.5, 0.9, 0.99, 1}[rng.IntN(6)]
	for _, w := range d.unflushed {
		if uint64(w.at) >= next.blocks {
			continue
		}
		if rng.Float64() < keep {
			next.durable[w.at] = w.data
		} else if rng.IntN(4) == 0 {
			next.durable[w.at] = tear(next.durable[w.at], w.data, rng)
		}
	}
	next.current = maps.Clone(next.durable)
	return next
}

// Reopen returns the disk as a new process finds it after the old one was
// killed: what was unflushed can be read, and can still be lost.
func (d *Disk) Reopen() *Disk {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.off = true
	next := New(d.durableBlocks, d.limit)
	next.blocks, next.durable, next.current = d.blocks, maps.Clone(d.durable), maps.Clone(d.current)
	next.unflushed = append(next.unflushed, d.unflushed...)
	return next
}

func clone(b *block) *block {
	if b == nil {
		return new(block)
	}
	return new(*b)
}

func tear(old, written *block, rng *rand.Rand) *block {
	torn := clone(old)
	for at := 0; at < disk.BlockSize; at += sectorSize {
		if rng.IntN(2) == 0 {
			copy(torn[at:at+sectorSize], written[at:])
		}
	}
	return torn
}

func (d *Disk) each(at disk.Addr, buffers [][]byte, visit func(disk.Addr, *block)) error {
	if d.off {
		return ErrPowerCut
	}
	for _, buf := range buffers {
		for ; len(buf) > 0; buf, at = buf[disk.BlockSize:], at+1 {
			if uint64(at) >= d.blocks {
				return fmt.Errorf("block %d is past the end of the disk", at)
			}
			visit(at, (*block)(buf))
		}
	}
	return nil
}

func (d *Disk) countDown() error {
	if d.untilCut == 0 {
		d.off = true
	}
	if d.off {
		return ErrPowerCut
	}
	if d.untilCut > 0 {
		d.untilCut--
	}
	return nil
}

// Read implements disk.Disk.
func (d *Disk) Read(at disk.Addr, buffers ...[]byte) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.reads++
	return d.each(at, buffers, func(at disk.Addr, buf *block) {
		if data := d.current[at]; data != nil {
			*buf = *data
		} else {
			clear(buf[:])
		}
	})
}

// Write implements disk.Disk.
func (d *Disk) Write(at disk.Addr, buffers ...[]byte) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	err := d.each(at, buffers, func(at disk.Addr, buf *block) {
		data := clone(buf)
		d.current[at] = data
		d.unflushed = append(d.unflushed, write{at, data})
	})
	if err != nil {
		return err
	}
	return d.countDown()
}

// Flush implements disk.Disk.
func (d *Disk) Flush() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if err := d.countDown(); err != nil {
		return err
	}
	writes := d.unflushed
	d.unflushed = nil
	fails := d.untilFail == 1
	if d.untilFail = max(d.untilFail-1, 0); fails {
		return ErrFlush
	}
	for _, w := range writes {
		d.durable[w.at] = w.data
	}
	d.durableBlocks = d.blocks
	return nil
}

// Blocks implements disk.Disk.
func (d *Disk) Blocks() uint64 {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.blocks
}

// Room implements disk.Disk.
func (d *Disk) Room() uint64 { return d.limit - d.Blocks() }

// Grow implements disk.Disk.
func (d *Disk) Grow(blocks uint64) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if blocks > d.limit {
		return fmt.Errorf("cannot grow past %d blocks", d.limit)
	}
	d.blocks = blocks
	return nil
}

// Name implements disk.Disk.
func (*Disk) Name() string { return "faulty" }
