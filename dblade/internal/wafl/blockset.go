package wafl

import (
	"math/bits"

	"github.com/sheafnas/sheaf/dblade/internal/disk"
)

// bitmap has a bit for each block of a region.
type bitmap [regionBlocks / 64]uint64

func (m *bitmap) set(addr disk.Addr)      { m[addr%regionBlocks/64] |= 1 << (addr % 64) }
func (m *bitmap) unset(addr disk.Addr)    { m[addr%regionBlocks/64] &^= 1 << (addr % 64) }
func (m *bitmap) has(addr disk.Addr) bool { return m[addr%regionBlocks/64]&(1<<(addr%64)) != 0 }

func (m *bitmap) merge(other *bitmap) {
	if other != nil {
		for i, word := range other {
			m[i] |= word
		}
	}
}

func (m *bitmap) count() (n uint64) {
	for _, word := range m {
		n += uint64(bits.OnesCount64(word))
	}
	return n
}

// first returns the lowest bit that is set.
func (m *bitmap) first() (bit int, ok bool) {
	for i, word := range m {
		if word != 0 {
			return i*64 + bits.TrailingZeros64(word), true
		}
	}
	return 0, false
}

// blockSet is a set of addresses, by region.
type blockSet map[uint64]*bitmap

func (s blockSet) region(region uint64) *bitmap {
	m := s[region]
	if m == nil {
		m = new(bitmap)
		s[region] = m
	}
	return m
}

func (s blockSet) add(addr disk.Addr) { s.region(regionOf(addr)).set(addr) }

func (s blockSet) has(addr disk.Addr) bool {
	m := s[regionOf(addr)]
	return m != nil && m.has(addr)
}

func (s blockSet) remove(addr disk.Addr) {
	if m := s[regionOf(addr)]; m != nil {
		if m.unset(addr); *m == (bitmap{}) {
			delete(s, regionOf(addr))
		}
	}
}
