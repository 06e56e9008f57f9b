package accesstable

import (
	"slices"
	"sync"
	"testing"
	"time"

	nc "github.com/sheafnas/sheaf/tools/nfs4client"
	"github.com/sheafnas/sheaf/tools/testbed"
)

const (
	retryPause = 20 * time.Millisecond
	// uncontended is how long a file has to stay unchanged before an N-blade caches it again.
	uncontended = 600 * time.Millisecond
	// idle names the victims that nobody deletes.
	idle = "idle"
)

var protocols = []string{idle, "v3", "v4.0", "v4.2"}

// door is a protocol.
type door interface {
	// look makes the calls that an N-blade can answer from its cache.
	look(*trial)
	// use makes all others. It leaves the object as it was.
	use(*trial)
	// present tries forgeries of the object's handle.
	present(*trial)
}

// way is a door, and the test that goes through it.
type way struct {
	door
	t        *testing.T
	name     string
	number   int
	thorough bool
	tally    tally
}

// Run builds the objects and tries the table. Unless it is to be thorough, it takes each row through
// one N-blade for each protocol and tree, and they take turns. So do the versions, for all but looking.
func (t *Table) Run(test *testing.T, cluster *testbed.Cluster, thorough bool) {
	s := &stage{Table: t, t: test, cluster: cluster, v3: newNFS3(test, cluster), v4: newNFS4(test, cluster, 2, nil), scratch: map[*host][]byte{}}
	s.build()

	steps := []func(*way){
		func(w *way) { w.lookAtRows(t.rows) },
		func(w *way) { w.useRows(t.rows) },
		func(w *way) { w.lookAtKeepers(t.rows) },
		func(w *way) { w.present(w.trial(keepersCell(t.object("plain", "open")), w.number, false, keeper)) },
		func(w *way) { w.present(w.trial(keepersCell(t.object("plain", "project")), w.number, true, keeper)) },
		func(w *way) { w.beforeWithdrawals(t.withdrawals, door.use) },
		func(w *way) { time.Sleep(uncontended); w.beforeWithdrawals(t.withdrawals, door.look) },
	}
	doors := map[string]func(*testing.T) door{
		"v3":   func(t *testing.T) door { return newNFS3(t, cluster) },
		"v4.0": func(t *testing.T) door { return newNFS4(t, cluster, 0, nil) },
		"v4.2": func(t *testing.T) door { return newNFS4(t, cluster, 2, s.scratch) },
		"pNFS": func(t *testing.T) door { return &direct{newNFS4(t, cluster, 1, nil), map[openKey]*nc.Layout{}} },
	}
	var crew crew
	defer crew.dismiss()
	for i, name := range []string{"v3", "v4.0", "v4.2", "pNFS"} {
		crew.hire(test, name, func(t *testing.T) *way {
			return &way{door: doors[name](t), t: t, name: name, number: i, thorough: thorough}
		})
	}
	time.Sleep(uncontended)
	for _, step := range steps {
		crew.all(step)
	}
	for i := range t.withdrawals {
		gone := &t.withdrawals[i]
		crew.all(func(w *way) { w.beforeWithdrawals(t.withdrawals[i:i+1], door.look) })
		s.withdraw(gone)
		crew.all(func(w *way) { w.afterWithdrawal(gone) })
	}
}

// crew has a subtest for each way. They take each step at the same time.
type crew struct {
	orders  []chan func(*way)
	step    sync.WaitGroup
	running sync.WaitGroup
}

func (c *crew) hire(parent *testing.T, name string, start func(*testing.T) *way) {
	orders := make(chan func(*way))
	c.orders = append(c.orders, orders)
	c.running.Go(func() {
		parent.Run(name, func(t *testing.T) {
			w := start(t)
			for order := range orders {
				order(w)
			}
			if t.Logf("%d operations were served, and %d refused; %d answers were wrong", w.tally.served, w.tally.refused, w.tally.wrong); w.tally.served == 0 || w.tally.refused == 0 {
				t.Error("that tries nothing")
			}
		})
		for range orders { // of a subtest that has failed, or was not chosen
			c.step.Done()
		}
	})
}

func (c *crew) all(step func(*way)) {
	c.step.Add(len(c.orders))
	for _, orders := range c.orders {
		orders <- func(w *way) {
			defer c.step.Done()
			step(w)
		}
	}
	c.step.Wait()
}

func (c *crew) dismiss() {
	for _, orders := range c.orders {
		close(orders)
	}
	c.running.Wait()
}

func (w *way) trial(c cell, node int, inSnapshot bool, opener *caller) *trial {
	at := map[bool]place{false: c.object.live, true: c.object.past}[inSnapshot]
	return &trial{cell: c, place: at, t: w.t, node: node % stripes, inSnapshot: inSnapshot, opener: opener, tally: &w.tally}
}

// eachRow visits the rows in both trees.
func (w *way) eachRow(rows [][]cell, visit func(number int, row []*trial)) {
	for i, row := range rows {
		for tree := range 2 {
			for turn := range map[bool]int{false: 1, true: stripes}[w.thorough] {
				var trials []*trial
				for _, c := range row {
					trials = append(trials, w.trial(c, w.number+i+tree+turn, tree == 1, keeper))
				}
				visit(i+tree, trials)
			}
		}
	}
}

// lookAtRows goes along each row and back, so that everybody meets a cache that all the others have filled.
func (w *way) lookAtRows(rows [][]cell) {
	w.eachRow(rows, func(_ int, row []*trial) {
		for range 2 {
			for _, tr := range row {
				w.look(tr)
			}
			slices.Reverse(row)
		}
	})
}

func (w *way) useRows(rows [][]cell) {
	w.eachRow(rows, func(number int, row []*trial) {
		if !w.thorough && w.name != "pNFS" && (number+w.number)%3 != 0 {
			return
		}
		for _, tr := range row {
			w.use(tr)
		}
	})
}

// lookAtKeepers finds any change that was refused, and made all the same.
func (w *way) lookAtKeepers(rows [][]cell) {
	for i, row := range rows {
		w.look(w.trial(keepersCell(row[0].object), w.number+i, false, keeper))
	}
}

func keepersCell(o *object) cell {
	return cell{o, keeper, map[bool]string{false: "arwo", true: "alsndo"}[o.isDir]}
}

func (w *way) beforeWithdrawals(all []withdrawal, try func(door, *trial)) {
	for _, gone := range all {
		for node := range stripes {
			try(w.door, w.trial(gone.cell, node, false, gone.caller))
			try(w.door, w.trial(gone.cell, node, true, gone.caller))
		}
	}
}

func (w *way) afterWithdrawal(gone *withdrawal) {
	for _, try := range []func(door, *trial){door.look, door.use} {
		for node := range stripes {
			try(w.door, w.trial(cell{gone.object, gone.caller, gone.after}, node, false, keeper))
			try(w.door, w.trial(cell{gone.object, gone.caller, gone.inSnapshot}, node, true, keeper))
		}
	}
}
