package sim

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"testing"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/tools/history"
)

var exhaustive = flag.Bool("exhaustive", false, "run every case of the crash tests, and read every snapshot from every copy")

func seeded(seed uint64) *World {
	world := NewWorld(seed)
	if *trace {
		world.Trace = os.Stdout
	}
	return world
}

// takeInstants takes snapshots of a group under dependent writers, and checks each.
func takeInstants(seed uint64, count int, prepare func(*Cluster)) error {
	shape := threeNodes()
	shape.Volumes = 2
	return Play(seeded(seed), shape, func(c *Cluster) {
		prepare(c)
		c.DB.MapDelay = 5 * time.Millisecond
		// Members that take their steps far apart leave room for a chain to pass between them.
		c.AtMoment = func(m Moment) {
			if m.Member != 0 && !m.After && c.Chance(0.05) {
				c.Outside.Sleep(c.Between(0, 30*time.Millisecond))
			}
		}
		writers := &crowd{cluster: c}
		g := newGroup(writers, 3, nil)
		var reread []*shot
		for i := range count {
			c.Must(g.snapshot(fmt.Sprint("s", i)))
			if *exhaustive || i%25 == 0 {
				g.read(g.shots[i])
				reread = append(reread, g.shots[i])
			}
		}
		writers.stop()
		g.check()
		for i, chain := range g.chains {
			if chain.Changes() < count {
				c.Fail("chain %d made only %d changes", i, chain.Changes())
			}
		}
		g.readEveryCopy(reread)
		c.AwaitImages()
		c.CheckCopies()
	})
}

func TestEachOfAThousandSnapshotsIsAnInstant(t *testing.T) {
	t.Parallel()
	const clusters = 8
	for i := range uint64(clusters) {
		t.Run(fmt.Sprint(i), func(t *testing.T) {
			t.Parallel()
			if err := takeInstants(*firstSeed*clusters+i, 1000/clusters, func(*Cluster) {}); err != nil {
				t.Error(err)
			}
		})
	}
}

// Each member then holds its clients only while it takes its own image.
func TestWithoutTheSecondMarkerASnapshotIsNoInstant(t *testing.T) {
	t.Parallel()
	err := takeInstants(*firstSeed, 100, func(c *Cluster) {
		c.TamperWithMarks = func(b cf.Blade, mark cf.Mark) (cf.Marked, error) {
			if mark.Step == cf.SecondMarker || mark.Step == cf.Release {
				return cf.Marked{Hold: mark.Hold}, nil
			}
			marked, err := b.Mark(context.Background(), mark)
			if err == nil && mark.Step == cf.TakeImage {
				mark.Step = cf.Release
				_, err = b.Mark(context.Background(), mark)
			}
			return marked, err
		}
	})
	if t.Log(err); !errors.Is(err, history.ErrNoInstant) {
		t.Error("the check found nothing")
	}
}

func TestMarkersHoldChangesAndNoReads(t *testing.T) {
	play(t, threeNodes(), func(w *Workload, cl *Client) {
		data := w.Pattern(3 * StripeWidth)
		w.write(cl, 0, data)
		earlier := w.Snapshot("earlier")
		writers, written := &crowd{cluster: w.Cluster}, 0
		w.AtMoment = func(m Moment) {
			if m.Step != "TakeImage" || m.Member != cf.MemberOf(1, 0) || m.After {
				return
			}
			for stripe := range 3 {
				writer := w.NewClient(stripe + 1)
				writers.add(func() { w.write(writer, uint64(stripe)*StripeWidth, data[:8]); written++ })
			}
			w.Outside.Sleep(400 * time.Millisecond)
			w.expectData(cl, data)
			w.expectData(cl.In(1, earlier), data)
			_, err := cl.List()
			w.expect(err == nil && written == 0, "the reads ended after %d writes (%v)", written, err)
		}
		id := w.Snapshot("held")
		writers.stop()
		w.expect(id == earlier+1 && written >= 3, "attempt %d made the snapshot, and %d writes followed", id-earlier, written)
	})
}
