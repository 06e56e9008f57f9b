package floating

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/sheafnas/sheaf/cf/sched"
)

const (
	// maxRemembered bounds the book: sixteen N-blades' worth of connections. The longest unseen go first.
	maxRemembered = 16384
	// maxReport bounds the connections in one message.
	maxReport = 1024
	// An open connection is reported again each refreshEvery. A closed one stays for
	// rememberFor, because Linux comes back from the same port, perhaps to a frozen node.
	refreshEvery = time.Minute
	rememberFor  = 10 * time.Minute
)

// book lists the connections that any node has lately had on a floating address.
type book struct {
	entries map[connection]*entry
	serial  uint64 // the last one given
	edition uint64 // changes with the set of connections
	swept   sched.Instant
}

type entry struct {
	seen   sched.Instant
	open   bool   // on this node
	serial uint64 // orders what this node has to report; zero for hearsay
}

func newBook() *book { return &book{entries: make(map[connection]*entry)} }

func (c connection) compare(other connection) int {
	return cmp.Or(c.Addr.Compare(other.Addr), c.Client.Compare(other.Client))
}

func (b *book) enter(now sched.Instant, c connection) *entry {
	e := b.entries[c]
	if e == nil {
		e = new(entry)
		b.entries[c] = e
		b.edition++
	}
	e.seen = now
	return e
}

// observe notes all that is open on one of this node's addresses.
func (b *book) observe(now sched.Instant, addr netip.Addr, clients []netip.AddrPort) {
	slices.SortFunc(clients, netip.AddrPort.Compare)
	for c, e := range b.entries {
		if e.open && c.Addr == addr {
			_, e.open = slices.BinarySearchFunc(clients, c.Client, netip.AddrPort.Compare)
		}
	}
	for _, client := range clients {
		c := connection{addr, client}
		if e := b.entries[c]; e == nil || !e.open || now-e.seen >= refreshEvery {
			b.serial++
			e = b.enter(now, c)
			e.open, e.serial = true, b.serial
		}
	}
	b.sweep(now)
}

// recall notes what the disk kept. It is reported again, since the crash may have come first.
func (b *book) recall(now sched.Instant, connections []connection) {
	b.learn(now, connections)
	for _, c := range b.all() {
		b.serial++
		b.entries[c].serial = b.serial
	}
}

// learn notes what another node reported.
func (b *book) learn(now sched.Instant, connections []connection) {
	for _, c := range connections {
		if c.Addr.IsValid() && c.Client.IsValid() && c.Addr.Is4() == c.Client.Addr().Is4() {
			b.enter(now, c)
		}
	}
	b.sweep(now)
}

// sweep keeps the bounds. It frees an eighth at a time, so that a full book is seldom sorted.
func (b *book) sweep(now sched.Instant) {
	before := len(b.entries)
	if now-b.swept >= refreshEvery {
		b.swept = now
		maps.DeleteFunc(b.entries, func(_ connection, e *entry) bool { return !e.open && now-e.seen > rememberFor })
	}
	if len(b.entries) > maxRemembered {
		closed := b.list(func(_ connection, e *entry) bool { return !e.open })
		slices.SortStableFunc(closed, func(x, y connection) int { return cmp.Compare(b.entries[x].seen, b.entries[y].seen) })
		for _, c := range closed[:min(len(closed), len(b.entries)-maxRemembered*7/8)] {
			delete(b.entries, c)
		}
	}
	if len(b.entries) != before {
		b.edition++
	}
}

func (b *book) list(wanted func(connection, *entry) bool) []connection {
	var list []connection
	for c, e := range b.entries {
		if wanted(c, e) {
			list = append(list, c)
		}
	}
	slices.SortFunc(list, connection.compare)
	return list
}

func (b *book) all() []connection { return b.list(func(connection, *entry) bool { return true }) }

// elsewhere returns the clients of an address that are not connected to this node.
func (b *book) elsewhere(addr netip.Addr) []netip.AddrPort {
	var clients []netip.AddrPort
	for _, c := range b.list(func(c connection, e *entry) bool { return c.Addr == addr && !e.open }) {
		clients = append(clients, c.Client)
	}
	return clients
}

// since returns the next connections that this node saw after a serial, and the serial that they reach.
func (b *book) since(serial uint64) ([]connection, uint64) {
	news := b.list(func(_ connection, e *entry) bool { return e.serial > serial })
	if len(news) <= maxReport {
		return news, b.serial
	}
	slices.SortFunc(news, func(x, y connection) int { return cmp.Compare(b.entries[x].serial, b.entries[y].serial) })
	return news[:maxReport], b.entries[news[maxReport-1]].serial
}
