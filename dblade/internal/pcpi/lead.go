// Package pcpi takes snapshots that are one instant across many members.
//
// The leader of the first volume's MDV takes all members through the steps of
// cf.Step, and begins each only when the last has ended everywhere. After the second
// marker no change is under way on any member, and none starts before its release,
// which comes after the last image. So at the moment between those two steps, every
// member had the files that its image has.
//
// A marker holds only new operations of clients. Reports and intents always pass, so
// that an operation that was let in can end on other members, and reads never look.
//
// Markers are in a leader's memory. They end with its term, and by themselves if the
// next step is late, so no death leaves a client held. Either may break the argument
// above, so a member that is released confirms that it has led, and held, all along.
// Without every confirmation the attempt fails. Its images never enter the map, and
// the members drop them.
//
// A check gets its instant in the same way, with pins for images. Its attempt has no
// id, so its markers give way to those of any snapshot.
package pcpi

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/vldb"
	"github.com/sheafnas/sheaf/vldb/route"
)

// attempt is one run of the protocol.
type attempt struct {
	ctx     context.Context
	sched   sched.Scheduler
	router  *route.Router
	cluster *vldb.Map
	parties []party
}

// party is a member that takes part.
type party struct {
	volume int // index into the order
	member *vldb.Member
	mark   cf.Mark
	bytes  uint64
	err    error
}

// Lead makes one attempt at a snapshot.
func Lead(ctx context.Context, s sched.Scheduler, router *route.Router, m *vldb.Map, order cf.SnapshotOrder) (cf.SnapshotTaken, error) {
	a := attempt{ctx: ctx, sched: s, router: router, cluster: m}
	for i, wanted := range order.Volumes {
		v := m.Volume(wanted.Volume)
		if v == nil {
			return cf.SnapshotTaken{}, interrupted("the node that leads it does not know of volume %d", wanted.Volume)
		}
		for j := range v.Members {
			mark := cf.Mark{Member: v.Members[j].ID, Snapshot: order.ID, Era: wanted.Era, Pin: order.Pin}
			a.parties = append(a.parties, party{volume: i, member: &v.Members[j], mark: mark})
		}
	}
	if err := a.step(cf.Prime); err != nil {
		return cf.SnapshotTaken{}, err
	}
	instant, err := a.takeImages()
	a.ctx = context.WithoutCancel(ctx) // clients should not wait for the markers to expire
	if unconfirmed := a.step(cf.Release); err == nil {
		err = unconfirmed
	}
	if err != nil {
		return cf.SnapshotTaken{}, err
	}
	taken := cf.SnapshotTaken{Time: instant, Bytes: make([]uint64, len(order.Volumes))}
	for _, p := range a.parties {
		taken.Bytes[p.volume] += p.bytes
	}
	return taken, nil
}

func (a *attempt) takeImages() (instant cf.Time, err error) {
	for _, marker := range []cf.Step{cf.FirstMarker, cf.SecondMarker} {
		if err := a.step(marker); err != nil {
			return 0, err
		}
	}
	return cf.Time(a.sched.Wall().UnixNano()), a.step(cf.TakeImage)
}

// step returns when all members have answered.
func (a *attempt) step(step cf.Step) error {
	sched.Each(a.sched, len(a.parties), func(i int) {
		p := &a.parties[i]
		if p.mark.Step = step; step == cf.Release && p.mark.Hold == (cf.Ticket{}) {
			return // its first marker failed
		}
		var marked cf.Marked
		p.err = a.router.Try(p.member, func(b cf.Blade) (err error) {
			marked, err = b.Mark(a.ctx, p.mark)
			return err
		})
		switch {
		case p.err != nil:
		case step == cf.FirstMarker:
			p.mark.Hold = marked.Hold
		case step == cf.TakeImage:
			p.bytes = marked.Bytes
		}
	})
	// A member that is away makes others fail too, and is the better thing to name.
	for _, cause := range []error{cf.ErrNoSpace, cf.ErrUnavailable, nil} {
		for i := range a.parties {
			if p := &a.parties[i]; p.err != nil && (cause == nil || errors.Is(p.err, cause)) {
				return a.explain(p)
			}
		}
	}
	return nil
}

// explain never returns cf.ErrUnavailable, which would be taken for the leader's own.
func (a *attempt) explain(p *party) error {
	var nodes []string
	for _, node := range p.member.Holders() {
		nodes = append(nodes, a.cluster.NodeName(node))
	}
	id := p.member.ID
	who := fmt.Sprintf("member %d of volume %q (on %s)", uint32(id), a.cluster.Volume(id.Volume()).Name, strings.Join(nodes, ", "))
	switch status := cf.StatusOf(p.err); status {
	case cf.ErrNoSpace:
		return &cf.RemoteError{Status: status, Text: "an aggregate that holds " + who + " is full"}
	case cf.ErrUnavailable:
		return interrupted("%s has no leader", who)
	default:
		return &cf.RemoteError{Status: status, Text: fmt.Sprintf("%s: %v", who, p.err)}
	}
}

func interrupted(format string, args ...any) error {
	return &cf.RemoteError{Status: cf.ErrInterrupted, Text: fmt.Sprintf(format, args...)}
}
