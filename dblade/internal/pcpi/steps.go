package pcpi

import (
	"errors"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade/internal/member"
	"github.com/sheafnas/sheaf/dblade/internal/spans"
	"github.com/sheafnas/sheaf/dblade/internal/stripes"
	"github.com/sheafnas/sheaf/vldb"
)

// primeTime bounds the work on intents before any client is held.
const primeTime = 4 * time.Second

// Party is a member's side of the protocol.
type Party struct {
	Member *member.Member
	Keeper *stripes.Keeper
	Lead   *spans.Lead
	Gate   *Gate
	Pin    func(cf.Mark) error
}

// Mark implements cf.Snapshots. A step that fails clears the markers.
func (p Party) Mark(v *vldb.Volume, mark cf.Mark) (res cf.Marked, err error) {
	era, err := p.Member.Era()
	if err != nil {
		return res, err
	}
	switch res.Hold = mark.Hold; {
	case era != mark.Era:
		err = interrupted("it is being restored")
	case mark.Step == cf.Prime && mark.Pin != 0: // nothing will be logged, so it needs no room
		err = p.catchUp(v)
	case mark.Step == cf.Prime:
		err = p.prime(v)
	case mark.Step == cf.FirstMarker:
		if res.Hold, err = p.Gate.begin(mark.Snapshot); err == nil {
			err = p.firstMarker(v, res.Hold)
		}
	case mark.Step == cf.SecondMarker:
		err = p.secondMarker(v, mark.Hold)
	case mark.Step == cf.TakeImage:
		res.Bytes, err = p.takeImage(mark)
	case mark.Step == cf.Release:
		err = p.Gate.end(mark.Hold)
	default:
		err = cf.ErrInvalid
	}
	if err != nil {
		_ = p.Gate.end(res.Hold) // they may be gone already
	}
	if errors.Is(err, stripes.ErrUnfinished) || errors.Is(err, spans.ErrStillHeld) {
		err = interrupted("%v", err)
	}
	return res, err
}

// prime does beforehand what it can of the markers' work. The consistency point
// leaves room for dirty blocks, so that nothing waits for one while clients are held.
func (p Party) prime(v *vldb.Volume) error {
	if err := p.Member.CheckRoom(); err != nil {
		return err
	}
	if err := p.catchUp(v); err != nil {
		return err
	}
	return p.Member.Checkpoint()
}

func (p Party) catchUp(v *vldb.Volume) error {
	if err := p.Keeper.FinishIntents(v, p.Gate.sched.Now()+primeTime); err != nil {
		return err
	}
	return p.Keeper.FinishReports(v)
}

func (p Party) firstMarker(v *vldb.Volume, hold cf.Ticket) error {
	until, err := p.Gate.drain(hold, Long)
	if err != nil {
		return err
	}
	return p.Keeper.FinishIntents(v, until)
}

// secondMarker comes when no span is under way anywhere. Those that other members led may have left holds and intents here.
func (p Party) secondMarker(v *vldb.Volume, hold cf.Ticket) error {
	until, err := p.Gate.drain(hold, Short)
	if err == nil {
		err = p.Lead.Recover(v)
	}
	if err == nil {
		err = p.Keeper.FinishIntents(v, until)
	}
	if err != nil {
		return err
	}
	return p.Keeper.FinishReports(v)
}

func (p Party) takeImage(mark cf.Mark) (bytes uint64, err error) {
	if _, err := p.Gate.drain(mark.Hold, Short); err != nil {
		return 0, err
	}
	if mark.Pin != 0 {
		return 0, p.Pin(mark)
	}
	add := cf.Command{Limit: member.NoLimit, Change: &cf.AddImage{Snapshot: mark.Snapshot, Era: mark.Era}}
	if err := p.Member.ChangeIn(mark.Hold.Term, add, new(cf.Outcome)); err != nil {
		return 0, err
	}
	var usage cf.Usage
	err = p.Member.Usage(&cf.Call{Snapshot: mark.Snapshot}, 0, &usage)
	return usage.Used, err
}
