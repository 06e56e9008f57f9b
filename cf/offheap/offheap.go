//go:build !race

package offheap

import (
	"fmt"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Memory is a set of anonymous mappings. Their pages cost nothing until touched.
type Memory struct {
	Err      error // set if a Reserve failed
	mappings [][]byte
}

// Reserve returns n zeroed values, aligned to a page, or sets m.Err.
func Reserve[T any](m *Memory, n int) []T {
	size := n * int(unsafe.Sizeof(*new(T)))
	mapping, err := unix.Mmap(-1, 0, size, unix.PROT_READ|unix.PROT_WRITE,
		unix.MAP_PRIVATE|unix.MAP_ANONYMOUS|unix.MAP_NORESERVE)
	if err != nil {
		m.Err = fmt.Errorf("reserving %d bytes of memory: %w", size, err)
		return nil
	}
	_ = unix.Madvise(mapping, unix.MADV_HUGEPAGE) // only a hint
	m.mappings = append(m.mappings, mapping)
	return unsafe.Slice((*T)(unsafe.Pointer(&mapping[0])), n)
}

// Release frees all that was reserved. None of it may be used afterwards.
func (m *Memory) Release() {
	for _, mapping := range m.mappings {
		_ = unix.Munmap(mapping) // fails only for what is not a mapping
	}
	m.mappings = nil
}
