package wafl

// node is one block of a table: a header, sorted slots growing upwards, and
// their values packed against the end. In an inner node a value is the index of
// a child, and a key is the lowest that the child may hold.
type node block

const (
	nodeVersion = 1

	atNodeLevel = 1
	atNodeCount = 2
	atNodeHeap  = 4 // offset of the lowest value
	atNodeUsed  = 6 // bytes of slots and live values
	nodeHeader  = 8
	nodeRoom    = BlockSize - nodeHeader

	slotSize    = 12 // key, offset, length
	atSlotValue = 8
	atSlotSize  = 10
)

func (n *node) field(at int) int   { return int(le.Uint16(n[at:])) }
func (n *node) setField(at, v int) { le.PutUint16(n[at:], uint16(v)) }
func (n *node) level() uint8       { return n[atNodeLevel] }
func (n *node) count() int         { return n.field(atNodeCount) }
func (n *node) used() int          { return n.field(atNodeUsed) }

func slotAt(i int) int { return nodeHeader + i*slotSize }

func (n *node) key(i int) uint64 { return le.Uint64(n[slotAt(i):]) }

func (n *node) value(i int) []byte {
	at := n.field(slotAt(i) + atSlotValue)
	return n[at : at+n.field(slotAt(i)+atSlotSize)]
}

func (n *node) child(i int) uint64 { return le.Uint64(n.value(i)) }

func (n *node) reset(level uint8) {
	clear(n[:])
	n[0], n[atNodeLevel] = nodeVersion, level
	n.setField(atNodeHeap, BlockSize)
}

// search returns the first slot whose key is at least the given one.
func (n *node) search(key uint64) (i int, found bool) {
	end := n.count()
	for i < end {
		if mid := (i + end) / 2; n.key(mid) < key {
			i = mid + 1
		} else {
			end = mid
		}
	}
	return i, i < n.count() && n.key(i) == key
}

// route returns the slot of the child that a key belongs to.
func (n *node) route(key uint64) int {
	i, found := n.search(key)
	if found {
		return i
	}
	return max(i-1, 0)
}

func (n *node) fits(value []byte) bool { return n.used()+slotSize+len(value) <= nodeRoom }

// insert adds an entry that fits at slot i.
func (n *node) insert(i int, key uint64, value []byte) {
	count := n.count()
	if n.field(atNodeHeap)-len(value) < slotAt(count+1) {
		old := *n
		n.reset(old.level())
		n.take(&old, 0, count)
	}
	heap := n.field(atNodeHeap) - len(value)
	copy(n[heap:], value)
	copy(n[slotAt(i+1):], n[slotAt(i):slotAt(count)])
	le.PutUint64(n[slotAt(i):], key)
	n.setField(slotAt(i)+atSlotValue, heap)
	n.setField(slotAt(i)+atSlotSize, len(value))
	n.setField(atNodeHeap, heap)
	n.setField(atNodeCount, count+1)
	n.setField(atNodeUsed, n.used()+slotSize+len(value))
}

// take appends the entries of another node from slot first up to end.
func (n *node) take(from *node, first, end int) {
	for i := first; i < end; i++ {
		n.insert(n.count(), from.key(i), from.value(i))
	}
}

func (n *node) remove(i int) {
	count := n.count()
	n.setField(atNodeUsed, n.used()-slotSize-len(n.value(i)))
	copy(n[slotAt(i):], n[slotAt(i+1):slotAt(count)])
	n.setField(atNodeCount, count-1)
}

// split moves the upper entries of a full node to an empty one, and adds an
// entry at slot i. One added at the end goes alone, so that ascending keys fill
// their nodes.
func (n *node) split(right *node, i int, key uint64, value []byte) {
	count := n.count()
	if i == count {
		right.insert(0, key, value)
		return
	}
	old, half := *n, 0
	n.reset(old.level())
	for ; n.used() < old.used()/2; half++ {
		n.take(&old, half, half+1)
	}
	right.take(&old, half, count)
	if i <= half {
		n.insert(i, key, value)
	} else {
		right.insert(i-half, key, value)
	}
}
