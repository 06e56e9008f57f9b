package mount

import (
	"net/netip"
	"slices"
	"sync"

	nfs "github.com/willscott/go-nfs"
)

// The table's bounds. Past either, the oldest entry goes. A full table of the
// longest paths still fits in one reply.
const (
	maxMounts       = 900
	maxClientMounts = 64
)

type entry struct {
	client netip.Addr
	path   string
}

// table is who has mounted what, oldest first.
type table struct {
	mu      sync.Mutex
	entries []entry
}

func (t *table) add(mount entry) {
	t.mu.Lock()
	defer t.mu.Unlock()
	// A path of the greatest length that gained its first slash cannot be listed.
	if len(mount.path) > nfs.MntPathLen || slices.Contains(t.entries, mount) {
		return
	}
	own, oldestOwn := 0, 0
	for i, other := range slices.Backward(t.entries) {
		if other.client == mount.client {
			own, oldestOwn = own+1, i
		}
	}
	if own >= maxClientMounts {
		t.entries = slices.Delete(t.entries, oldestOwn, oldestOwn+1)
	} else if len(t.entries) >= maxMounts {
		t.entries = slices.Delete(t.entries, 0, 1)
	}
	t.entries = append(t.entries, mount)
}

func (t *table) remove(gone func(entry) bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.entries = slices.DeleteFunc(t.entries, gone)
}

func (t *table) list() []entry {
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.Clone(t.entries)
}
