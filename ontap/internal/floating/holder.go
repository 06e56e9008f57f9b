package floating

import (
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/vldb"
)

// host is a node's kernel and N-blade. None of its methods waits for another node.
type host interface {
	// faults says why addresses would be served badly here, for those that would.
	faults(addresses []*vldb.Address) map[netip.Addr]error
	// take listens on an address and adds it for kernelLifetime. After an error nothing is left.
	take(p netip.Prefix) error
	// keep starts the lifetime anew. It fails if the address must be dropped.
	keep(addr netip.Addr) error
	// drop undoes take, and resets the connections.
	drop(addr netip.Addr)
	// announce draws the address's traffic here, and then tickles the given clients.
	announce(addr netip.Addr, clients []netip.AddrPort) error
	// callBack hurries those of the clients that are trying to connect.
	callBack(addr netip.Addr, clients []netip.AddrPort)
	// clients returns the far ends of the address's open connections.
	clients(addr netip.Addr) []netip.AddrPort
}

// holder makes a host's addresses follow the grants that it gets.
type holder struct {
	host host
	book *book
	log  *slog.Logger

	held      []*tenure
	faults    map[netip.Addr]error
	checked   sched.Instant
	penalties map[netip.Addr]penalty
}

// tenure is an address that the host has.
type tenure struct {
	lease
	lost sched.Instant // when it went to another node, or zero
	kept sched.Instant

	campaign   sched.Instant // when its announcements began
	announced  sched.Instant
	calledBack bool
	complaint  string // the last failure to announce it
}

// penalty is a failure to take an address.
type penalty struct {
	err    error
	until  sched.Instant
	length time.Duration
}

func (t *tenure) addr() netip.Addr { return t.Prefix.Addr() }

// nextAnnouncement spaces them ever wider, up to a second: Linux answers only one
// stray segment in half a second.
func (t *tenure) nextAnnouncement() sched.Instant {
	if t.announced < t.campaign {
		return t.campaign
	}
	if age := t.announced - t.campaign; age < announceFor {
		return t.announced + min(max(age, 2*retryEvery), time.Second)
	}
	return t.announced + remindEvery
}

// follow acts on the newest grant, and reports whether it took or dropped an address.
func (h *holder) follow(now sched.Instant, m *vldb.Map, g *grant) (changed bool) {
	if now-h.checked >= checkEvery {
		h.faults, h.checked = h.host.faults(m.Addresses), now
		maps.DeleteFunc(h.penalties, func(_ netip.Addr, p penalty) bool { return now-p.until > maxPenalty })
	}
	h.held = slices.DeleteFunc(h.held, func(t *tenure) bool {
		reason := h.reasonToDrop(now, t, g)
		if reason != "" {
			h.drop(now, t, reason)
			changed = true
		}
		return reason != ""
	})
	if now-g.Sent > silence {
		return changed
	}
	for _, l := range g.Leases {
		if addr := l.Prefix.Addr(); h.tenure(addr) == nil && now >= h.penalties[addr].until {
			h.take(now, l, g)
			changed = true
		}
	}
	for _, t := range h.held {
		// Each needs a grant of its own, or it might undo that of the next holder.
		if t.lost == 0 && g.Sent >= t.nextAnnouncement() {
			h.announce(now, t)
		}
	}
	return changed
}

// reasonToDrop keeps the address alive if there is none.
func (h *holder) reasonToDrop(now sched.Instant, t *tenure, g *grant) string {
	granted := slices.IndexFunc(g.Leases, func(l lease) bool { return l.Prefix.Addr() == t.addr() })
	if granted < 0 && t.lost == 0 {
		t.lost = now
	}
	switch {
	case now-t.kept >= kernelLifetime:
		return "the node was held up, and the address has expired"
	case now-g.Sent > holdFor:
		return "no leader of the volume database answers"
	case granted >= 0 && (g.Leases[granted] != t.lease || t.lost != 0):
		return "it was assigned anew"
	case granted < 0 && !slices.Contains(g.Awaited, t.addr()):
		return "it is no longer this node's"
	case granted < 0 && now-t.lost >= handover:
		return "its next holder is late"
	case granted < 0 || now-t.kept < keepEvery:
		return ""
	}
	t.kept = now
	if err := h.host.keep(t.addr()); err != nil {
		return err.Error()
	}
	return ""
}

func (h *holder) take(now sched.Instant, l lease, g *grant) {
	addr := l.Prefix.Addr()
	if err := h.host.take(l.Prefix); err != nil {
		length := min(max(2*h.penalties[addr].length, firstPenalty), maxPenalty)
		h.penalties[addr] = penalty{err, now + length, length}
		h.log.Error("cannot take a floating address", "address", addr, "error", err, "retry_in", length)
		return
	}
	delete(h.penalties, addr)
	h.held = append(h.held, &tenure{lease: l, kept: now, campaign: g.Sent})
	h.log.Info("serving a floating address", "address", addr)
}

func (h *holder) drop(now sched.Instant, t *tenure, reason string) {
	h.book.observe(now, t.addr(), h.host.clients(t.addr()))
	h.host.drop(t.addr())
	h.book.observe(now, t.addr(), nil)
	h.log.Info("dropped a floating address", "address", t.addr(), "reason", reason)
}

func (h *holder) dropAll(now sched.Instant) {
	for _, t := range h.held {
		h.drop(now, t, "the node is stopping")
	}
	h.held = nil
}

func (h *holder) announce(now sched.Instant, t *tenure) {
	var stranded []netip.AddrPort
	if now-t.campaign < announceFor {
		h.book.observe(now, t.addr(), h.host.clients(t.addr()))
		stranded = h.book.elsewhere(t.addr())
	}
	// By the second round, the clients that the first one reset have come back.
	if t.announced != 0 && !t.calledBack {
		t.calledBack = true
		h.host.callBack(t.addr(), stranded)
	}
	t.announced = now
	if err := h.host.announce(t.addr(), stranded); err != nil && err.Error() != t.complaint {
		t.complaint = err.Error()
		h.log.Warn("cannot announce a floating address, so its clients may be slow to follow", "address", t.addr(), "error", err)
	}
}

// contest starts the announcements again, because another node has had a client on the address.
func (h *holder) contest(now sched.Instant, addr netip.Addr) {
	if t := h.tenure(addr); t != nil && now-t.campaign > retryEvery {
		t.campaign = now
	}
}

func (h *holder) tenure(addr netip.Addr) *tenure {
	if i := slices.IndexFunc(h.held, func(t *tenure) bool { return t.addr() == addr }); i >= 0 {
		return h.held[i]
	}
	return nil
}

// fault returns why the node is unfit to hold an address, or nil.
func (h *holder) fault(now sched.Instant, addr netip.Addr) error {
	if p := h.penalties[addr]; now < p.until {
		return p.err
	}
	return h.faults[addr]
}

// wantsGrant reports whether an announcement has become due since the last renewal.
func (h *holder) wantsGrant(now, asked sched.Instant) bool {
	return slices.ContainsFunc(h.held, func(t *tenure) bool {
		due := t.nextAnnouncement()
		return t.lost == 0 && asked < due && due <= now
	})
}

// isBusy reports whether an announcement is near, or a handover under way.
func (h *holder) isBusy(now sched.Instant) bool {
	return slices.ContainsFunc(h.held, func(t *tenure) bool { return t.lost != 0 || now-t.campaign < time.Second })
}
