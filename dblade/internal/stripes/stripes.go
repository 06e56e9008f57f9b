// Package stripes is what a member's leader does to keep a striped file one file.
//
// A file's home has its attributes, and so decides its size. Every other member
// keeps a sparse file of its own stripes, and tells the home their state in a
// report. The home remembers the newest that it has heard from each, so a report
// can be repeated, by any later leader, and counts once.
//
// A write to another member asks the home for permission and the generation, holds
// its range, is logged, and is reported. It takes effect when the home logs that
// report, and only then is it answered. An overwrite is reported while it is being
// logged: it changes only the times, and if it fails they have moved for nothing.
//
// A read holds its range too, and reports
// first whatever is still pending. So it sees bytes and size as they were at one
// moment, when the home answered. Holds live in the leader's memory, and count only
// if it led in one term throughout.
//
// A truncation starts a new generation at the home, and a deletion ends the file
// there; both leave an intent if stripes were reported. A member that hears of either in answer to a report
// cuts or drops its stripes before it does anything else with them, and the home
// asks every member that had reported to do so again, until all have. A write whose report comes a
// generation late began before the truncation, and was hidden from every reader
// until after it. It counts as done just before.
//
// The restore of one file is such a truncation, after which each member shares the
// stripes that it has in the snapshot. So is a clone: see clone.go. A Fill is a write
// to all of a member's stripes in a range.
//
// The restore of a volume starts a new era, on one member after another. Members of different eras
// refuse each other, and none serves clients in the new era until all have reached it.
package stripes

import (
	"errors"
	"sync"
	"sync/atomic"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/dblade/internal/member"
	"github.com/sheafnas/sheaf/dblade/internal/quotas"
	"github.com/sheafnas/sheaf/vldb"
	"github.com/sheafnas/sheaf/vldb/route"
)

// maxGenerations bounds the truncations that one call keeps up with before its caller must send it again.
const maxGenerations = 4

// Env is what the keepers of a node share.
type Env struct {
	Router    *route.Router
	Scheduler sched.Scheduler
	Tasks     *sched.Tasks
	Quotas    *quotas.Env
}

// Keeper serves the changes and the striped I/O of one member.
type Keeper struct {
	*Env
	member *member.Member
	space  space
	busy   atomic.Bool // with chores, which own obeyed
	obeyed []uint64    // for each member, the index of the first intent that it may not have obeyed

	tickets atomic.Uint64
	doubts  doubts
	clones  doubts // whether one that has ended lacks stripes
	bank    *quotas.Bank

	mu    sync.Mutex
	files map[cf.FileID]*file // those that calls are using
}

type file struct {
	id    cf.FileID
	users int
	holds ranges
	// Questions do not wait behind reports, which the home has to log.
	asking, reporting flights[answer]
	announced         cf.Writes // the writes that may not be logged yet; Keeper.mu guards it
}

// answer is what a home said to a report.
type answer struct {
	home cf.Home
	ours member.Stripes // as they were reported
}

// New returns the keeper of a member.
func New(env *Env, m *member.Member) *Keeper {
	k := &Keeper{Env: env, member: m, files: map[cf.FileID]*file{}}
	k.bank = quotas.New(env.Quotas, m, k.finishCharges)
	return k
}

func (k *Keeper) open(id cf.FileID) *file {
	k.mu.Lock()
	defer k.mu.Unlock()
	f := k.files[id]
	if f == nil {
		f = &file{id: id}
		k.files[id] = f
	}
	f.users++
	return f
}

func (k *Keeper) close(f *file) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if f.users--; f.users == 0 {
		delete(k.files, f.id)
	}
}

func (k *Keeper) now() cf.Time { return cf.Time(k.Scheduler.Wall().UnixNano()) }

// holdsStripe reports whether an I/O is of a file with another home. It refuses one that is not all this member's.
func (k *Keeper) holdsStripe(v *vldb.Volume, c *cf.Call, id cf.FileID, offset uint64, length int) (bool, error) {
	if len(v.Members) == 1 {
		return false, nil
	}
	layout := c.Layout.Or(id, c.Epoch)
	to, err := vldb.Locate(v, layout.Inode, offset, layout.Epoch)
	if err == nil && (to.Member.ID != c.Member || to.Length < uint64(length)) {
		err = cf.ErrInvalid
	}
	return v.Home(id.Inode).ID != c.Member, err
}

// Read implements cf.Files.
func (k *Keeper) Read(v *vldb.Volume, c *cf.Call, id cf.FileID, offset uint64, buf []byte, res *cf.Data) error {
	if foreign, err := k.holdsStripe(v, c, id, offset, len(buf)); err != nil {
		return err
	} else if !foreign {
		return k.member.Read(c, id, offset, buf, res)
	}
	term, err := k.member.Lease()
	if err != nil {
		return err
	}
	if c.NoWait {
		return cf.ErrWouldBlock
	}
	if c.Snapshot != 0 {
		return k.readImage(v, c, id, offset, buf, res)
	}
	f := k.open(id)
	defer k.close(f)
	defer f.holds.release(f.holds.acquire(k.Scheduler, offset, uint64(len(buf)), shared))
	a, err := k.settle(v, f)
	if err == nil {
		err = k.admit(v, c, &a.home, cf.Reading)
	}
	if err == nil {
		err = k.member.ReadStripe(c, &a.home, a.ours.Found, offset, buf, res)
	}
	if now, _ := k.member.Lease(); now != term {
		*res, err = cf.Data{}, cf.ErrUnavailable
	}
	return err
}

// admit has the home judge an I/O that comes under no open, if the file has claims that could be in its way.
func (k *Keeper) admit(v *vldb.Volume, c *cf.Call, file *cf.Home, use cf.Use) error {
	if !file.Reserved || c.Opened {
		return nil
	}
	if err := member.MaySee(&c.Caller, file); err != nil && use == cf.Reading {
		return err // before a delegation is recalled for it
	}
	home := v.Home(file.Attr.ID.Inode)
	err := k.Router.Try(home, func(b cf.Blade) error {
		return b.Open(&cf.Call{Member: home.ID, Holder: c.Holder}, file.Attr.ID, cf.Opening{Use: use}, new(cf.Attr))
	})
	return cf.StatusOf(err).Err() // as in report
}

// readImage needs no holds and no reports, since nothing changes.
func (k *Keeper) readImage(v *vldb.Volume, c *cf.Call, id cf.FileID, offset uint64, buf []byte, res *cf.Data) error {
	a, err := k.describe(v, c.Snapshot, id)
	if err != nil {
		return err
	}
	return k.member.ReadStripe(c, &a.home, false, offset, buf, res)
}

// Change implements cf.Files.
func (k *Keeper) Change(v *vldb.Volume, c *cf.Call, change cf.Change, res *cf.Outcome) error {
	resizes := false
	switch op := change.(type) {
	case *cf.Write:
		if foreign, err := k.holdsStripe(v, c, op.File, op.Offset, len(op.Data)); err != nil {
			return err
		} else if foreign {
			return k.write(v, c, op, op.Offset, uint64(len(op.Data)), res)
		}
	case *cf.Fill:
		return k.fill(v, c, *op, res)
	case *cf.Clone:
		return k.clone(v, c, op, res)
	case *cf.Create:
		op.Share, resizes = v.ShareOf(c.Member), op.Attr.Has(cf.SetSize)
	case *cf.SetAttr:
		resizes = op.Attr.Has(cf.SetSize)
	case *cf.Remove, *cf.Rename, *cf.Link, *cf.SetXattr, *cf.RemoveXattr, *cf.Forestall, *cf.FreeOrphan, *cf.Span:
	default:
		return cf.ErrInvalid
	}
	err := k.charge(v, member.Via(c, k.command(v, c, change)), res)
	if err == nil && resizes && len(v.Members) > 1 {
		k.finishCut(v, c, &res.File.After)
	}
	return err
}

func (k *Keeper) command(v *vldb.Volume, c *cf.Call, change cf.Change) cf.Command {
	return cf.Command{
		Limit: k.limit(v, member.MayExceed(change)), Time: k.now(), Caller: c.Caller, Holder: c.Holder, Opened: c.Opened,
		Layout: c.Layout, Part: c.Part, Spread: len(v.Members) > 1, Request: c.Request, Change: change,
	}
}

// Tell logs a change that no client asked for.
func (k *Keeper) Tell(change cf.Change) error { return k.member.Tell(k.now(), change) }

func (k *Keeper) report(v *vldb.Volume, r *cf.Report, res *cf.Home) error {
	home := v.Home(r.File.Inode)
	err := k.Router.Try(home, func(b cf.Blade) error { return b.Report(&cf.Call{Member: home.ID}, r, res) })
	return cf.StatusOf(err).Err() // a Redirect, or damage, would be taken for our own
}

// settle returns the file as its home has it, once the two agree on all that was logged here before the call.
func (k *Keeper) settle(v *vldb.Volume, f *file) (answer, error) {
	return f.reporting.join(k.Scheduler, func() (answer, error) { return k.agree(v, f) })
}

func (k *Keeper) agree(v *vldb.Volume, f *file) (a answer, err error) {
	for range maxGenerations {
		if a.ours, err = k.member.Describe(f.id); err != nil {
			return a, err
		}
		report := a.ours.Report
		if !a.ours.Pending {
			report = cf.Report{File: f.id, From: report.From, Era: report.Era, Generation: report.Generation}
		}
		k.mu.Lock()
		report.Writes = report.With(f.announced)
		k.mu.Unlock()
		err = k.report(v, &report, &a.home)
		if errors.Is(err, cf.ErrStale) && a.ours.Found {
			if err := k.Tell(&cf.DropStripes{File: f.id, Era: report.Era}); err != nil {
				return a, err
			}
		}
		if err != nil || report.Generation == a.home.Generation || !a.ours.Found && !a.home.Striped {
			return a, err
		}
		if err := k.Tell(&cf.CutStripes{File: f.id, Era: report.Era, Generation: a.home.Generation, Size: a.home.Cut, Source: a.home.Source}); err != nil {
			return a, err
		}
	}
	return a, cf.ErrUnavailable
}

// Obey implements cf.Stripes.
func (k *Keeper) Obey(v *vldb.Volume, id cf.FileID) error {
	_, err := k.settleFile(v, id)
	return err
}

// settleFile is settle for a caller to whom a file that is gone is settled too.
func (k *Keeper) settleFile(v *vldb.Volume, id cf.FileID) (answer, error) {
	if k.isHome(v, id) {
		return answer{}, cf.ErrInvalid
	}
	f := k.open(id)
	defer k.close(f)
	a, err := k.settle(v, f)
	if errors.Is(err, cf.ErrStale) {
		err = nil
	}
	return a, err
}
