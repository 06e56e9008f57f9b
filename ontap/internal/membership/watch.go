package membership

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/sheafnas/sheaf/cf/gossip"
	"github.com/sheafnas/sheaf/vldb"
)

const (
	// MaxStaleness is how long a node serves from its map without word from a leader.
	MaxStaleness = 5 * time.Second
	// leaderSilence is how long it takes a leader's silence for an election.
	leaderSilence = 2 * time.Second
	checkEvery    = 500 * time.Millisecond
)

// Current reports whether the node has heard from a leader lately enough to serve.
func (m *Membership) Current() bool { return m.transport == nil || m.db.InTouch(MaxStaleness) }

// NoQuorum says why the database may have no leader.
func (m *Membership) NoQuorum() string {
	voters := m.db.Status().Peers.Voters
	if len(voters) == 0 {
		return "this node has yet to get the volume database from the others"
	}
	var absent []string
	for _, id := range voters {
		if !m.Up(id) {
			absent = append(absent, m.Absence(id))
		}
	}
	slices.Sort(absent) // by name: ids follow the order of joining
	needed := len(voters)/2 + 1
	if len(voters)-len(absent) >= needed {
		return "the nodes have not elected a leader yet"
	}
	return fmt.Sprintf("%d of the %d voting nodes must be up, and %s", needed, len(voters), strings.Join(absent, "; "))
}

// FollowMap keeps the node connected with those in its map, until ctx ends or it is removed.
func (m *Membership) FollowMap(ctx context.Context) error {
	var connected []*vldb.Node
	for {
		changed := m.db.Changed()
		// Most changes are of snapshots, and each connect has the gossip dial the nodes that are down.
		if nodes := m.db.Map().Nodes; !slices.Equal(nodes, connected) {
			connected = nodes
			m.connect()
		}
		if err := checkNotRemoved(m.db.Map(), m.db.Identity().Node, m.name()); err != nil {
			return err
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return nil
		}
	}
}

// WatchQuorum logs the loss and return of the quorum, and looks for the others
// while there is none. It ends with ctx, or with the reason why the node must stop.
func (m *Membership) WatchQuorum(ctx context.Context) error {
	ticker := time.NewTicker(checkEvery)
	defer ticker.Stop()
	for had, lost := false, false; m.transport != nil; {
		select {
		case <-ticker.C:
		case <-ctx.Done():
			return nil
		}
		current := m.Current()
		if current && lost {
			m.log.Info("the quorum is back, and this node serves again")
		} else if !current && had && !lost {
			m.log.Warn("the quorum is lost, so this node serves nothing until it is back", "reason", m.NoQuorum())
		}
		had, lost = had || current, had && !current
		var err error
		switch {
		case !m.db.InTouch(leaderSilence):
			err = m.consult(ctx, !had)
		case len(m.db.Map().Nodes) == 1 && len(m.config.File) > 1:
			// Its own quorum proves nothing: it may be a stranger that started before the others.
			err = m.checkNotForeign(m.greetAll(ctx))
		default:
			m.forgetRemoved()
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (m *Membership) forgetRemoved() {
	g := m.gossip.Load()
	for _, member := range g.Members() {
		if member.State != gossip.Alive && m.db.Map().NodeNamed(member.Name) == nil {
			g.Forget(member.Name)
		}
	}
}
