package vod

import (
	"context"
	"fmt"
	"log/slog"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/vldb"
)

// world is a VLDB and members in memory, inside a synctest bubble. Daemons are processes in it.
// Its volumes 1 and 2 have three members of three copies, and 3 has one copy, on n3.
type world struct {
	sched.System
	t     *testing.T
	began time.Time

	mu       sync.Mutex
	m        *vldb.Map
	random   *rand.ChaCha8
	watchers map[sched.Signal]bool
	commits  int
	leader   *process
	down     cf.NodeID
	copies   map[copyID]bool
	images   map[cf.MemberID]map[cf.SnapshotID]bool
	eras     map[cf.MemberID]cf.Era
	ordered  map[cf.SnapshotID]bool
	refusals []error // for the next attempts, which leave an image each
	noClones error
	taking   time.Duration
	at, peak int // attempts under way
}

func (w *world) Now() sched.Instant { return time.Since(w.began) + time.Hour }

func newWorld(t *testing.T) *world {
	w := &world{
		t: t, began: time.Now(), m: &vldb.Map{Cluster: vldb.Cluster{ID: [16]byte{1}, LastNode: 3}}, random: rand.NewChaCha8([32]byte{}),
		watchers: map[sched.Signal]bool{}, copies: map[copyID]bool{}, images: map[cf.MemberID]map[cf.SnapshotID]bool{},
		eras: map[cf.MemberID]cf.Era{}, ordered: map[cf.SnapshotID]bool{},
	}
	for id := range cf.NodeID(3) {
		w.m.Nodes = append(w.m.Nodes, &vldb.Node{ID: id + 1, Name: fmt.Sprint("n", id+1), Aggregate: &vldb.Aggregate{}})
	}
	w.addVolume("db", []cf.NodeID{1, 2, 3}, []cf.NodeID{2, 3, 1}, []cf.NodeID{3, 1, 2})
	w.addVolume("logs", []cf.NodeID{2, 3, 1}, []cf.NodeID{3, 1, 2}, []cf.NodeID{1, 2, 3})
	w.addVolume("lone", []cf.NodeID{3})
	return w
}

func (w *world) addVolume(name string, placement ...[]cf.NodeID) {
	_, err := w.commit(&vldb.AddVolume{Name: name, Size: 1 << 30, StripeWidth: 1 << 20, Placement: placement})
	if err == nil {
		_, err = w.commit(&vldb.SetState{Volume: w.Map().Cluster.LastVolume, State: vldb.Online})
	}
	if err != nil {
		w.t.Fatal(err)
	}
}

func (w *world) with(do func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	do()
}

func (w *world) Map() (m *vldb.Map) {
	w.with(func() { m = w.m })
	return m
}

// commit has the members drop at once what the map does not keep, and checks that every snapshot is whole.
func (w *world) commit(c vldb.Command) (*vldb.Map, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	next, err := w.m.After(c)
	if err != nil {
		return nil, err
	}
	w.m, w.commits = next, w.commits+1
	for _, v := range next.Volumes {
		for _, member := range v.Members {
			maps.DeleteFunc(w.images[member.ID], func(id cf.SnapshotID, _ bool) bool { return !next.KeepsImage(v, id) })
			for _, s := range v.Snapshots {
				if !w.images[member.ID][s.ID] {
					w.t.Errorf("member %x lacks its image of %+v", member.ID, s)
				}
			}
		}
	}
	for s := range w.watchers {
		s.Notify()
	}
	return next, nil
}

func (w *world) Watch(s sched.Signal) func() {
	w.with(func() { w.watchers[s] = true })
	return func() { w.with(func() { delete(w.watchers, s) }) }
}

func (w *world) up(node cf.NodeID) (up bool) {
	w.with(func() { up = node != w.down })
	return up
}

// process is one run of a daemon. Its fields are under the world's lock.
type process struct {
	*world
	*Daemon
	registry *prometheus.Registry
	left     int          // steps until the mishap; negative for none
	mishap   func() error // its error is that of the step
	dead     bool
	deluded  bool // it believes that it leads
	cutOff   bool
}

func (w *world) start(node cf.NodeID) *process {
	p := &process{world: w, left: -1, registry: prometheus.NewRegistry()}
	p.Daemon = New(Config{
		DB: p, Fabric: p, Replica: p, Sched: w, Self: node, Up: w.up, Metrics: p.registry, Log: slog.New(slog.DiscardHandler),
		Now: func() cf.Time { return cf.Time(w.Now()) }, Random: func(b []byte) { w.with(func() { _, _ = w.random.Read(b) }) },
	})
	w.t.Cleanup(p.StartJobs(w.t.Context()))
	return p
}

func (p *process) lead() *process {
	p.with(func() { p.leader = p })
	return p
}

func (p *process) Leads() (leads bool) {
	p.with(func() { leads = !p.dead && (p.leader == p || p.deluded) })
	return leads
}

func (p *process) InTouch(time.Duration) (is bool) {
	p.with(func() { is = !p.cutOff })
	return is
}

// step comes before and after everything that a process does to the world.
func (p *process) step() error {
	var dead, due bool
	p.with(func() { dead, due, p.left = p.dead, p.left == 0, p.left-1 })
	switch {
	case dead:
		return cf.ErrUnavailable
	case due:
		return p.mishap()
	}
	return nil
}

func (p *process) act(do func() error) error {
	err := p.step()
	if err == nil {
		err = do()
	}
	if err == nil {
		err = p.step()
	}
	return err
}

func (p *process) Commit(c vldb.Command) (m *vldb.Map, err error) {
	err = p.act(func() (err error) {
		m, err = p.commit(c)
		return err
	})
	return m, err
}

func (p *process) Blade(node cf.NodeID) (cf.Blade, error) {
	if !p.up(node) {
		return nil, cf.ErrUnavailable
	}
	return members{p: p, node: node}, nil
}

// members is a D-blade. A member is led by its first copy that is up.
type members struct {
	cf.Blade
	p    *process
	node cf.NodeID
}

func (w *world) leaderOf(id cf.MemberID) cf.NodeID {
	if member := w.m.Member(id); member != nil {
		for _, node := range member.Copies {
			if node != w.down {
				return node
			}
		}
	}
	return 0
}

func (b members) asLeader(id cf.MemberID, do func() error) error {
	return b.p.act(func() (err error) {
		b.p.with(func() {
			if err = cf.ErrUnavailable; b.p.leaderOf(id) == b.node {
				err = do()
			}
		})
		return err
	})
}

func (b members) InspectMember(_ context.Context, id cf.MemberID) (cf.CopyStatus, error) {
	return cf.CopyStatus{Leader: b.node, Current: []cf.NodeID{b.node}}, b.asLeader(id, func() error { return b.follow(id) })
}

func (b members) TakeSnapshot(_ context.Context, order cf.SnapshotOrder) (taken cf.SnapshotTaken, err error) {
	w := b.p.world
	var taking time.Duration
	w.with(func() { w.at, w.peak, taking = w.at+1, max(w.peak, w.at+1), w.taking })
	time.Sleep(taking)
	w.with(func() { w.at-- })
	err = b.asLeader(cf.MemberOf(order.Volumes[0].Volume, 0), func() error {
		if w.ordered[order.ID] {
			w.t.Errorf("attempt %d was ordered twice", order.ID)
		}
		w.ordered[order.ID] = true
		for _, part := range order.Volumes {
			v := w.m.Volume(part.Volume)
			if v == nil {
				return cf.ErrStale
			}
			for _, member := range v.Members {
				if w.leaderOf(member.ID) == 0 || w.eras[member.ID] != part.Era {
					return cf.ErrInterrupted
				}
				if w.images[member.ID] == nil {
					w.images[member.ID] = map[cf.SnapshotID]bool{}
				}
				if w.images[member.ID][order.ID] = w.m.KeepsImage(v, order.ID); len(w.refusals) > 0 {
					err, w.refusals = w.refusals[0], w.refusals[1:]
					return err
				}
			}
			taken.Bytes = append(taken.Bytes, 4096)
		}
		taken.Time = cf.Time(w.Now())
		return nil
	})
	return taken, err
}

func (b members) AwaitMember(_ context.Context, goal cf.MemberGoal) error {
	w := b.p.world
	return b.asLeader(goal.Member, func() error {
		want := w.m.Volume(goal.Member.Volume()).Restored
		if want.Era > w.eras[goal.Member] && w.images[goal.Member][want.Snapshot] {
			w.eras[goal.Member] = want.Era
		}
		if w.eras[goal.Member] < goal.Era || slices.ContainsFunc(goal.Without, func(id cf.SnapshotID) bool { return w.images[goal.Member][id] }) {
			w.t.Errorf("the map does not lead to %+v", goal)
		}
		return nil
	})
}

func (b members) MeasureImages(_ context.Context, images cf.Images) (sizes []uint64, err error) {
	for _, id := range images.Snapshots {
		sizes = append(sizes, uint64(id))
	}
	if len(sizes) > cf.MaxImages {
		return nil, cf.ErrInvalid
	}
	return sizes, b.asLeader(images.Member, func() error { return nil })
}

// follow makes the copy that the map asks for, as a D-blade also does unasked.
func (b members) follow(id cf.MemberID) error {
	w := b.p.world
	v := w.m.Volume(id.Volume())
	if v == nil || v.State != vldb.Creating {
		return nil
	}
	if w.noClones == nil {
		w.copies[copyID{id, b.node}] = v.Origin == nil || w.images[cf.MemberOf(v.Origin.Volume, uint32(id))][v.Origin.Snapshot]
	}
	return w.noClones
}

func (b members) CreateMember(_ context.Context, id cf.MemberID) error {
	return b.p.act(func() (err error) {
		b.p.with(func() { err = b.follow(id) })
		return err
	})
}

func (b members) DestroyMember(_ context.Context, id cf.MemberID) error {
	return b.p.act(func() error {
		b.p.with(func() { delete(b.p.copies, copyID{id, b.node}) })
		return nil
	})
}
