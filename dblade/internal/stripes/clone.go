package stripes

import (
	"bytes"
	"cmp"
	"errors"
	"slices"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/dblade/internal/member"
	"github.com/sheafnas/sheaf/vldb"
)

// The home of the new file leads a clone. It stages its own part of the original, and then has
// every other member stage theirs, with no write in flight and all reported. If the original's
// change attribute has not moved by then, the stages are the file at one instant, and nothing
// that happens to it later matters. The home then logs the clone, which takes its own stage,
// starts a generation with the original's layout, and leaves an intent. To the other members
// that is the restore of a file, from their stages.
//
// A member with a stage stores no stripe of the new file, and has reported those that it had.
// So the home knows the true size, and cuts no write that lay beyond the original's end.
//
// Only the home's own stage lets the clone be logged. The home drops it if no call is using it, and
// the others drop theirs once the home has neither that nor the intent. So a crash leaves nothing.

// cloneAttempts is how often an original may change before its clone is cf.ErrRestless.
const cloneAttempts = 3

// maxCopied is the largest file that is copied to another home in place of being shared. Sharing
// would take every member, and leave the file's only stripe away from its attributes.
const maxCopied = 64 << 10

var errHoles = errors.New("the file may have holes, which a write would fill")

func (k *Keeper) clone(v *vldb.Volume, c *cf.Call, op *cf.Clone, res *cf.Outcome) error {
	term, err := k.member.Lease()
	if err != nil {
		return err
	}
	if !k.isHome(v, op.File) || op.Original.Snapshot == 0 && op.Original.File == op.File {
		return cf.ErrInvalid
	}
	f := k.open(op.File)
	defer k.close(f)
	defer f.holds.release(f.holds.acquire(k.Scheduler, 0, cf.MaxFileSize, exclusive))
	if answered, _, err := k.member.Answered(&c.Request); err != nil {
		return err
	} else if answered {
		return k.member.Change(k.command(v, c, op), res)
	}
	for range cloneAttempts {
		if err = k.tryClone(v, c, term, cf.Clone{File: op.File, Original: op.Original, Length: op.Length}, res); !errors.Is(err, cf.ErrRestless) {
			break
		}
	}
	return err
}

func (k *Keeper) tryClone(v *vldb.Volume, c *cf.Call, term uint64, op cf.Clone, res *cf.Outcome) error {
	to, err := k.describe(v, 0, op.File)
	if err != nil {
		return err
	}
	from, err := k.find(v, &op.Original)
	file, original := &to.home.Attr, &from.Attr
	if err = cmp.Or(err, member.MayWrite(&c.Caller, &to.home), member.MayRead(&c.Caller, &from), member.CheckWhole(&op, file.Size, original.Size)); err != nil {
		return err
	}
	if op.Layout = original.Layout.Or(original.ID, original.Epoch); v.Alike(op.Layout, cf.Layout{}.Or(file.ID, file.Epoch)) {
		op.Layout = cf.Layout{} // which routers need not learn
	}
	if op.Original.AtHome && !from.Striped && !to.home.Striped && (original.Epoch == file.Epoch || len(v.Members) == 1) {
		defer k.beginLeap(v)()
		return k.charge(v, k.command(v, c, &op), res)
	}
	if !op.Original.AtHome && !from.Striped && !to.home.Striped && original.Size <= min(maxCopied, v.Rules[file.Epoch].Width) {
		if err := k.copySmall(v, c, &op, original, res); !errors.Is(err, errHoles) {
			return err
		}
	}
	if to.home.Source.Snapshot != 0 || to.home.Era != op.Original.Era {
		return cf.ErrUnavailable // some member may still need its stage of the last clone
	}
	op.Stage, op.Size, op.Blocks = cf.Ticket{Term: term, Count: k.tickets.Add(1)}, original.Size, original.Used/cf.BlockSize
	if err = k.stageAll(v, term, &op, original.Change); err == nil {
		defer k.beginLeap(v)()
		err = k.chargeClone(v, term, k.command(v, c, &op), res)
	}
	if err != nil {
		_ = k.Tell(&cf.Unstage{File: op.File, Ticket: op.Stage}) // or else it is a chore
		return err
	}
	k.finishCut(v, c, &res.File.After)
	return nil
}

// copySmall gives a file the bytes of one with another home, in one read and one write.
func (k *Keeper) copySmall(v *vldb.Volume, c *cf.Call, op *cf.Clone, original *cf.Attr, res *cf.Outcome) error {
	var read cf.Data
	data := make([]byte, original.Size)
	call := cf.Call{Caller: c.Caller, Epoch: original.Epoch, Snapshot: op.Original.Snapshot, Opened: true}
	if err := k.Router.Read(v, &call, original.ID, 0, data, &read); err != nil {
		return cf.StatusOf(err) // as in report
	}
	if read.Attr.Change != original.Change {
		return cf.ErrRestless
	}
	for block := range slices.Chunk(data, cf.BlockSize) {
		if bytes.Count(block, []byte{0}) == len(block) {
			return errHoles
		}
	}
	command := k.command(v, c, &cf.Write{File: op.File, Data: data})
	command.Layout, command.Until = cf.Layout{}, op.Original.Era+1 // the bytes must not outlast a restore of the volume
	err := k.charge(v, command, res)
	if errors.Is(err, cf.ErrMisrouted) {
		return cf.ErrUnavailable // a restore has given the file a layout
	}
	return err
}

// stageAll fails with cf.ErrRestless unless the original still has its change attribute afterwards.
func (k *Keeper) stageAll(v *vldb.Volume, term uint64, op *cf.Clone, change uint64) error {
	stage := cf.Stage{File: op.File, Ticket: op.Stage, Original: op.Original, Size: op.Size}
	if err := k.stage(v, term, stage); err != nil {
		return err
	}
	failures := make([]error, len(v.Members))
	sched.Each(k.Scheduler, len(v.Members), func(i int) {
		if other := &v.Members[i]; other.ID != k.member.ID() {
			err := k.Router.Try(other, func(b cf.Blade) error { return b.Stage(&cf.Call{Member: other.ID}, &stage) })
			failures[i] = cf.StatusOf(err).Err() // as in report
		}
	})
	if err := cmp.Or(failures...); err != nil {
		return err
	}
	now, err := k.describe(v, op.Original.Snapshot, op.Original.File)
	if err == nil && now.home.Attr.Change != change {
		return cf.ErrRestless
	}
	return err
}

// Stage implements cf.Stripes.
func (k *Keeper) Stage(v *vldb.Volume, op *cf.Stage) error {
	term, err := k.member.Lease()
	if err != nil {
		return err
	}
	if k.isHome(v, op.File) {
		return cf.ErrInvalid
	}
	if err = k.stage(v, term, *op); err == nil {
		_, err = k.describe(v, 0, op.File)
	}
	return err
}

func (k *Keeper) stage(v *vldb.Volume, term uint64, op cf.Stage) error {
	if op.Original.Snapshot == 0 && !k.isHome(v, op.Original.File) {
		f := k.open(op.Original.File)
		defer k.close(f)
		defer f.holds.release(f.holds.acquire(k.Scheduler, 0, cf.MaxFileSize, shared))
	}
	era := op.Original.Era
	if _, err := k.find(v, &op.Original); err != nil || op.Original.Era != era {
		return cmp.Or(err, error(cf.ErrUnavailable))
	}
	return k.member.ChangeIn(term, cf.Command{Time: k.now(), Limit: member.NoLimit, Change: &op}, new(cf.Outcome))
}

// sweepStages drops the stages that no clone will take, and reports whether none is left.
func (k *Keeper) sweepStages(v *vldb.Volume) (done bool) {
	stages, err := k.member.Stages()
	done = err == nil
	for _, stage := range stages {
		done = k.isAbandoned(v, stage.File) && k.Tell(&stage) == nil && done
	}
	return done
}

func (k *Keeper) isAbandoned(v *vldb.Volume, id cf.FileID) bool {
	if k.isHome(v, id) {
		k.mu.Lock()
		defer k.mu.Unlock()
		return k.files[id] == nil
	}
	var home cf.Home
	err := k.report(v, &cf.Report{File: id}, &home)
	return errors.Is(err, cf.ErrStale) || err == nil && !home.Staging && home.Source.Snapshot != cf.Staged
}
