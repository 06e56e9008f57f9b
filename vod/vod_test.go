package vod

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"testing"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
)

var errCrash = errors.New("the node crashed")

// cluster is a VLDB and three D-blades in memory. Each durable step can be the last.
type cluster struct {
	t       *testing.T
	m       *vldb.Map
	members map[copyID]bool
	left    int // steps until the crash; negative for none
	broken  cf.NodeID
	used    uint64 // by each member
	faults  int    // in each copy
}

type copyID struct {
	member cf.MemberID
	node   cf.NodeID
}

func newCluster(t *testing.T) (*cluster, *Daemon) {
	c := &cluster{t: t, m: &vldb.Map{Cluster: vldb.Cluster{ID: [16]byte{1}}}, members: map[copyID]bool{}, left: -1}
	for id := range cf.NodeID(3) {
		c.m.Nodes = append(c.m.Nodes, &vldb.Node{ID: id + 1, Name: fmt.Sprint("n", id+1), Aggregate: &vldb.Aggregate{}})
	}
	var counter byte
	return c, New(Config{
		DB: c, Fabric: c, Now: func() cf.Time { return 42 }, Log: slog.New(slog.DiscardHandler),
		Random: func(b []byte) { counter++; b[0] = counter },
	})
}

// step runs one durable step, and then checks the package's invariant.
func (c *cluster) step(do func() error) error {
	if c.left == 0 {
		return errCrash
	}
	c.left--
	err := do()
	held := map[cf.VolumeID]int{}
	for id := range c.members {
		if held[id.member.Volume()]++; c.m.Volume(id.member.Volume()) == nil {
			c.t.Fatalf("member %x has no record", id.member)
		}
	}
	for _, v := range c.m.Volumes {
		if want := len(v.Members) * len(v.Members[0].Copies); v.State == vldb.Online && held[v.ID] != want {
			c.t.Fatalf("volume %s is online with %d of its %d copies", v.Name, held[v.ID], want)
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

func (c *cluster) Blade(node cf.NodeID) (cf.Blade, error) { return blade{cluster: c, node: node}, nil }

type blade struct {
	cf.Blade
	*cluster
	node cf.NodeID
}

func (b blade) CreateMember(_ context.Context, id cf.MemberID) error {
	if b.node == b.broken {
		return cf.ErrNoSpace
	}
	return b.step(func() error { b.members[copyID{id, b.node}] = true; return nil })
}

func (b blade) DestroyMember(_ context.Context, member cf.MemberID) error {
	return b.step(func() error { delete(b.members, copyID{member, b.node}); return nil })
}

func (b blade) CheckMember(context.Context, cf.MemberID) (cf.CheckReport, error) {
	if b.node == b.broken {
		return cf.CheckReport{}, cf.ErrUnavailable
	}
	return cf.CheckReport{Files: 2, Blocks: 10, Faults: uint64(b.faults), Problems: slices.Repeat([]string{"bad"}, b.faults)}, nil
}

func (b blade) Usage(_ *cf.Call, res *cf.Usage) error {
	*res = cf.Usage{Used: b.used, Free: 1 << 40, Files: 1}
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
		c, d := newCluster(t)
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
		c, d := newCluster(t)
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
	c, d := newCluster(t)
	c.broken = 2
	_, err := d.Create(t.Context(), home)
	if !errors.Is(err, cf.ErrNoSpace) || !strings.Contains(err.Error(), "on n2") || len(c.m.Volumes)+len(c.members) != 0 {
		t.Fatalf("got %v, with %d volumes and %d copies", err, len(c.m.Volumes), len(c.members))
	}
}

func TestPlacement(t *testing.T) {
	c, _ := newCluster(t)
	c.m.Cluster.LastVolume = 1
	for _, test := range []struct {
		stripes, copies int
		want            string
	}{
		{0, 0, "[[2 3 1] [3 1 2] [1 2 3]]"},
		{2, 1, "[[2] [3]]"},
		{4, 1, "4 stripes need 4 D-blades"},
		{1, 5, "5 copies need 5 D-blades"},
		{1, 2, "1, 3 or 5 copies"},
		{-1, 1, "at least 1 stripe"},
	} {
		if got := fmt.Sprint(place(c.m, test.stripes, test.copies)); !strings.Contains(got, test.want) {
			t.Errorf("%d stripes and %d copies: got %s, want %s", test.stripes, test.copies, got, test.want)
		}
	}
}

func TestResizeStopsAtWhatIsUsed(t *testing.T) {
	c, d := newCluster(t)
	v := create(t, d)
	c.used = 100 << 20
	_, err := d.Resize(v.ID, 200<<20)
	if !errors.Is(err, vldb.ErrConflict) || !strings.Contains(err.Error(), "200 MiB") || !strings.Contains(err.Error(), "300 MiB") {
		t.Errorf("got %v", err)
	}
	if usage, err := d.Usage(v.ID); err != nil || usage != (cf.Usage{Size: 1 << 30, Used: 300 << 20, Free: 724 << 20, Files: 3}) {
		t.Errorf("got %+v, %v", usage, err)
	}
	if v, err = d.Resize(v.ID, 300<<20); err != nil || v.Size != 300<<20 {
		t.Errorf("got %+v, %v", v, err)
	}
}

func TestCheckCoversEveryCopy(t *testing.T) {
	c, d := newCluster(t)
	v := create(t, d)
	c.faults = 20
	got, err := d.Check(t.Context(), v.ID)
	if err != nil || got.Files != 6 || got.Blocks != 90 || got.Faults != 180 || len(got.Problems) != cf.MaxProblems {
		t.Errorf("got %+v, %v", got, err)
	}
	c.faults, c.broken = 0, 3
	if _, err := d.Check(t.Context(), v.ID); !errors.Is(err, cf.ErrUnavailable) {
		t.Errorf("a copy could not be read, and the check said %v", err)
	}
}
