// Package snmp is a read-only SNMP agent, in versions 2c and 3, and the sender of traps.
//
// Nothing of the cluster is read, or sent, for a message until it has shown the community, or a
// user's MAC, time and encryption. An answer comes from one finished survey, so it never
// waits for a silent node, and a walk keeps to the survey that it began with. Each start of
// the agent has a higher count of boots, which is on disk before the first message is
// read: no message from before a restart is accepted after it.
//
// The codec is this package's own. That of gosnmp, which derives the keys here and is the
// manager in the tests, suits the other end: it holds non-repeaters in one byte, reads a negative
// max-repetitions as a large one, and does not tell the faults apart that an agent has to report.
package snmp

import (
	"context"
	"crypto/subtle"
	"log/slog"
	"math"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/sheafnas/sheaf/ontap/internal/admin"
	"github.com/sheafnas/sheaf/ontap/internal/config"
)

// Config is what an Agent needs.
type Config struct {
	Settings      *config.SNMP // with its secrets read
	Cluster, Node string
	Addresses     []netip.Addr // the node's own, from which traps are sent
	EngineID      []byte
	Boots         int32
	Survey        func(context.Context) *admin.Survey
	Now           func() time.Time
	Log           *slog.Logger
	Metrics       prometheus.Registerer
}

// Agent answers requests.
type Agent struct {
	settings *config.SNMP
	log      *slog.Logger
	engine   *engine
	stats    stats
	count    func(outcome)

	mu    sync.Mutex // one message at a time
	guard *guard
	views *views
}

func newAgent(c *Config) (*Agent, error) {
	e, err := newEngine(c)
	if err != nil {
		return nil, err
	}
	a := &Agent{settings: c.Settings, log: c.Log, engine: e, guard: newGuard(c.Now, c.Log)}
	a.count = counterByResult(c.Metrics, "sheaf_snmp_messages_total", "Datagrams that the SNMP agent has read, by result.",
		answered, discovered, refused, throttled, malformed)
	own := slices.Concat(systemObjects(c, e), hostObjects(), engineObjects(e), a.stats.objects())
	a.views = newViews(c.Survey, c.Now, func(s *admin.Survey, age func() time.Duration) tree {
		return newTree(own, storageObjects(s), clusterObjects(s, age))
	})
	return a, nil
}

// receive returns the answer to a datagram, or nil. It may overwrite the datagram.
func (a *Agent) receive(message []byte, from netip.AddrPort) []byte {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.stats.count(inPackets)
	reply, result := a.process(message, from)
	a.count(result)
	return reply
}

func (a *Agent) process(message []byte, from netip.AddrPort) ([]byte, outcome) {
	holds := func(network netip.Prefix) bool { return network.Contains(from.Addr().WithZone("")) }
	if len(a.settings.Clients) > 0 && !slices.ContainsFunc(a.settings.Clients, holds) {
		a.guard.refuse(from.Addr(), []byte("address"), "the address is not among snmp's clients")
		return nil, refused
	}
	whole := newDecoder(message)
	d := whole.sequence()
	switch version := d.integer(math.MinInt32); {
	case !whole.end() || len(message) > maxMessage:
		return a.discard(parseErrors, malformed)
	case version == version2c:
		return a.receiveV2c(d, from)
	case version == version3:
		return a.receiveV3(message, d, from)
	}
	a.guard.refuse(from.Addr(), []byte("version"), "only SNMP versions 2c and 3 are served")
	return a.discard(badVersions, refused)
}

// receiveV2c follows RFC 1901. The decoder has read the version.
func (a *Agent) receiveV2c(d *decoder, from netip.AddrPort) ([]byte, outcome) {
	offered, request, community := d.octets(), d.pdu(), a.settings.Community.Reveal()
	switch {
	case !d.end():
		return a.discard(parseErrors, malformed)
	case !a.guard.admits(from.Addr(), theCommunity):
		return nil, throttled
	case community == "" || subtle.ConstantTimeCompare(offered, []byte(community)) != 1:
		a.guard.refuse(from.Addr(), append([]byte("community "), offered...), "wrong community")
		return a.discard(badCommunityNames, refused)
	case !request.isRequest():
		return a.discard(unknownPDUHandlers, refused)
	case request.kind == setRequest:
		a.stats.count(badCommunityUses)
	}
	a.guard.accept(from.Addr(), theCommunity)
	return a.answer(request, from, maxMessage, func(p *pdu) []byte { return communityMessage(community, p) })
}

func (a *Agent) answer(request *pdu, from netip.AddrPort, limit int, wrap envelope) ([]byte, outcome) {
	if request.kind == setRequest {
		return respond(request, nil, limit, wrap), refused
	}
	return respond(request, a.views.treeFor(request, from), limit, wrap), answered
}

func (a *Agent) discard(fault stat, result outcome) ([]byte, outcome) {
	a.stats.count(fault)
	return nil, result
}
