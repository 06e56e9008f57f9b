package gossip

import (
	"errors"
	"log/slog"
	"net/netip"
	"sync"
	"time"

	"github.com/hashicorp/serf/serf"
)

// nameGuard keeps a node out of a cluster that has its name at another address.
// The others ignore such a node while the first lives, but they would believe
// it if it said that the name was leaving.
type nameGuard struct {
	name    string
	address netip.AddrPort
	log     *slog.Logger

	mu     sync.Mutex
	warned time.Time
}

var errNameTaken = errors.New("another node gossips under this node's name")

// NotifyMerge implements serf.MergeDelegate.
func (g *nameGuard) NotifyMerge(members []*serf.Member) error {
	for _, m := range members {
		if other := addressOf(*m); m.Name == g.name && other != g.address {
			g.warn(other)
			return errNameTaken
		}
	}
	return nil
}

func (g *nameGuard) warn(other netip.AddrPort) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.warned.IsZero() || time.Since(g.warned) > time.Minute {
		g.warned = time.Now()
		g.log.Warn(errNameTaken.Error(), "name", g.name, "address", other)
	}
}
