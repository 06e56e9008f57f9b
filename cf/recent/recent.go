// Package recent keeps some values that are named by a hash of their contents. Such a
// name never stands for anything else, so no entry goes out of date.
package recent

import "sync/atomic"

// Size is how many values a Table keeps.
const Size = 509

// Table is safe for concurrent use, and takes no lock. The zero value is empty.
type Table[V any] struct {
	slots [Size]atomic.Pointer[entry[V]]
}

type entry[V any] struct {
	hash  uint64
	value V
}

// Get returns the value with a hash, if it is still there.
func (t *Table[V]) Get(hash uint64) (value V, found bool) {
	if e := t.slots[hash%Size].Load(); e != nil && e.hash == hash {
		return e.value, true
	}
	return value, false
}

// Put keeps a value, in place of at most one other.
func (t *Table[V]) Put(hash uint64, value V) { t.slots[hash%Size].Store(&entry[V]{hash, value}) }
