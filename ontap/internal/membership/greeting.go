package membership

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/transport"
	"github.com/sheafnas/sheaf/vldb"
	"github.com/sheafnas/sheaf/vldb/replica"
)

const (
	greetTimeout = time.Second
	joinTimeout  = 25 * time.Second // for an admission, which takes a commit
)

// card is what each side of a greeting says of itself.
type card struct {
	Name     string           `json:"name"`
	Cluster  string           `json:"cluster"` // as its file has it
	Founder  string           `json:"founder"` // the first node in its file
	Identity replica.Identity `json:"identity"`
	Profile  vldb.Profile     `json:"profile"`
}

type greeting struct {
	card
	Join bool `json:"join"`
}

type answer struct {
	card
	Nodes   []*vldb.Node `json:"nodes"`   // in its map
	Serving bool         `json:"serving"` // it has a leader, and can admit

	Admitted cf.NodeID `json:"admitted"`
	Obstacle string    `json:"obstacle"` // to an admission, which may pass
	Refusal  string    `json:"refusal"`  // the greeter must stop
	Removed  bool      `json:"removed"`  // why it must
}

// Removal is the error of a node that is no longer part of its cluster.
type Removal string

func (r Removal) Error() string { return string(r) }

func checkNotRemoved(known *vldb.Map, id cf.NodeID, name string) error {
	if n := known.Node(id); id != 0 && known.Removed(id) || n != nil && n.State == vldb.Replaced {
		return Removal(fmt.Sprintf("node %s was removed from cluster %s or replaced, and this data folder is of no more use: "+
			"to join again, start with an empty data folder and a blank disk", name, known.Cluster.Name))
	}
	return nil
}

func (m *Membership) card() card {
	return card{Name: m.name(), Cluster: m.config.Cluster, Founder: m.config.File[0].Name, Identity: m.db.Identity(), Profile: m.config.Self.Profile}
}

func (m *Membership) answerGreeting(_ netip.Addr, request []byte) []byte {
	var g greeting
	a := answer{card: m.card(), Serving: m.admitting.Load() && m.db.InTouch(leaderSilence)}
	switch err := json.Unmarshal(request, &g); {
	case err != nil:
		a.Obstacle = fmt.Sprintf("it cannot read the greeting: %v", err)
	case a.Identity.Node == 0:
	case g.Identity.Cluster == a.Identity.Cluster:
		m.recognise(&g, &a)
	case g.Join:
		m.admit(&g, &a)
	}
	a.Nodes = m.db.Map().Nodes
	reply, _ := json.Marshal(a) // all of its types can be encoded
	return reply
}

// recognise answers a node of this cluster. What even an outdated map refuses stays refused.
func (m *Membership) recognise(g *greeting, a *answer) {
	known := m.db.Map()
	err := checkNotRemoved(known, g.Identity.Node, g.Name)
	if a.Removed = err != nil; err == nil {
		err = errors.Join(m.checkNotRunning(g.Identity.Node, g), known.CheckLevel(g.Name, g.Profile.Level))
	}
	if err != nil {
		a.Refusal = err.Error()
		return
	}
	m.hear(g.Identity.Node, g.Profile)
}

// checkNotRunning refuses a greeter if the node that it claims to be answers elsewhere.
func (m *Membership) checkNotRunning(id cf.NodeID, g *greeting) error {
	p, known := m.profiles()[id]
	if known && p.Fabric() != g.Profile.Fabric() && m.Up(id) {
		return fmt.Errorf("a node named %s is running at %s: stop that one, or give this one another name and an empty data folder",
			m.db.Map().NodeName(id), p.Fabric().Addr())
	}
	return nil
}

func (m *Membership) admit(g *greeting, a *answer) {
	known, admit := m.db.Map(), &vldb.AdmitNode{Name: g.Name, Token: g.Identity.Token, Profile: g.Profile}
	if !a.Serving {
		a.Obstacle = "it has no quorum, or is starting"
		if _, err := known.After(admit); err != nil && known.Cluster.Founded() {
			a.Obstacle += ", and " + err.Error()
		}
		return
	}
	var err error
	if n := known.NodeNamed(g.Name); n != nil && n.Runs() {
		err = m.checkNotRunning(n.ID, g)
	}
	if g.Cluster != "" && g.Cluster != known.Cluster.Name {
		err = fmt.Errorf("node %s belongs to cluster %q, not to %q: correct the name, or the addresses of the nodes", a.Name, known.Cluster.Name, g.Cluster)
	}
	if err != nil {
		a.Refusal = err.Error()
		return
	}
	switch known, err = m.db.Commit(admit); {
	case vldb.IsRefusal(err):
		a.Refusal = err.Error()
	case err != nil:
		a.Obstacle = err.Error()
	default:
		if n := known.NodeNamed(g.Name); n != nil && n.Token == admit.Token {
			a.Admitted = n.ID
			m.log.Info("admitted a node", "node", n.Name, "id", n.ID, "address", n.Fabric().Addr())
		}
	}
}

// reply is the outcome of greeting one node.
type reply struct {
	answer
	to  Listed
	err error
}

func (m *Membership) greet(ctx context.Context, to Listed, join bool) reply {
	timeout := greetTimeout
	if join {
		timeout = joinTimeout
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	r := reply{to: to}
	message, _ := json.Marshal(greeting{card: m.card(), Join: join}) // all of its types can be encoded
	if message, r.err = m.transport.Greet(ctx, to.Profile.Fabric(), message); r.err == nil {
		r.err = json.Unmarshal(message, &r.answer)
	}
	return r
}

// greetAll greets the other nodes of the file and of the map, all at once.
func (m *Membership) greetAll(ctx context.Context) []reply {
	all := slices.Clone(m.config.File)
	for id, p := range m.profiles() {
		all = append(all, Listed{Name: m.db.Map().NodeName(id), Profile: p})
	}
	seen := map[netip.AddrPort]bool{m.config.Self.Profile.Fabric(): true}
	all = slices.DeleteFunc(all, func(n Listed) bool {
		defer func() { seen[n.Profile.Fabric()] = true }()
		return seen[n.Profile.Fabric()]
	})
	replies := make([]reply, len(all))
	var greetings sync.WaitGroup
	for i, n := range all {
		greetings.Go(func() { replies[i] = m.greet(ctx, n, false) })
	}
	greetings.Wait()
	return replies
}

// absence says why a node cannot be talked to, in words that stay the same while the cause does.
func absence(name string, at netip.Addr, err error) string {
	cause := "does not answer"
	for refusal, words := range map[transport.Refusal]string{
		transport.ErrWrongSecret:  "has another secret",
		transport.ErrOtherCluster: "has the data folder of another cluster",
		transport.ErrOtherNode:    "has another node's data folder",
		transport.ErrVersion:      "runs a release that this one cannot talk to",
		transport.ErrUnknownNode:  "does not know this node",
		transport.ErrDuplicate:    "knows another process as this node",
		transport.ErrNotReady:     "is starting, or has a blank data folder",
	} {
		if errors.Is(err, refusal) {
			cause = words
		}
	}
	return fmt.Sprintf("%s at %s %s", name, at, cause)
}
