// Package gossip tells which nodes are alive, by Serf.
//
// It only informs. A member may be called failed while it works, or alive for a
// moment after it died, so nothing that must be right may rest on it: Raft decides.
// It keeps nothing on disk, and a node that starts again joins like a new one.
package gossip

import (
	"context"
	"errors"
	"fmt"
	"log"
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/hashicorp/memberlist"
	"github.com/hashicorp/serf/serf"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/sheafnas/sheaf/cf/internal/keys"
)

// Config describes a node's part in the gossip.
type Config struct {
	Name    string
	Address netip.AddrPort // for TCP and UDP; port 0 picks one
	Secret  []byte
	Tags    map[string]string     // about 500 bytes at most; the name "~" is taken
	Log     *slog.Logger          // may be nil
	Metrics prometheus.Registerer // may be nil
}

// State is what the gossip says of a member.
type State string

// The states.
const (
	Alive  State = "alive"
	Left   State = "left" // it said that it would stop
	Failed State = "failed"
)

// Member is a node that the gossip has heard of.
type Member struct {
	Name    string
	Address netip.AddrPort
	State   State
	Tags    map[string]string
}

// Gossip is a running member. All its methods may be called at any time.
type Gossip struct {
	serf    *serf.Serf
	address netip.AddrPort
	metrics prometheus.Registerer
	ctx     context.Context // ends with Leave or Close
	cancel  context.CancelFunc
	changed chan struct{}

	acting sync.Mutex // Serf panics if it is changed while it shuts down
	closed bool

	mu      sync.Mutex
	peers   []netip.AddrPort
	joining map[netip.AddrPort]bool
}

const (
	probeEvery  = 250 * time.Millisecond
	gossipEvery = 100 * time.Millisecond
	joinEvery   = 500 * time.Millisecond
)

// A tag says that a node stops on purpose. Serf's own message for that is lost if
// states are exchanged while it is on its way, and an old one can outlive a restart.
// The tag is always there, so that there is room for it.
const (
	planTag = "~"
	staying = "s"
	leaving = "l"
)

func withPlan(tags map[string]string, plan string) map[string]string {
	all := make(map[string]string, len(tags)+1)
	maps.Copy(all, tags)
	all[planTag] = plan
	return all
}

// Start opens the ports. The node is alone until SetPeers, or until another joins it.
func Start(c Config) (*Gossip, error) {
	if c.Name == "" {
		return nil, errors.New("a node needs a name to gossip")
	}
	if !c.Address.IsValid() || c.Address.Addr().IsUnspecified() {
		return nil, fmt.Errorf("gossip needs an address that other nodes can reach, not %s", c.Address)
	}
	key, err := keys.Derive(c.Secret, keys.Gossip)
	if err != nil {
		return nil, err
	}
	if c.Log == nil {
		c.Log = slog.New(slog.DiscardHandler)
	}
	// The libraries call every lost probe and stray packet an error.
	logger := slog.NewLogLogger(c.Log.Handler(), slog.LevelDebug)
	ports, err := openPorts(c.Address, logger)
	if err != nil {
		return nil, fmt.Errorf("cannot gossip on %s: %w", c.Address, err)
	}
	g := &Gossip{address: ports.address, metrics: c.Metrics, changed: make(chan struct{}, 1), joining: make(map[netip.AddrPort]bool)}
	if g.serf, err = serf.Create(serfConfig(c, key, ports, logger)); err != nil {
		return nil, errors.Join(fmt.Errorf("cannot gossip: %w", err), ports.Shutdown())
	}
	if g.metrics != nil {
		if err := g.metrics.Register(collector{g}); err != nil {
			return nil, errors.Join(err, g.serf.Shutdown())
		}
	}
	g.ctx, g.cancel = context.WithCancel(context.Background())
	go g.keepJoined()
	return g, nil
}

func serfConfig(c Config, key []byte, ports *ports, logger *log.Logger) *serf.Config {
	m := memberlist.DefaultLANConfig()
	m.Transport, m.SecretKey, m.Logger = ports, key, logger
	m.BindAddr, m.BindPort = ports.address.Addr().String(), int(ports.address.Port())
	m.EnableCompression = false // costs more than the few bytes of a probe
	m.TCPTimeout = streamTimeout
	// A probe fails after one interval, and the suspect then has four to object.
	m.ProbeInterval, m.ProbeTimeout = probeEvery, probeEvery/2
	m.SuspicionMult, m.SuspicionMaxTimeoutMult = 4, 2
	m.AwarenessMaxMultiplier = 2 // a node whose probes fail slows down, in case the fault is its own
	m.GossipInterval = gossipEvery
	m.PushPullInterval = 10 * time.Second
	m.DeadNodeReclaimTime = time.Nanosecond // a failed node may return at another address

	s := serf.DefaultConfig()
	s.NodeName, s.Tags, s.MemberlistConfig = c.Name, withPlan(c.Tags, staying), m
	s.Logger, s.LogOutput = logger, nil
	s.EnableNameConflictResolution = false // it holds a vote, and shuts the loser down
	s.Merge = &nameGuard{name: c.Name, address: ports.address, log: c.Log}
	s.DisableCoordinates = true
	s.BroadcastTimeout, s.LeavePropagateDelay = 3*gossipEvery, 0
	return s
}

// Address returns where the node gossips.
func (g *Gossip) Address() netip.AddrPort { return g.address }

// Members returns all, with this node, by name. Those not alive are dropped after a day.
func (g *Gossip) Members() []Member {
	var members []Member
	for _, m := range g.serf.Members() {
		state := Failed
		switch {
		case m.Status == serf.StatusAlive || m.Status == serf.StatusLeaving:
			state = Alive
		case m.Tags[planTag] == leaving:
			state = Left
		}
		tags := maps.Clone(m.Tags)
		delete(tags, planTag)
		members = append(members, Member{Name: m.Name, Address: addressOf(m), State: state, Tags: tags})
	}
	slices.SortFunc(members, func(a, b Member) int { return strings.Compare(a.Name, b.Name) })
	return members
}

func addressOf(m serf.Member) netip.AddrPort {
	ip, _ := netip.AddrFromSlice(m.Addr)
	return netip.AddrPortFrom(ip.Unmap(), m.Port)
}

// SetTags replaces this node's tags, and waits up to 300 ms while they spread.
// It fails if they are too large, and after Leave or Close.
func (g *Gossip) SetTags(tags map[string]string) error {
	g.acting.Lock()
	defer g.acting.Unlock()
	if g.ctx.Err() != nil {
		return errors.New("the node has left the gossip")
	}
	tags = withPlan(tags, staying)
	err := g.serf.SetTags(tags)
	if maps.Equal(g.serf.LocalMember().Tags, tags) {
		return nil // a broadcast that timed out goes on
	}
	return err
}

// Forget drops a member that has failed or left from every node's list. It waits up
// to 300 ms. A member that is alive stays.
func (g *Gossip) Forget(name string) {
	if slices.ContainsFunc(g.Members(), func(m Member) bool { return m.Name == name && m.State != Alive }) {
		_ = g.serf.RemoveFailedNodePrune(name) // a broadcast that timed out goes on
	}
}

// Leave tells the others that this node stops on purpose, within 500 ms. Only Close may follow.
func (g *Gossip) Leave() {
	g.acting.Lock()
	defer g.acting.Unlock()
	if g.ctx.Err() != nil {
		return
	}
	g.cancel()
	// At worst the others find that it failed.
	_ = g.serf.SetTags(withPlan(g.serf.LocalMember().Tags, leaving))
	_ = g.serf.Memberlist().Leave(2 * gossipEvery)
}

// Close closes the ports. Without Leave, the others find that the node has failed.
func (g *Gossip) Close() error {
	g.acting.Lock()
	defer g.acting.Unlock()
	if !g.closed && g.metrics != nil {
		g.metrics.Unregister(collector{g})
	}
	g.closed = true
	g.cancel()
	return g.serf.Shutdown()
}
