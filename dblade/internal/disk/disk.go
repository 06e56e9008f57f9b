// Package disk is the one way to storage.
//
// The contract is the weakest that real devices keep. A write is durable only
// after a later Flush has returned. Until then a power cut may keep or lose each
// 512-byte sector of it, in any order, and may undo a Grow.
package disk

import "unsafe"

// BlockSize is the unit of all I/O, and the alignment of its buffers.
const BlockSize = 4096

// Addr is the number of a block.
type Addr uint64

// Disk is an array of blocks. Its methods may be called at the same time.
type Disk interface {
	// Read and Write move consecutive blocks. Each buffer is aligned to
	// BlockSize and a multiple of it long.
	Read(at Addr, buffers ...[]byte) error
	Write(at Addr, buffers ...[]byte) error
	Flush() error
	// Blocks returns the present size, and Room by how much it could grow.
	Blocks() uint64
	Room() uint64
	// Grow reserves storage up to a new size.
	Grow(blocks uint64) error
	Name() string
}

// Buffer returns zeroed memory for a number of blocks, aligned for I/O.
func Buffer(blocks int) []byte {
	size := blocks * BlockSize
	buf := make([]byte, size+BlockSize)
	skip := int(-uintptr(unsafe.Pointer(&buf[0])) % BlockSize)
	return buf[skip : skip+size : skip+size]
}

// IsAligned reports whether a buffer starts where I/O needs it to.
func IsAligned(buf []byte) bool { return uintptr(unsafe.Pointer(unsafe.SliceData(buf)))%BlockSize == 0 }

// BlocksFor returns how many blocks hold the given bytes.
func BlocksFor[T int | uint64](bytes T) T { return (bytes + BlockSize - 1) / BlockSize }
