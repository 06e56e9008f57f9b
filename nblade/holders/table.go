// Package holders is what only an N-blade knows of its clients: their leases and their
// plain opens. It is the same for every protocol, and answers the files' homes.
//
// The VLDB says which clients exist, and the members log their claims. So this table can
// be lost at any time. A client that it has lost comes to some N-blade in a new turn, and
// reclaims. Until it has finished, or has been away for a lease, every table answers with
// doubt, and no home acts on the belief that a file is closed.
//
// A client ends in the table before it does in the VLDB, so nobody is told that a lease
// was renewed after a rival was told that it has run out. A lease runs only while the
// N-blade serves: time in which the node was frozen or without a quorum costs no client its locks.
package holders

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/vldb"
)

// Config describes the table of one N-blade.
type Config struct {
	Node      cf.NodeID
	DB        vldb.Database
	Scheduler sched.Scheduler
	Lease     time.Duration
	Up        func(cf.NodeID) bool // nil means that all nodes are
	Current   func() bool          // whether the N-blade serves; nil means always
	// Staleness is how long an N-blade that is cut off goes on serving, and so renewing leases.
	Staleness time.Duration
	Log       *slog.Logger
}

// Table implements cf.Holders.
type Table struct {
	config   Config
	sched    sched.Scheduler
	tasks    *sched.Tasks
	wantStop sched.Signal
	censuses vldb.Censuses

	mu       sync.Mutex
	clients  map[cf.ClientID]*Client
	files    map[cf.VolumeID]map[cf.FileID][]*opener
	opens    int
	watchers map[cf.FileRef][]*watcher
	// The N-blade has served without a break from since until ticked.
	since, ticked sched.Instant
	doubted       *vldb.Census // for which doubt holds; nil after the clients have changed
	doubt         bool
}

var _ cf.Holders = (*Table)(nil)

// ErrTooManyClients refuses a client past the bounds in package vldb.
var ErrTooManyClients = errors.New("the cluster has too many clients")

// Start returns an empty table.
func Start(config Config) *Table {
	s := config.Scheduler
	t := &Table{
		config: config, sched: s, tasks: sched.NewTasks(s), wantStop: s.NewSignal(), since: s.Now(),
		clients: map[cf.ClientID]*Client{}, files: map[cf.VolumeID]map[cf.FileID][]*opener{}, watchers: map[cf.FileRef][]*watcher{},
	}
	t.tasks.Go(t.patrol)
	return t
}

// Close stops the table's background work. Its clients stay in the VLDB.
func (t *Table) Close() { t.tasks.Close(t.wantStop) }

// Node returns the N-blade's id.
func (t *Table) Node() cf.NodeID { return t.config.Node }

// Lease returns how long a client may be silent.
func (t *Table) Lease() time.Duration { return t.config.Lease }

// Map returns the newest map, which has the records of all clients.
func (t *Table) Map() *vldb.Map { return t.config.DB.Map() }

// Attach gives a client of NFSv4 a new turn at this N-blade, and ends any that the table had under
// its key. The profile lacks the node, lease and time. After cf.ErrUnavailable it can be repeated.
func (t *Table) Attach(profile vldb.ClientProfile, agent Agent) (*Client, error) {
	record, err := t.record(profile)
	if err != nil {
		return nil, err
	}
	c := &Client{table: t, record: record, agent: agent, opens: map[cf.FileRef]*opener{}}
	c.renewed.Store(int64(t.sched.Now()))
	c.reclaimed, c.reclaiming = t.sched.Now(), record.Reclaiming()
	t.end(func(old *Client) Ending {
		switch {
		case !old.record.Equal(&record.ClientKey) || old.record.ID > record.ID:
			return 0
		case old.record.ID < record.ID:
			return Dismissed
		case old.record.Turn < record.Turn:
			return Displaced
		default:
			return 0
		}
	})
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.clients[record.ID] != nil {
		return nil, fmt.Errorf("the client came twice at once: %w", cf.ErrUnavailable)
	}
	t.clients[record.ID], t.doubted = c, nil
	return c, nil
}

// Enrol records a host of NLM, which needs no place in the table. It always commits.
func (t *Table) Enrol(profile vldb.ClientProfile) (*vldb.Client, error) { return t.record(profile) }

func (t *Table) record(profile vldb.ClientProfile) (*vldb.Client, error) {
	profile.Name, profile.Attached = slices.Clone(cf.Shorten(profile.Name)), cf.Time(t.sched.Wall().UnixNano())
	if profile.Protocol != vldb.NLM {
		profile.Node, profile.Lease = t.config.Node, t.config.Lease
		t.makeRoom(&profile)
	}
	m, err := t.config.DB.Commit(&vldb.AttachClient{ClientProfile: profile})
	if errors.Is(err, vldb.ErrConflict) {
		return nil, fmt.Errorf("%w: %w", ErrTooManyClients, err)
	} else if err != nil {
		return nil, unavailable(err)
	}
	record := m.ClientWith(&profile.ClientKey)
	if record == nil || record.Verifier != profile.Verifier || record.Node != profile.Node {
		return nil, fmt.Errorf("the client has moved on: %w", cf.ErrUnavailable)
	}
	return record, nil
}

// makeRoom ends the courtesy to expired clients once there are too many.
func (t *Table) makeRoom(p *vldb.ClientProfile) {
	m := t.Map()
	if m.ClientWith(&p.ClientKey) != nil || m.CheckRoomFor(p) == nil {
		return
	}
	var all []cf.Holder
	for _, c := range m.Clients {
		if c.Protocol != vldb.NLM {
			all = append(all, c.Holder())
		}
	}
	_ = t.expel(all) // the commit that follows will fail too
}

// Dismiss removes the records of some clients, and so voids their claims.
func (t *Table) Dismiss(holders []cf.Holder, onlyLapsed bool) error {
	return t.commitEach(holders, func(some []cf.Holder) vldb.Command {
		return &vldb.DismissClients{Holders: some, OnlyLapsed: onlyLapsed}
	})
}

// Lapse marks the records of some clients: see vldb.Client.
func (t *Table) Lapse(holders []cf.Holder) error {
	return t.commitEach(holders, func(some []cf.Holder) vldb.Command { return &vldb.LapseClients{Holders: some} })
}

func (t *Table) commitEach(holders []cf.Holder, command func([]cf.Holder) vldb.Command) error {
	const batch = 1024
	for some := range slices.Chunk(holders, batch) {
		if _, err := t.config.DB.Commit(command(some)); err != nil {
			return unavailable(err)
		}
	}
	return nil
}

// unavailable is right for a commit that may have happened, because all of ours can be repeated.
func unavailable(err error) error { return fmt.Errorf("%w: %w", cf.ErrUnavailable, err) }

// DropAddress displaces the clients of an address that the N-blade no longer has.
func (t *Table) DropAddress(addr netip.Addr) {
	t.end(func(c *Client) Ending {
		if c.record.Server == addr {
			return Displaced
		}
		return 0
	})
}

// end takes out the clients for which judge, which runs under the lock, gives an ending.
func (t *Table) end(judge func(*Client) Ending) (ended []*Client) {
	t.mu.Lock()
	for _, c := range t.clients {
		if why := judge(c); why != 0 {
			t.remove(c, why)
			ended = append(ended, c)
		}
	}
	t.mu.Unlock()
	slices.SortFunc(ended, byID)
	for _, c := range ended {
		c.agent.Ended(c.Ending())
	}
	return ended
}

func byID(a, b *Client) int { return cmp.Compare(a.record.ID, b.record.ID) }

func (t *Table) remove(c *Client, why Ending) {
	c.ending.Store(uint32(why))
	for file := range c.opens {
		t.forget(c, file)
	}
	delete(t.clients, c.record.ID)
	t.doubted = nil
}

// Clients returns those that the N-blade serves, in order of id.
func (t *Table) Clients() []*Client {
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.SortedFunc(maps.Values(t.clients), byID)
}

// serving returns the client, if it is here in this turn or a later one.
func (t *Table) serving(h cf.Holder) *Client {
	t.mu.Lock()
	defer t.mu.Unlock()
	if c := t.clients[h.Client]; c != nil && c.record.Turn >= h.Turn {
		return c
	}
	return nil
}
