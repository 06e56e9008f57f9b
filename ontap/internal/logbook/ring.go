package logbook

import (
	"bytes"
	"sync"
)

// RingBytes is how much of a node's log a Ring keeps.
const RingBytes = 512 << 10

// maxLine bounds a line in a Ring.
const maxLine = 8 << 10

// Ring keeps the last lines of a log in memory. Its zero value is empty.
type Ring struct {
	mu    sync.Mutex
	lines [][]byte
	size  int
}

// Write takes one line, as a slog.Handler writes it.
func (r *Ring) Write(line []byte) (int, error) {
	kept := bytes.TrimSuffix(line[:min(len(line), maxLine)], []byte("\n"))
	kept = append(bytes.Clone(kept), '\n')
	r.mu.Lock()
	defer r.mu.Unlock()
	r.lines, r.size = append(r.lines, kept), r.size+len(kept)
	for r.size > RingBytes {
		r.size -= len(r.lines[0])
		r.lines[0], r.lines = nil, r.lines[1:]
	}
	return len(line), nil
}

// Bytes returns the lines, oldest first, each through Redact.
func (r *Ring) Bytes() (text []byte) {
	r.mu.Lock()
	lines := append([][]byte(nil), r.lines...)
	r.mu.Unlock()
	for _, line := range lines {
		text = append(append(text, Redact(string(line[:len(line)-1]))...), '\n')
	}
	return text
}
