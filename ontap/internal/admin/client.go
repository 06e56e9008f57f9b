package admin

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/ontap/internal/value"
	"github.com/sheafnas/sheaf/vldb"
)

// ServedClient is what only its N-blade knows of a client.
type ServedClient struct {
	cf.Holder
	Expired bool `json:"expired,omitempty"`
	Activity
}

// Activity is what a client has at its N-blade.
type Activity struct {
	Sessions      int    `json:"sessions"`
	Opens         int    `json:"opens"`
	Delegations   int    `json:"delegations"`
	Layouts       int    `json:"layouts"`
	Callback      string `json:"callback"` // none, up or down
	SilentSeconds int    `json:"silent_seconds"`
}

// opaque is bytes that a client chose. They are printed and encoded with the care that a path is.
type opaque = value.Path

type clientView struct {
	ID       cf.ClientID `json:"id"`
	Name     opaque      `json:"name"`
	Address  netip.Addr  `json:"address"`
	Protocol string      `json:"protocol"`
	Server   netip.Addr  `json:"server,omitzero"` // the address that it mounted
	Node     string      `json:"node,omitempty"`
	State    string      `json:"state"`
	Since    time.Time   `json:"since"`
	Activity *Activity   `json:"activity"` // nil unless an N-blade serves it
}

func viewOfClient(m *vldb.Map, c *vldb.Client) clientView {
	view := clientView{ID: c.ID, Name: opaque(c.Name), Address: c.Address, Protocol: "NLM", Server: c.Server, Since: timeOf(c.Attached)}
	if c.Protocol != vldb.NLM {
		view.Protocol, view.Node = fmt.Sprint("NFSv4.", c.Minor), m.NodeName(c.Node)
	}
	if c.Protection != vldb.InTheClear {
		view.Protocol += "+" + string(c.Protection)
	}
	return view
}

func (c *clientView) String() string {
	return fmt.Sprintf("client %d (%s at %s, named %q)", c.ID, c.Protocol, c.Address, string(c.Name))
}

func (s *Service) client(id uint64) (*vldb.Client, error) {
	if c := s.DB.Map().Client(cf.ClientID(id)); c != nil {
		return c, nil
	}
	return nil, vldb.Refuse(vldb.ErrNotFound, "there is no client %d: `sheaf client list` shows them all", id)
}

// servedClients asks all N-blades at once, and also returns those that are up and do not answer.
func (s *Service) servedClients(ctx context.Context, m *vldb.Map) (served map[cf.Holder]*ServedClient, silent []cf.NodeID) {
	var mu sync.Mutex
	var all sync.WaitGroup
	served = map[cf.Holder]*ServedClient{}
	for _, n := range m.Nodes {
		if !n.Role.HasNBlade() || !s.Cluster.Up(n.ID) {
			continue
		}
		all.Go(func() {
			clients, err := s.Cluster.Clients(ctx, n.ID)
			mu.Lock()
			defer mu.Unlock()
			if err != nil {
				silent = append(silent, n.ID)
			}
			for _, c := range clients {
				served[c.Holder] = &c
			}
		})
	}
	all.Wait()
	return served, silent
}

func stateOf(c *vldb.Client, served *ServedClient, nodeSilent bool) string {
	switch {
	case c.Protocol == vldb.NLM:
		return "active" // it has no lease
	case c.Lapsed:
		return "lapsed"
	case nodeSilent:
		return "unknown"
	case served == nil:
		return "displaced"
	case served.Expired:
		return "expired"
	case c.Reclaiming():
		return "reclaiming"
	default:
		return "active"
	}
}

type clientList []clientView

func (s *Service) listClients(ctx context.Context, _ *noRequest) (*clientList, error) {
	m, list := s.DB.Map(), clientList{}
	served, silent := s.servedClients(ctx, m)
	for _, c := range m.Clients {
		view, live := viewOfClient(m, c), served[c.Holder()]
		if view.State = stateOf(c, live, slices.Contains(silent, c.Node)); live != nil {
			view.Activity = &live.Activity
		}
		list = append(list, view)
	}
	return &list, nil
}

func (l *clientList) Print(w io.Writer) {
	if len(*l) == 0 {
		fmt.Fprintln(w, "There are no clients. Those of NFSv3 are known only once they take a lock.")
		return
	}
	rows := [][]any{{"CLIENT", "ADDRESS", "PROTOCOL", "MOUNTED", "NODE", "STATE", "OPENS", "DELEGATIONS", "LAYOUTS", "CALLBACK", "SILENT", "NAME"}}
	for _, c := range *l {
		server, activity := "-", []any{"-", "-", "-", "-", "-"}
		if c.Server.IsValid() {
			server = c.Server.String()
		}
		if a := c.Activity; a != nil {
			activity = []any{a.Opens, a.Delegations, a.Layouts, a.Callback, time.Duration(a.SilentSeconds) * time.Second}
		}
		rows = append(rows, slices.Concat([]any{c.ID, c.Address, c.Protocol, server, cmp.Or(c.Node, "-"), c.State}, activity, []any{cmp.Or(c.Name, "-")}))
	}
	printTable(w, rows)
}

type evictRequest struct {
	Client uint64 `json:"client" arg:"CLIENT" complete:"client"`
	Confirmation
}

type evicted struct{ clientView }

func (s *Service) evictClient(_ context.Context, r *evictRequest) (*evicted, error) {
	c, err := s.client(r.Client)
	if err != nil {
		return nil, err
	}
	view := viewOfClient(s.DB.Map(), c)
	if !r.Yes {
		return nil, Question(fmt.Sprintf("Evict %s? It loses all its locks and delegations, and maybe writes that it has not sent.", &view))
	}
	m, err := s.DB.Commit(&vldb.DismissClients{Holders: []cf.Holder{c.Holder()}})
	if err == nil && m.Client(c.ID) != nil {
		err = vldb.Refuse(vldb.ErrConflict, "client %d has just come to another node, so it is alive, and was not evicted: try again if it must go", c.ID)
	}
	view.State = "evicted"
	return &evicted{view}, err
}

func (e *evicted) Print(w io.Writer) {
	fmt.Fprintf(w, "Evicted %s. If it still runs, it comes back as a new client without its locks.\n", &e.clientView)
}
