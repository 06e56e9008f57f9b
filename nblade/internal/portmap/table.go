package portmap

import (
	"slices"
	"sync"

	"github.com/sheafnas/sheaf/nblade/internal/rpc"
)

// maxGuests bounds the mappings that other programs on this machine can add.
const maxGuests = 128

// table is our own mappings, which never change, and then the guests'.
type table struct {
	own int

	mu       sync.Mutex
	mappings []Mapping
}

func (t *table) list() []Mapping {
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.Clone(t.mappings)
}

// find returns a program's mapping on a transport. Unless exact, another version
// will do, so that the client learns from the program which ones there are.
func (t *table) find(caller rpc.Peer, program, version uint32, netID NetID, exact bool) (found Mapping, ok bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	mappings := t.mappings
	if prefersGuest(caller, program, netID) {
		mappings = slices.Concat(mappings[t.own:], mappings[:t.own])
	}
	for _, m := range mappings {
		if m.Program != program || m.NetID != netID {
			continue
		}
		if m.Version == version {
			return m, true
		}
		if !exact {
			found, ok = m, true
		}
	}
	return found, ok
}

// set adds a mapping, and reports whether it is now in the table.
func (t *table) set(guest Mapping) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	for i, m := range t.mappings {
		if m.Program != guest.Program || i < t.own && isShared(m.Program) {
			continue
		}
		if i < t.own {
			return false // another version or transport would draw our clients away
		}
		if m.Version == guest.Version && m.NetID == guest.NetID {
			return m.Address == guest.Address
		}
	}
	if len(t.mappings)-t.own >= maxGuests {
		return false
	}
	t.mappings = append(t.mappings, guest)
	return true
}

// unset removes a version of a guest's program from the given transports, or with
// none given from all. It reports whether there was anything to remove.
func (t *table) unset(program, version uint32, netIDs ...NetID) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	before := len(t.mappings)
	guests := slices.DeleteFunc(t.mappings[t.own:], func(m Mapping) bool {
		return m.Program == program && m.Version == version && (len(netIDs) == 0 || slices.Contains(netIDs, m.NetID))
	})
	t.mappings = t.mappings[:t.own+len(guests)]
	return len(t.mappings) < before
}
