//go:build !race

package cache

import (
	"fmt"
	"unsafe"

	"golang.org/x/sys/unix"
)

// memory is a set of anonymous mappings. Their pages cost nothing until touched.
type memory struct {
	mappings [][]byte
	err      error
}

// reserve returns n zeroed values, aligned to a page, or sets m.err.
func reserve[T any](m *memory, n int) []T {
	size := n * int(unsafe.Sizeof(*new(T)))
	mapping, err := unix.Mmap(-1, 0, size, unix.PROT_READ|unix.PROT_WRITE,
		unix.MAP_PRIVATE|unix.MAP_ANONYMOUS|unix.MAP_NORESERVE)
	if err != nil {
		m.err = fmt.Errorf("reserving %d bytes for the cache: %w", size, err)
		return nil
	}
	_ = unix.Madvise(mapping, unix.MADV_HUGEPAGE) // only a hint
	m.mappings = append(m.mappings, mapping)
	return unsafe.Slice((*T)(unsafe.Pointer(&mapping[0])), n)
}

func (m *memory) release() {
	for _, mapping := range m.mappings {
		_ = unix.Munmap(mapping) // fails only for what is not a mapping
	}
	m.mappings = nil
}
