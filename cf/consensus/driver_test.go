package consensus

import (
	"cmp"
	"errors"
	"log/slog"
	"runtime"
	"slices"
	"sync"
	"testing"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
)

var errBroken = errors.New("broken")

// memory is a Store, and the Machine of every group.
type memory struct {
	votes   map[GroupID]Vote
	saved   map[GroupID][]*Entry
	saves   int
	gate    chan struct{} // if set, each Save receives from it as it begins, and to end
	fail    error
	applied []string
}

func newMemory() *memory { return &memory{votes: map[GroupID]Vote{}, saved: map[GroupID][]*Entry{}} }

func (m *memory) Save(updates []Update) error {
	if m.gate != nil {
		<-m.gate
		<-m.gate
	}
	if m.saves++; m.fail != nil {
		return m.fail
	}
	for _, u := range updates {
		if u.Vote != nil {
			m.votes[u.Group] = *u.Vote
		}
		for _, e := range u.Entries {
			e.Stored = true
			m.saved[u.Group] = append(m.saved[u.Group], &Entry{Position: e.Position, Command: e.Command, Stored: true})
		}
	}
	return nil
}

func (m *memory) Apply(e *Entry) error {
	if e.Stored == nil || string(e.Command) == "poison" {
		return errBroken
	}
	if len(e.Command) > 0 {
		m.applied = append(m.applied, string(e.Command))
	}
	if position, ok := e.Result.(*Position); ok {
		*position = e.Position
	}
	return nil
}

func (*memory) Behind(cf.NodeID) {}

// Groups of several copies are tested in the simulator.
var alone = Peers{Voters: []cf.NodeID{1}}

func newDriver(t *testing.T, m *memory) *Driver {
	d := NewDriver(Options{Self: 1, Store: m, Scheduler: sched.System{}, Log: slog.New(slog.DiscardHandler)})
	t.Cleanup(d.Close)
	return d
}

func start(t *testing.T, m *memory, configs ...Config) (groups []*Group) {
	t.Helper()
	d := newDriver(t, m)
	for _, config := range configs {
		config.Machine, config.Peers, config.Applied = m, alone, cmp.Or(config.Applied, Position{1, 1})
		g := d.Start(config)
		if err := g.Err(); err != nil {
			t.Fatal(err)
		}
		groups = append(groups, g)
	}
	return groups
}

func TestARestartAppliesWhatTheMachineLacks(t *testing.T) {
	m := newMemory()
	g := start(t, m, Config{ID: 1})[0]
	var at [4]Position
	for i, command := range []string{"a", "b", "c"} {
		if err := g.Propose(Proposal{Command: []byte(command), Result: &at[i]}); err != nil {
			t.Fatal(err)
		}
	}
	m.applied = nil
	g = start(t, m, Config{ID: 1, Saved: Saved{Vote: m.votes[1], Applied: at[0], Entries: m.saved[1][at[0].Index-1:]}})[0]
	if err := g.Propose(Proposal{Command: []byte("d"), Result: &at[3]}); err != nil {
		t.Fatal(err)
	}
	if want := (Position{Index: 7, Term: 3}); !slices.Equal(m.applied, []string{"b", "c", "d"}) || at[3] != want {
		t.Errorf("it applied %q, the last at %v", m.applied, at[3])
	}

	if newDriver(t, m).Start(Config{ID: 1, Machine: m, Saved: Saved{Applied: Position{1, 1}, Peers: alone, Entries: m.saved[1][1:]}}).Err() == nil {
		t.Error("a log with a gap was accepted")
	}
}

func TestWaitingProposalsOfAllGroupsShareOneSave(t *testing.T) {
	m := newMemory()
	groups := start(t, m, Config{ID: 1}, Config{ID: 2})
	m.saves, m.gate = 0, make(chan struct{})
	var proposers sync.WaitGroup
	propose := func(g *Group) {
		proposers.Go(func() {
			if err := g.Propose(Proposal{Command: []byte("x")}); err != nil {
				t.Error(err)
			}
		})
	}
	propose(groups[0])
	m.gate <- struct{}{} // the first save has begun
	for n := range 99 {
		propose(groups[n%2])
	}
	for d, queued := groups[0].driver, 0; queued < 99; runtime.Gosched() {
		d.mu.Lock()
		queued = len(d.queue)
		d.mu.Unlock()
	}
	if len(m.applied) > 0 {
		t.Error("an entry was applied before it was saved")
	}
	close(m.gate)
	proposers.Wait()
	if len(m.applied) != 100 || m.saves != 2 {
		t.Errorf("%d entries took %d saves", len(m.applied), m.saves)
	}
}

func TestFailuresStopOnlyTheirGroups(t *testing.T) {
	m := newMemory()
	groups := start(t, m, Config{ID: 1}, Config{ID: 2}, Config{ID: 3})
	expect := func(g *Group, command string, want error, logged bool) {
		t.Helper()
		if err := g.Propose(Proposal{Command: []byte(command)}); !errors.Is(err, want) || errors.Is(err, ErrNotLogged) == logged {
			t.Errorf("%q gave %v", command, err)
		}
	}
	expect(groups[0], "poison", errBroken, true)
	expect(groups[0], "after the poison", errBroken, false)
	groups[1].Stop()
	expect(groups[1], "after Stop", ErrStopped, false)
	expect(groups[2], "fine", nil, true)
	m.fail = errBroken
	expect(groups[2], "unsaved", errBroken, true)
	if !slices.Equal(m.applied, []string{"fine"}) {
		t.Errorf("it applied %q", m.applied)
	}
}
