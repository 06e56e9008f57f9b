package main

import (
	"bufio"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/sheafnas/sheaf/tools/testbed/agent"
)

// crew is workers that each repeat a round, while the host harms the cluster.
type crew struct {
	breather time.Duration // between rounds
	// roundsPerLap is more than one, since the first may have begun before the lap.
	roundsPerLap int
	workers      []*worker
}

type worker struct {
	kind, mount string
	round       func()

	mu      sync.Mutex
	rounds  int
	longest time.Duration
	stopped bool
}

func (c *crew) add(kind, mount string, round func()) {
	c.workers = append(c.workers, &worker{kind: kind, mount: mount, round: round})
}

// work returns at the host's last line of input. At each other line it waits until every worker
// has made progress, and prints the longest round since the line before: of all, then of each kind.
func (c *crew) work() {
	var running sync.WaitGroup
	for _, w := range c.workers {
		running.Go(func() { w.run(c.breather) })
	}
	input := bufio.NewScanner(os.Stdin)
	for fmt.Println(agent.PauseLine); input.Scan() && input.Text() != agent.FinishLine; fmt.Println(agent.PauseLine) {
		fmt.Println(c.lap())
	}
	for _, w := range c.workers {
		w.locked(func() { w.stopped = true })
	}
	running.Wait()
}

func (c *crew) lap() string {
	goals := map[*worker]int{}
	for _, w := range c.workers {
		w.locked(func() { goals[w] = w.rounds + c.roundsPerLap })
	}
	took := map[*worker]time.Duration{}
	for _, w := range c.workers {
		took[w] = w.await(goals[w]).Round(time.Millisecond)
	}
	slowestFirst := slices.SortedFunc(slices.Values(c.workers), func(a, b *worker) int { return int(took[b] - took[a]) })
	var kinds, slowest []string
	for _, w := range slowestFirst {
		if !slices.Contains(kinds, w.kind) {
			kinds, slowest = append(kinds, w.kind), append(slowest, fmt.Sprintf("%s %v at %s", w.kind, took[w], w.mount))
		}
	}
	return fmt.Sprint(took[slowestFirst[0]], " ", strings.Join(slowest, ", "))
}

func (w *worker) locked(action func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	action()
}

func (w *worker) run(breather time.Duration) {
	for stopped := false; !stopped; time.Sleep(breather) {
		began := time.Now()
		w.round()
		w.locked(func() {
			w.rounds++
			w.longest, stopped = max(w.longest, time.Since(began)), w.stopped
		})
	}
}

// await returns the longest round since the last call, once the worker has done so many.
func (w *worker) await(rounds int) (longest time.Duration) {
	done := false
	if !eventually(func() bool {
		w.locked(func() {
			if done = w.rounds >= rounds; done {
				longest, w.longest = w.longest, 0
			}
		})
		return done
	}) {
		fail("the %s at %s has made no progress for a minute", w.kind, w.mount)
	}
	return longest
}
