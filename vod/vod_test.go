package vod

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
)

var errCrash = errors.New("the node crashed")

// cluster is a VLDB and D-blades in memory. Each durable step can be the last.
type cluster struct {
	t          *testing.T
	mu         sync.Mutex
	m          *vldb.Map
	members    map[copyID]bool
	voters     map[cf.MemberID][]cf.NodeID // where they differ from the map's copies
	left       int                         // steps until the crash; negative for none
	full, down cf.NodeID
	strayed    cf.NodeID // its copies have other files
	used       uint64    // by each member
	faults     int       // in each copy
}

type copyID struct {
	member cf.MemberID
	node   cf.NodeID
}

func newCluster(t *testing.T, nodes cf.NodeID) (*cluster, *Daemon) {
	c := &cluster{
		t: t, m: &vldb.Map{Cluster: vldb.Cluster{ID: [16]byte{1}, LastNode: nodes}},
		members: map[copyID]bool{}, voters: map[cf.MemberID][]cf.NodeID{}, left: -1,
	}
	for id := range nodes {
		c.m.Nodes = append(c.m.Nodes, &vldb.Node{ID: id + 1, Name: fmt.Sprint("n", id+1), Aggregate: &vldb.Aggregate{}})
	}
	var counter byte
	return c, New(Config{
		DB: c, Fabric: c, Up: c.up, Now: func() cf.Time { return 42 }, Log: slog.New(slog.DiscardHandler),
		Random: func(b []byte) { counter++; b[0] = counter },
	})
}

func (c *cluster) up(node cf.NodeID) bool { return node != c.down }

// step runs one durable step, and then checks the package's invariant.
func (c *cluster) step(do func() error) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.left == 0 {
		return errCrash
	}
	c.left--
	err := do()
	held := map[cf.MemberID]int{}
	for id := range c.members {
		if held[id.member]++; c.m.Member(id.member) == nil && c.up(id.node) {
			c.t.Errorf("member %x has no record", id.member)
		}
	}
	for _, v := range c.m.Volumes {
		for _, member := range v.Members {
			if v.State == vldb.Online && held[member.ID] <= len(member.Copies)/2 {
				c.t.Errorf("volume %s is online with %d copies of a member", v.Name, held[member.ID])
			}
		}
	}
	return err
}

func (c *cluster) Map() *vldb.Map { return c.m }

func (c *cluster) Commit(command vldb.Command) (*vldb.Map, error) {
	err := c.step(func() error {
		next, err := c.m.After(command)
		if err == nil {
			c.m = next
		}
		return err
	})
	return c.m, err
}

func (c *cluster) Blade(node cf.NodeID) (cf.Blade, error) {
	if !c.up(node) {
		return nil, cf.ErrUnavailable
	}
	return blade{c: c, node: node}, nil
}

type blade struct {
	cf.Blade
	c    *cluster
	node cf.NodeID
}

func (b blade) CreateMember(_ context.Context, member cf.MemberID) error {
	if b.node == b.c.full {
		return cf.ErrNoSpace
	}
	return b.c.step(func() error { b.c.members[copyID{member, b.node}] = true; return nil })
}

func (b blade) DestroyMember(_ context.Context, member cf.MemberID) error {
	return b.c.step(func() error { delete(b.c.members, copyID{member, b.node}); return nil })
}

func (b blade) InspectMember(_ context.Context, member cf.MemberID) (cf.CopyStatus, error) {
	voters := b.c.voters[member]
	if voters == nil {
		voters = b.c.m.Member(member).Copies
	}
	return cf.CopyStatus{Leader: b.node, Voters: voters, Current: []cf.NodeID{b.node}}, nil
}

func (b blade) CheckMember(context.Context, cf.CheckOrder) (cf.CheckReport, error) {
	report := cf.CheckReport{Files: 2, Blocks: 10, Faults: uint64(b.c.faults), Problems: slices.Repeat([]string{"bad"}, b.c.faults), Digest: 1}
	if b.node == b.c.strayed {
		report.Digest++
	}
	return report, nil
}

func (b blade) TakeSnapshot(context.Context, cf.SnapshotOrder) (cf.SnapshotTaken, error) {
	return cf.SnapshotTaken{}, nil
}

func (b blade) Count(context.Context, cf.CensusQuery) (cf.CensusPage, error) {
	return cf.CensusPage{End: true}, nil
}

func (b blade) TendPin(context.Context, cf.PinOrder) error { return nil }

func (b blade) Usage(_ *cf.Call, res *cf.Usage) error {
	*res = cf.Usage{Used: b.c.used, Free: 1 << 40, Files: 1}
	return nil
}

var home = Spec{Name: "home", Size: 1 << 30, StripeWidth: 1 << 20, Root: vldb.RootDir{Mode: 0o750, UID: 7, GID: 8}}

func create(t *testing.T, d *Daemon) *vldb.Volume {
	t.Helper()
	v, err := d.Create(t.Context(), home)
	if err != nil {
		t.Fatal(err)
	}
	return v
}

func (c *cluster) restart(d *Daemon) {
	c.left = -1
	if err := New(d.config).Resume(c.t.Context()); err != nil {
		c.t.Fatal(err)
	}
}

// Three members of three copies, between two commands.
const lifecycleSteps = 1 + 9 + 1

func TestCreateResumesAfterACrashAtEveryStep(t *testing.T) {
	for steps := 1; steps <= lifecycleSteps; steps++ {
		c, d := newCluster(t, 3)
		c.left = steps
		if _, err := d.Create(t.Context(), home); errors.Is(err, errCrash) != (steps < lifecycleSteps) {
			t.Fatalf("after %d steps: %v", steps, err)
		}
		c.restart(d)
		v := c.m.VolumeNamed("home")
		if v.State != vldb.Online || len(c.members) != 9 || v.HandleKey == v.NameKey {
			t.Fatalf("after %d steps: %d copies of %+v", steps, len(c.members), v)
		}
	}
}

func TestDeleteResumesAfterACrashAtEveryStep(t *testing.T) {
	for steps := 0; steps <= lifecycleSteps; steps++ {
		c, d := newCluster(t, 3)
		v := create(t, d)
		c.left = steps
		if err := d.Delete(t.Context(), v.ID); errors.Is(err, errCrash) != (steps < lifecycleSteps) {
			t.Fatalf("after %d steps: %v", steps, err)
		}
		c.restart(d)
		want := 0
		if steps == 0 {
			want = 1 // the intent was never recorded
		}
		if len(c.m.Volumes) != want || len(c.members) != 9*want {
			t.Errorf("after %d steps: %d volumes and %d copies", steps, len(c.m.Volumes), len(c.members))
		}
	}
}

func TestFailedCreateLeavesNothing(t *testing.T) {
	c, d := newCluster(t, 3)
	c.full = 2
	_, err := d.Create(t.Context(), home)
	if !errors.Is(err, cf.ErrNoSpace) || !strings.Contains(err.Error(), "on n2") || len(c.m.Volumes)+len(c.members) != 0 {
		t.Fatalf("got %v, with %d volumes and %d copies", err, len(c.m.Volumes), len(c.members))
	}
}

// lagging is a VLDB whose news, that another node has brought a volume online, comes only with the next commit.
type lagging struct{ *cluster }

func (l lagging) Commit(command vldb.Command) (*vldb.Map, error) {
	if set, ok := command.(*vldb.SetState); ok {
		_, _ = l.cluster.Commit(&vldb.SetState{Volume: set.Volume, State: vldb.Online})
	}
	return l.cluster.Commit(command)
}

func TestFailedCreateSparesAVolumeThatAnotherNodeFinished(t *testing.T) {
	c, d := newCluster(t, 3)
	c.full, d.config.DB = 2, lagging{c}
	spec := home
	spec.Stripes = 1
	if v, err := d.Create(t.Context(), spec); err != nil || v.State != vldb.Online || len(c.members) != 2 {
		t.Fatalf("got %+v and %v, with %d copies", v, err, len(c.members))
	}
}

func TestAMinorityMayBeDown(t *testing.T) {
	c, d := newCluster(t, 3)
	c.down = 2
	single := home
	single.Copies = 1
	if _, err := d.Create(t.Context(), single); !errors.Is(err, cf.ErrUnavailable) || !strings.Contains(err.Error(), "without n2") {
		t.Errorf("got %v", err)
	}
	v := create(t, d)
	if len(c.members) != 6 || v.Members[0].Copies[0] == c.down {
		t.Errorf("made %d copies of %+v", len(c.members), v.Members)
	}
	if err := d.Delete(t.Context(), v.ID); err != nil || len(c.m.Volumes)+len(c.members) != 0 {
		t.Errorf("got %v, with %d volumes and %d copies", err, len(c.m.Volumes), len(c.members))
	}
}

func TestPlacementRefusals(t *testing.T) {
	c, _ := newCluster(t, 3)
	for want, spec := range map[string]Spec{
		"4 stripes need 4 D-blades": {Stripes: 4}, "5 copies need 5 D-blades": {Copies: 5},
		"1, 3 or 5 copies": {Copies: 2}, "at least 1 stripe": {Stripes: -1},
	} {
		if _, err := place(c.m, &spec, c.up); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func TestPlacementIsEven(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	for nodes := range 9 {
		c, d := newCluster(t, cf.NodeID(nodes+1))
		for i := range 30 {
			spec := home
			spec.Name, spec.Stripes, spec.Copies = fmt.Sprint("v", i), rng.IntN(nodes+2), 1+2*rng.IntN(min(nodes/2+1, 3))
			if _, err := d.Create(t.Context(), spec); err != nil {
				t.Fatal(err)
			}
			var roots, leads, copies []int
			for _, l := range loadsOf(c.m, c.up) {
				roots, leads, copies = append(roots, l.roots), append(leads, l.leads), append(copies, l.copies)
			}
			if spread := func(n []int) int { return slices.Max(n) - slices.Min(n) }; spread(leads) > 1 || spread(roots) > 3 || spread(copies) > 3 {
				t.Fatalf("after %d volumes the nodes have %v roots, %v leaders and %v copies", i+1, roots, leads, copies)
			}
		}
	}
}

// pass drains once, as a new leader would. With obey, the members then make their moves.
func (c *cluster) pass(d *Daemon, obey bool, voters ...cf.NodeID) string {
	if err := New(d.config).drain(c.t.Context(), voters); err != nil {
		c.t.Fatal(err)
	}
	var members []string
	for _, member := range c.m.Volumes[0].Members {
		if members = append(members, fmt.Sprint(member.Copies, member.Move)); obey {
			c.voters[member.ID] = member.Wanted()
		}
	}
	return fmt.Sprint(len(c.m.Nodes), members)
}

func TestDrain(t *testing.T) {
	c, d := newCluster(t, 5)
	spec := home
	spec.Stripes = 1
	if _, err := d.Create(t.Context(), spec); err != nil {
		t.Fatal(err)
	}
	for i, step := range []struct {
		commands []vldb.Command
		down     cf.NodeID
		obey     bool
		voters   []cf.NodeID
		want     string
	}{
		{commands: []vldb.Command{&vldb.RemoveNode{Node: 2}}, want: "5 [[1 2 3] &{2 4}]"},
		{want: "5 [[1 2 3] &{2 4}]"},
		// The move's target dies, and is removed.
		{down: 4, want: "5 [[1 2 3] &{2 4}]"},
		{down: 4, commands: []vldb.Command{&vldb.RemoveNode{Node: 4, Down: true}}, want: "5 [[1 2 3] <nil>]"},
		{obey: true, want: "4 [[1 2 3] &{2 5}]"},
		{want: "4 [[1 5 3] <nil>]"},
		{voters: []cf.NodeID{2}, want: "4 [[1 5 3] <nil>]"},
		{want: "3 [[1 5 3] <nil>]"},
		// A replaced node's copy waits for its heir, though another could take it.
		{commands: []vldb.Command{&vldb.ReplaceNode{Node: 1}, &vldb.AdmitNode{Name: "n7"}, &vldb.RecordAggregate{Node: 7}}, want: "5 [[1 5 3] <nil>]"},
		{commands: []vldb.Command{&vldb.AdmitNode{Name: "n1"}, &vldb.RecordAggregate{Node: 6}}, obey: true, want: "5 [[1 5 3] &{1 6}]"},
		{want: "5 [[6 5 3] <nil>]"},
		{want: "4 [[6 5 3] <nil>]"},
	} {
		c.down = step.down
		for _, command := range step.commands {
			if _, err := c.Commit(command); err != nil {
				t.Fatal(err)
			}
		}
		if got := c.pass(d, step.obey, step.voters...); got != step.want {
			t.Fatalf("step %d: got %s, want %s", i, got, step.want)
		}
	}
}

func TestResizeStopsAtWhatIsUsed(t *testing.T) {
	c, d := newCluster(t, 3)
	v := create(t, d)
	c.used = 100 << 20
	_, err := d.Resize(v.ID, 200<<20)
	if !errors.Is(err, vldb.ErrConflict) || !strings.Contains(err.Error(), "200 MiB") || !strings.Contains(err.Error(), "300 MiB") {
		t.Errorf("got %v", err)
	}
	if usage, err := d.Usage(v.ID, nil); err != nil || usage.Used != 300<<20 || usage.Free != 724<<20 || usage.Files != 3 {
		t.Errorf("got %+v, %v", usage, err)
	}
	if v, err = d.Resize(v.ID, 300<<20); err != nil || v.Size != 300<<20 {
		t.Errorf("got %+v, %v", v, err)
	}
}

func TestCheckCoversEveryCopy(t *testing.T) {
	c, d := newCluster(t, 3)
	v := create(t, d)
	c.faults = 20
	got, err := d.Check(t.Context(), v.ID, cf.SnapshotBudget, new(atomic.Int64))
	if err != nil || got.Files != 6 || got.Blocks != 90 || got.Faults != 180 || len(got.Problems) != cf.MaxProblems {
		t.Errorf("got %+v, %v", got, err)
	}
	if got.Problems[20] != "member 0 on n2: bad" {
		t.Errorf("got %q", got.Problems[20])
	}
	c.faults, c.strayed = 0, 3
	if got, err := d.Check(t.Context(), v.ID, cf.SnapshotBudget, new(atomic.Int64)); err != nil || !slices.Contains(got.Problems, "member 0 on n3: its files differ from those of member 0 on n1") {
		t.Errorf("a copy has other files, and the check said %+v, %v", got, err)
	}
	c.strayed, c.down = 0, 3
	if got, err := d.Check(t.Context(), v.ID, cf.SnapshotBudget, new(atomic.Int64)); err != nil || got.Blocks != 60 || len(got.Unchecked) != 3 || !strings.Contains(got.Unchecked[0], "on n3") {
		t.Errorf("a copy could not be read, and the check said %+v, %v", got, err)
	}
}
