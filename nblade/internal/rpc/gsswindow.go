package rpc

import "sync"

// windowSize is how far a call may be overtaken. One context can be in use on many
// connections, of which some wait for a budget while others are read.
const windowSize = 4096

// window remembers the last windowSize sequence numbers of a context.
type window struct {
	mu      sync.Mutex
	highest uint32
	seen    [windowSize / 64]uint64
}

// admit reports whether a number is new and recent, and notes it.
func (w *window) admit(sequence uint32) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	if sequence > w.highest && sequence-w.highest >= windowSize {
		w.highest, w.seen = sequence, [len(w.seen)]uint64{}
	}
	for w.highest < sequence {
		w.highest++
		w.seen[w.highest%windowSize/64] &^= 1 << (w.highest % 64)
	}
	word, bit := &w.seen[sequence%windowSize/64], uint64(1)<<(sequence%64)
	if w.highest-sequence >= windowSize || *word&bit != 0 {
		return false
	}
	*word |= bit
	return true
}
