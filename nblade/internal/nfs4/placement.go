package nfs4

import (
	"context"
	"math/bits"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
)

// Which address a client is given for the stripes of a member.
//
// Linux gives up on a data server at once if it is refused or reset, and after minutes if it hears
// nothing. Another node takes a floating address within seconds, and resets its connections. So
// only those are named, unless there are none and an administrator accepts the minutes.

const (
	greet cf.Method[struct{}, greeting] = "pnfs.greet"

	// greetingLife is how long a node's answer, or its silence, goes into new layouts.
	greetingLife = 2 * time.Second
	// peerTimeout is short, because a client waits meanwhile, and can do without the answer.
	peerTimeout = time.Second
)

// greeting is what an N-blade that is ready to be a data server says of itself. The zero value is none.
type greeting struct {
	Port uint16 `json:"port"`
	Boot uint32 `json:"boot"`
}

// greetings is the last that each node has said.
type greetings struct {
	mu     sync.Mutex
	byNode map[cf.NodeID]heard
}

type heard struct {
	greeting
	at time.Time
}

func (g *greetings) of(node cf.NodeID) heard {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.byNode[node]
}

func (g *greetings) note(m *vldb.Map, node cf.NodeID, said greeting) {
	g.mu.Lock()
	defer g.mu.Unlock()
	for other := range g.byNode {
		if m.Node(other) == nil {
			delete(g.byNode, other)
		}
	}
	g.byNode[node] = heard{said, time.Now()}
}

func (s *state) answerGreeting(context.Context, cf.NodeID, struct{}) (greeting, error) {
	if !s.serves() {
		return greeting{}, cf.ErrUnavailable
	}
	return greeting{s.port, s.boot}, nil
}

// isPeer reports whether a node has an N-blade that may answer.
func (s *state) isPeer(m *vldb.Map, node cf.NodeID) bool {
	n := m.Node(node)
	return n != nil && n.Role.HasNBlade() && (s.pnfs.Up == nil || s.pnfs.Up(node))
}

// ungreeted returns the other N-blades that lead some members and have not been asked lately.
func (s *state) ungreeted(m *vldb.Map, members []*vldb.Member) (nodes []cf.NodeID) {
	for _, member := range members {
		node := s.fs.Leader(member)
		if node != s.table.Node() && s.isPeer(m, node) && time.Since(s.greetings.of(node).at) > greetingLife && !slices.Contains(nodes, node) {
			nodes = append(nodes, node)
		}
	}
	return nodes
}

func (s *state) greetAll(nodes []cf.NodeID) {
	var all sync.WaitGroup
	for _, node := range nodes {
		all.Go(func() {
			said, _ := greet.Ask(s.ctx, s.pnfs.Control, node, peerTimeout, struct{}{}) // without an answer it is no data server
			s.greetings.note(s.table.Map(), node, said)
		})
	}
	all.Wait()
}

// dataServer is where a client sends the I/O of one member. The zero value is the address that it has mounted.
type dataServer struct {
	address netip.AddrPort
	// These make another device of an address that has moved or restarted: Linux shuns one that has failed for two minutes.
	boot  uint32
	moves uint64
}

// serverFor sends nothing.
func (s *state) serverFor(m *vldb.Map, member *vldb.Member, mounted netip.Addr) dataServer {
	node := s.fs.Leader(member)
	said := s.greetings.of(node)
	if node == s.table.Node() || !s.isPeer(m, node) || said.Port == 0 {
		return dataServer{}
	}
	floats := false
	for _, a := range m.Addresses {
		if near := a.Prefix.Contains(mounted); near && a.Holder == node && a.Prefix.Addr() != mounted {
			return dataServer{netip.AddrPortFrom(a.Prefix.Addr(), said.Port), said.Boot, a.Moves}
		} else if near {
			floats = true
		}
	}
	self := m.Node(s.table.Node())
	if floats || !s.pnfs.OwnAddresses || self == nil {
		return dataServer{}
	}
	if own := counterpart(mounted, self.Addresses, m.Node(node).Addresses); own.IsValid() {
		return dataServer{address: netip.AddrPortFrom(own, said.Port), boot: said.Boot}
	}
	return dataServer{}
}

// counterpart returns that of a node's addresses which is on the network of a mounted one, or the zero
// value. Networks are not known, so it is the nearest, unless another of ours is nearer to it.
func counterpart(mounted netip.Addr, ours, theirs []netip.Addr) (nearest netip.Addr) {
	best := -1
	for _, addr := range theirs {
		if n := nearness(mounted, addr); n > best && addr != mounted {
			nearest, best = addr, n
		}
	}
	if slices.ContainsFunc(ours, func(addr netip.Addr) bool { return nearness(addr, nearest) > best }) {
		return netip.Addr{}
	}
	return nearest
}

// nearness counts the leading bits that two addresses share. It is -1 if one who reaches the first is unlikely to reach the second.
func nearness(a, b netip.Addr) (shared int) {
	if alike := a.IsGlobalUnicast() && b.IsGlobalUnicast() || a.IsLoopback() && b.IsLoopback(); !alike || a.BitLen() != b.BitLen() {
		return -1
	}
	x, y := a.As16(), b.As16()
	for i := 0; i < len(x) && shared == 8*i; i++ {
		shared += bits.LeadingZeros8(x[i] ^ y[i])
	}
	return shared
}
