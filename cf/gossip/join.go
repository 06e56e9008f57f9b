package gossip

import (
	"net/netip"
	"slices"
	"time"
)

// SetPeers lists the addresses to stay joined with, and may include this node's.
// Any that is not alive is tried twice a second, which heals partitions and restarts.
// Each node needs the list: one that is only found by others may learn of them late.
func (g *Gossip) SetPeers(peers []netip.AddrPort) {
	g.mu.Lock()
	g.peers = nil
	for _, p := range peers {
		g.peers = append(g.peers, netip.AddrPortFrom(p.Addr().Unmap(), p.Port()))
	}
	g.mu.Unlock()
	select {
	case g.changed <- struct{}{}:
	default:
	}
}

func (g *Gossip) keepJoined() {
	ticker := time.NewTicker(joinEvery)
	defer ticker.Stop()
	for {
		select {
		case <-g.ctx.Done():
			return
		case <-ticker.C:
		case <-g.changed:
		}
		g.joinMissing()
	}
}

func (g *Gossip) joinMissing() {
	members := g.Members()
	g.mu.Lock()
	defer g.mu.Unlock()
	for _, address := range g.peers {
		alive := slices.ContainsFunc(members, func(m Member) bool { return m.Address == address && m.State == Alive })
		if alive || g.joining[address] || address == g.address {
			continue
		}
		g.joining[address] = true
		go func() {
			// Serf's own Join takes one at a time, so a silent node would hold up the rest.
			_, _ = g.serf.Memberlist().Join([]string{address.String()}) // it is tried again
			g.mu.Lock()
			defer g.mu.Unlock()
			delete(g.joining, address)
		}()
	}
}
