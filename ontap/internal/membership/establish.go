package membership

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/sheafnas/sheaf/cf/gossip"
	"github.com/sheafnas/sheaf/cf/transport"
	"github.com/sheafnas/sheaf/ontap/internal/config"
	"github.com/sheafnas/sheaf/vldb"
)

// The pauses between the rounds of a node that is blank.
const (
	firstPause = 20 * time.Millisecond
	lastPause  = 300 * time.Millisecond
)

// Establish returns once the node has an id that no node in reach objects to.
func (m *Membership) Establish(ctx context.Context) error {
	if m.transport == nil {
		if m.db.Identity().Node != 0 {
			return nil
		}
		return m.found()
	}
	if m.db.Identity().Node != 0 {
		if err := m.consult(ctx, true); err != nil {
			return err
		}
	}
	for pause := firstPause; m.db.Identity().Node == 0; pause = min(2*pause, lastPause) {
		waiting, err := m.seek(ctx)
		if err = cmp.Or(ctx.Err(), err); err != nil {
			return err
		}
		if m.WaitFor(waiting); waiting != "" {
			time.Sleep(pause)
		}
	}
	self := m.db.Identity()
	m.transport.SetIdentity(self.Cluster, self.Node)
	g, err := gossip.Start(gossip.Config{
		Name: m.name(), Address: m.config.Self.Profile.Gossip(), Secret: m.config.Secret, Log: m.log, Metrics: m.config.Metrics,
	})
	if err != nil {
		return fmt.Errorf("%w: free the port, or change it under the node's ports", err)
	}
	m.gossip.Store(g)
	m.connect()
	return nil
}

func (m *Membership) found() error {
	c := vldb.Found{Cluster: cmp.Or(m.config.Cluster, config.DefaultCluster), Node: m.name(), Profile: m.config.Self.Profile}
	_, _ = rand.Read(c.AdminKey[:]) // it never fails
	_, _ = rand.Read(c.ID[:])       // it never fails
	if len(m.config.File) > 1 {
		m.log.Info("founding a cluster, since every node in the file is blank", "cluster", c.Cluster)
	}
	return m.db.Found(c)
}

// seek makes one attempt to found or join. If it has no id then, it says what it waits for.
func (m *Membership) seek(ctx context.Context) (waiting string, err error) {
	replies := m.greetAll(ctx)
	if err := m.checkOutvoted(replies); err != nil {
		return "", err
	}
	var sponsor *reply
	var obstacles []string
	own := m.card()
	for i, r := range replies {
		switch {
		case r.err != nil:
			obstacles = append(obstacles, absence(r.to.Name, r.to.Profile.Fabric().Addr(), r.err))
		case r.Identity.Node != 0 && sponsor != nil && sponsor.Identity.Cluster != r.Identity.Cluster:
			return fmt.Sprintf("one cluster to join: %s and %s have the data folders of different ones", sponsor.to.Name, r.to.Name), nil
		case r.Identity.Node != 0:
			if sponsor == nil || r.Serving && !sponsor.Serving {
				sponsor = &replies[i]
			}
		case r.Name != r.to.Name:
			obstacles = append(obstacles, fmt.Sprintf("the node at the address of %s calls itself %s", r.to.Name, r.Name))
		case r.Founder != own.Founder || r.Cluster != own.Cluster:
			obstacles = append(obstacles, fmt.Sprintf("the file of %s has another cluster name or another first node", r.Name))
		}
	}
	switch {
	case sponsor != nil:
		return m.join(ctx, sponsor.to)
	case len(obstacles) > 0:
		return "a cluster to join, or for all nodes of the file, to found one: " + strings.Join(obstacles, "; "), nil
	case m.config.File[0].Name != m.config.Self.Name:
		return own.Founder + " to found the cluster", nil
	}
	return "", m.found()
}

func (m *Membership) join(ctx context.Context, sponsor Listed) (waiting string, err error) {
	r := m.greet(ctx, sponsor, true)
	switch {
	case r.err != nil:
		return "admission: " + absence(sponsor.Name, sponsor.Profile.Fabric().Addr(), r.err), nil //nolint:nilerr // it is a reason to wait
	case r.Refusal != "":
		return "", errors.New(r.Refusal)
	case r.Admitted == 0:
		return fmt.Sprintf("admission by %s: %s", sponsor.Name, r.Obstacle), nil
	}
	if err := m.db.Join(r.Identity.Cluster, r.Admitted); err != nil {
		return "", err
	}
	m.learn(&r.answer)
	m.log.Info("joined the cluster", "through", sponsor.Name, "id", r.Admitted)
	return "", nil
}

// consult greets all nodes, and fails if this one must stop. Only a node that has
// not yet been in touch with its cluster doubts its own secret and data folder.
func (m *Membership) consult(ctx context.Context, doubting bool) error {
	replies := m.greetAll(ctx)
	for _, r := range replies {
		switch {
		case r.err != nil || r.Identity.Cluster != m.db.Identity().Cluster:
		case r.Removed:
			return Removal(r.Refusal)
		case r.Refusal != "":
			return errors.New(r.Refusal)
		default:
			m.learn(&r.answer)
			doubting = false
		}
	}
	if doubting {
		return m.checkOutvoted(replies)
	}
	return nil
}

// checkOutvoted fails if the replies show that it is this node whose secret or data folder is wrong.
func (m *Membership) checkOutvoted(replies []reply) error {
	var others []string
	for _, r := range replies {
		if errors.Is(r.err, transport.ErrWrongSecret) {
			others = append(others, r.to.Name)
		}
	}
	if isMajority(others, replies) {
		return fmt.Errorf("this node's secret is not that of %s: give every node the same secret_file or SHEAF_SECRET", strings.Join(others, ", "))
	}
	return m.checkNotForeign(replies)
}

// checkNotForeign fails if most nodes are of another cluster, or one that works has a node of this name.
func (m *Membership) checkNotForeign(replies []reply) error {
	self, claimed := m.db.Identity(), false
	var others []string
	for _, r := range replies {
		if r.err == nil && self.Node != 0 && r.Identity.Node != 0 && r.Identity.Cluster != self.Cluster {
			others = append(others, r.to.Name)
			claimed = claimed || r.Serving && (&vldb.Map{Nodes: r.Nodes}).NodeNamed(m.name()) != nil
		}
	}
	if claimed || isMajority(others, replies) {
		return fmt.Errorf("the data folder belongs to another cluster than that of %s: name this node's own folder with --data", strings.Join(others, ", "))
	}
	return nil
}

// isMajority counts this node among all.
func isMajority(some []string, replies []reply) bool { return len(some) > (len(replies)+1)/2 }
