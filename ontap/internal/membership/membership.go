// Package membership makes a process a node of its cluster, and keeps it in touch with the others.
//
// A blank data folder founds a cluster only if its node is the first in the file
// and every other node in the file answers that it is blank too. So a first node
// that was wiped never founds a second cluster, whoever is down. Any other blank
// folder asks to be admitted. Its token is durable before it asks, so after a
// crash it gets the same answer, and another folder with its name gets a refusal.
//
// All of that travels in greetings, which need only the secret. A node also greets
// at each start and while it has no leader. That tells it of nodes that its map
// lacks or that have moved, and whether it has been removed or is a duplicate.
package membership

import (
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/gossip"
	"github.com/sheafnas/sheaf/cf/traffic"
	"github.com/sheafnas/sheaf/cf/transport"
	"github.com/sheafnas/sheaf/vldb"
	"github.com/sheafnas/sheaf/vldb/replica"
)

// Listed is a node as the configuration file describes it.
type Listed struct {
	Name    string // may be empty if it is the only one
	Profile vldb.Profile
}

// Config describes this node and those that it looks for.
type Config struct {
	Cluster string // empty if not given
	Self    Listed
	File    []Listed // all of the file's nodes, in its order
	Secret  []byte   // nil keeps the node alone
	DB      *replica.Replica
	Log     *slog.Logger
	Metrics prometheus.Registerer
}

// Membership is one node's place in its cluster.
type Membership struct {
	config    Config
	db        *replica.Replica
	log       *slog.Logger
	transport *transport.Transport // nil on a node that is alone
	traffic   *traffic.Meter       // of transport
	gossip    atomic.Pointer[gossip.Gossip]
	admitting atomic.Bool // the database runs, and has this node's present profile

	mu      sync.Mutex
	heard   map[cf.NodeID]hearsay
	waiting string
}

// Open checks that the data folder is this node's, and starts to answer greetings.
func Open(config Config) (*Membership, error) {
	m := &Membership{config: config, db: config.DB, log: config.Log, heard: map[cf.NodeID]hearsay{}}
	known := m.db.Map()
	if _, err := m.updates(known); err != nil {
		return nil, err
	}
	switch err := m.listen(); {
	case err == nil:
	case len(config.File) > 1 || len(known.Nodes) > 1:
		return nil, err
	case config.Secret != nil:
		m.log.Warn("no other node can join this one", "reason", err)
	}
	return m, nil
}

func (m *Membership) listen() (err error) {
	self := &m.config.Self
	address := self.Profile.Fabric()
	switch {
	case m.config.Secret == nil:
		return errors.New("the cluster has several nodes, and so needs its secret: name it as secret_file, or set SHEAF_SECRET")
	case address.Addr().IsUnspecified():
		return fmt.Errorf("other nodes cannot reach this one at %s: put an address that `ip address` shows first", address.Addr())
	}
	m.transport, err = transport.Listen(transport.Config{
		Address: address, Secret: m.config.Secret, Level: uint32(self.Profile.Level), Log: m.log, Metrics: m.config.Metrics,
	})
	switch {
	case errors.Is(err, syscall.EADDRINUSE):
		return fmt.Errorf("%s is in use, so node %s is probably running in another process: stop that one, or give this one another name and address",
			address, m.name())
	case err != nil:
		return err
	}
	if m.traffic = traffic.NewMeter(m.transport); m.config.Metrics != nil {
		m.config.Metrics.MustRegister(m.traffic)
	}
	m.transport.OnGreeting(m.answerGreeting)
	return nil
}

// Network returns the way to the other nodes, or nil on a node that is alone.
func (m *Membership) Network() cf.Network {
	if m.transport == nil {
		return nil
	}
	return m.traffic
}

// Waiting returns what the node waits for before it can serve, or nothing.
func (m *Membership) Waiting() string {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.waiting
}

// WaitFor records what the node waits for, and logs it if it is news.
func (m *Membership) WaitFor(reason string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if reason != m.waiting && reason != "" {
		m.log.Info("waiting", "for", reason)
	}
	m.waiting = reason
}

// Leave tells the others that the node stops on purpose.
func (m *Membership) Leave() {
	if g := m.gossip.Load(); g != nil {
		g.Leave()
	}
}

// Close ends all talk with the other nodes, and waits for the calls that they have made.
func (m *Membership) Close() (err error) {
	if g := m.gossip.Load(); g != nil {
		err = g.Close()
	}
	if m.transport != nil {
		err = errors.Join(err, m.transport.Close())
	}
	return err
}
