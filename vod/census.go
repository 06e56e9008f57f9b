package vod

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
	"github.com/sheafnas/sheaf/vldb/census"
)

const (
	// pinPatience is how long a check tries for an instant, while snapshots, restores or elections are in its way.
	pinPatience = 20 * time.Second
	renewEvery  = 5 * time.Second
	// maxCensuses bounds how often the live volume is begun again, after a node that had a pin was lost.
	maxCensuses = 3
)

// comparison is the part of a check that compares the members of a volume with each other.
type comparison struct {
	*Daemon
	ctx    context.Context
	volume *vldb.Volume
	report *Report
}

// CompareMembers adds to a report of a volume's copies what is wrong between its members.
func (d *Daemon) CompareMembers(ctx context.Context, v *vldb.Volume, budget uint64, report *Report) {
	if len(v.Members) == 1 {
		return
	}
	c := comparison{Daemon: d, ctx: ctx, volume: v, report: report}
	if err := c.checkQuorums(); err != nil {
		c.missed("the volume and its snapshots", err)
		report.Unwalked = report.Snapshots
		return
	}
	if err := c.compareLive(); err != nil {
		c.missed("the live volume", err)
	}
	c.compareSnapshots(budget)
}

func (c *comparison) missed(what string, why error) {
	c.report.Unchecked = append(c.report.Unchecked, fmt.Sprintf("%s across members: %v", what, why))
}

// checkQuorums spares the wait for an election that cannot happen.
func (c *comparison) checkQuorums() error {
	for i := range c.volume.Members {
		m := &c.volume.Members[i]
		if len(c.thoseUp(m.Copies)) <= len(m.Copies)/2 {
			return unavailable("%s has no leader", c.memberName(c.volume, m))
		}
	}
	return nil
}

func (c *comparison) thoseUp(nodes []cf.NodeID) []cf.NodeID {
	return slices.DeleteFunc(slices.Clone(nodes), func(node cf.NodeID) bool { return !c.config.Up(node) })
}

func (c *comparison) compareLive() error {
	for attempt := 1; ; attempt++ {
		pin, err := c.pin()
		if err != nil {
			return err
		}
		release := c.keep(pin)
		res, err := c.take(cf.Instant{Pin: pin})
		release()
		if !mayPass(err) || attempt == maxCensuses || c.ctx.Err() != nil {
			c.report.add("across members", &cf.CheckReport{Faults: res.Faults, Problems: res.Problems})
			return err
		}
	}
}

// pin has all members hold their files still at one instant, by the protocol of a snapshot.
func (c *comparison) pin() (cf.PinID, error) {
	clock := c.config.Sched
	for deadline := clock.Now() + pinPatience; ; {
		v, err := c.onlineVolume(c.volume.ID)
		if err != nil {
			return 0, err
		}
		var random [8]byte
		c.config.Random(random[:])
		pin := cf.PinID(binary.LittleEndian.Uint64(random[:]) | 1)
		// An attempt that must fail would hold the other members' clients for nothing.
		if err = c.checkLeaders(c.ctx, v); err == nil {
			_, err = c.order(c.ctx, v, cf.SnapshotOrder{Pin: pin, Volumes: []cf.VolumeEra{{Volume: v.ID, Era: v.Restored.Era}}})
			if c.volume = v; err == nil {
				return pin, nil
			}
			c.tend(pin, true)
		}
		if !mayPass(err) || clock.Now() >= deadline || c.ctx.Err() != nil {
			return 0, err
		}
		clock.Sleep(glanceEvery + time.Duration(uint64(pin)%uint64(glanceEvery))) // two checks must not keep meeting
	}
}

// keep renews a pin until release ends it.
func (c *comparison) keep(pin cf.PinID) (release func()) {
	stop, stopped := c.config.Sched.NewSignal(), c.config.Sched.NewSignal()
	c.config.Sched.Go(func() {
		defer stopped.Notify()
		for !stop.WaitFor(renewEvery) {
			c.tend(pin, false)
		}
	})
	return func() {
		stop.Notify()
		stopped.Wait()
		c.tend(pin, true)
	}
}

// tend may fail: a pin that hears nothing ends by itself.
func (c *comparison) tend(pin cf.PinID, end bool) {
	ctx := context.WithoutCancel(c.ctx)
	_ = c.onMembers([]*vldb.Volume{c.volume}, func(_ *vldb.Volume, m *vldb.Member) error {
		c.onCopies(m.ID, c.thoseUp(m.Holders()), func(_ int, b cf.Blade) error {
			return b.TendPin(ctx, cf.PinOrder{Member: m.ID, Pin: pin, End: end})
		})
		return nil
	})
}

// compareSnapshots goes from the newest back, as far as the check of a copy does.
func (c *comparison) compareSnapshots(budget uint64) {
	var work uint64
	var last cf.SnapshotID
	for i, s := range slices.Backward(c.volume.Snapshots) {
		if last != 0 && c.areSame(s.ID, last) {
			continue
		}
		if work >= budget || c.ctx.Err() != nil {
			c.skipped(i + 1)
			return
		}
		res, err := c.take(cf.Instant{Snapshot: s.ID})
		name := fmt.Sprintf("snapshot %q", s.Name)
		c.report.add("across members: "+name, &cf.CheckReport{Faults: res.Faults, Problems: res.Problems})
		switch work += res.Inodes; {
		case err == nil:
			last = s.ID
		case errors.Is(err, cf.ErrStale) && c.isDeleted(s.ID):
		default:
			c.missed(name, err)
			c.skipped(i + 1)
			return
		}
	}
}

func (c *comparison) skipped(oldest int) {
	c.report.Unwalked = min(max(c.report.Unwalked, uint64(oldest)), c.report.Snapshots)
}

// isDeleted waits for this node's map, which may be behind the member's.
func (c *comparison) isDeleted(id cf.SnapshotID) bool {
	return c.router.Persist(leaderPatience, c.ctx.Done(), func() error {
		if _, _, err := c.config.DB.Map().FindSnapshot(c.volume.ID, id); err == nil {
			return cf.ErrUnavailable
		}
		return nil
	}) == nil
}

var errDiffers = errors.New("the images differ")

func (c *comparison) areSame(id, like cf.SnapshotID) bool {
	return c.onMembers([]*vldb.Volume{c.volume}, func(_ *vldb.Volume, m *vldb.Member) error {
		page, err := c.ask(m, cf.CensusQuery{Instant: cf.Instant{Snapshot: id}, Question: cf.AskSame, Like: like})
		if err == nil && !page.Same {
			return errDiffers
		}
		return err
	}) == nil
}

func (c *comparison) take(at cf.Instant) (census.Result, error) {
	return (&census.Census{
		Volume: c.volume, Sched: c.config.Sched, Limits: census.DefaultLimits,
		Ask: func(m *vldb.Member, q cf.CensusQuery) (cf.CensusPage, error) {
			q.Instant = at
			return c.ask(m, q)
		},
		PathOf: func(file cf.FileID) []byte {
			if paths, err := c.FindPaths(c.ctx, c.volume, at.Snapshot, []cf.FileID{file}); err == nil {
				return paths[0]
			}
			return nil
		},
	}).Take()
}

func (c *comparison) ask(m *vldb.Member, q cf.CensusQuery) (page cf.CensusPage, err error) {
	q.Member = m.ID
	err = c.router.Persist(leaderPatience, c.ctx.Done(), func() error {
		if moved := c.config.DB.Map().Member(m.ID); moved != nil {
			m = moved
		}
		return c.router.Try(m, func(b cf.Blade) (err error) {
			page, err = b.Count(c.ctx, q)
			return err
		})
	})
	switch {
	case errors.Is(err, cf.ErrUnavailable):
		return page, unavailable("%s has stopped answering", c.memberName(c.volume, m))
	case err != nil:
		return page, fmt.Errorf("%s says: %w", c.memberName(c.volume, m), err)
	}
	return page, nil
}
