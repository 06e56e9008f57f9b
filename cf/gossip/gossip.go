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
	Tags    map[string]string     // at most 512 bytes, encoded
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
	ctx     context.Context // ends the joining
	cancel  context.CancelFunc
	changed chan struct{}
	closed  sync.Once
	tagging sync.Mutex

	mu      sync.Mutex
	peers   []netip.AddrPort
	joining map[netip.AddrPort]bool
}

const (
	probeEvery  = 250 * time.Millisecond
	gossipEvery = 100 * time.Millisecond
	joinEvery   = 500 * time.Millisecond
)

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
	g := &Gossip{metrics: c.Metrics, changed: make(chan struct{}, 1), joining: make(map[netip.AddrPort]bool)}
	if g.serf, err = serf.Create(serfConfig(c, key)); err != nil {
		return nil, fmt.Errorf("cannot gossip on %s: %w", c.Address, err)
	}
	g.address = addressOf(g.serf.LocalMember())
	if g.metrics != nil {
		if err := g.metrics.Register(collector{g}); err != nil {
			return nil, errors.Join(err, g.serf.Shutdown())
		}
	}
	g.ctx, g.cancel = context.WithCancel(context.Background())
	go g.keepJoined()
	return g, nil
}

func serfConfig(c Config, key []byte) *serf.Config {
	logger := log.New(&logWriter{log: c.Log}, "", 0)

	m := memberlist.DefaultLANConfig()
	m.BindAddr, m.BindPort = c.Address.Addr().Unmap().String(), int(c.Address.Port())
	m.SecretKey, m.Logger = key, logger
	m.EnableCompression = false // costs more than the few bytes of a probe
	m.TCPTimeout = time.Second
	// A probe fails after one interval, and the suspect then has four to object.
	m.ProbeInterval, m.ProbeTimeout = probeEvery, probeEvery/2
	m.SuspicionMult, m.SuspicionMaxTimeoutMult = 4, 2
	m.AwarenessMaxMultiplier = 2 // a node whose probes fail slows down, in case the fault is its own
	m.GossipInterval = gossipEvery
	m.PushPullInterval = 10 * time.Second
	m.DeadNodeReclaimTime = time.Nanosecond // a failed node may return at another address

	s := serf.DefaultConfig()
	s.NodeName, s.Tags, s.MemberlistConfig = c.Name, maps.Clone(c.Tags), m
	s.Logger, s.LogOutput = logger, nil
	s.EnableNameConflictResolution = false // it holds a vote, and shuts the loser down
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
		switch m.Status {
		case serf.StatusAlive:
			state = Alive
		case serf.StatusLeaving, serf.StatusLeft:
			state = Left
		}
		members = append(members, Member{Name: m.Name, Address: addressOf(m), State: state, Tags: maps.Clone(m.Tags)})
	}
	slices.SortFunc(members, func(a, b Member) int { return strings.Compare(a.Name, b.Name) })
	return members
}

func addressOf(m serf.Member) netip.AddrPort {
	ip, _ := netip.AddrFromSlice(m.Addr)
	return netip.AddrPortFrom(ip.Unmap(), m.Port)
}

// SetTags replaces this node's tags, and waits up to 300 ms while they spread.
// It fails only if they are too large.
func (g *Gossip) SetTags(tags map[string]string) error {
	g.tagging.Lock()
	defer g.tagging.Unlock()
	err := g.serf.SetTags(maps.Clone(tags))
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

// Leave tells the others that this node stops on purpose, within 600 ms. Only Close may follow.
func (g *Gossip) Leave() {
	g.cancel()
	_ = g.serf.Leave() // at worst the others find that it failed
}

// Close closes the ports. Without Leave, the others find that the node has failed.
func (g *Gossip) Close() (err error) {
	g.closed.Do(func() {
		g.cancel()
		if g.metrics != nil {
			g.metrics.Unregister(collector{g})
		}
		err = g.serf.Shutdown()
	})
	return err
}
