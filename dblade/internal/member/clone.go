package member

import (
	"cmp"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

// A stage is a private inode, so no snapshot has it and it counts as no usage. Its Parent and
// Uniquifier name the file that it is for. Package stripes explains the protocol.
const (
	firstStage = wafl.Private + 64
	// maxStages bounds the clones of striped files that are under way in a volume. Others wait.
	maxStages = 64
)

func isStage(number uint64) bool { return number-firstStage < maxStages }

func stageOf(in *wafl.Inode) cf.Unstage {
	return cf.Unstage{File: cf.FileID{Inode: in.Parent, Uniquifier: in.Uniquifier}, Ticket: writesOf(in).Written}
}

// eachStage visits the stages until visit says to stop. With none it reads one block.
func eachStage(r *wafl.Reader, visit func(number uint64, stage cf.Unstage) bool) (err error) {
	var in wafl.Inode
	for number := uint64(firstStage); ; number++ {
		if number, err = r.NextInodes(number); err != nil || !isStage(number) {
			return err
		}
		if err = r.Inode(number, &in); err != nil || in.InUse && !visit(number, stageOf(&in)) {
			return err
		}
	}
}

// findStage returns the inode and ticket of a file's stage, or zeros.
func findStage(r *wafl.Reader, file cf.FileID) (found uint64, ticket cf.Ticket, err error) {
	err = eachStage(r, func(number uint64, stage cf.Unstage) bool {
		if stage.File == file {
			found, ticket = number, stage.Ticket
		}
		return found == 0
	})
	return found, ticket, err
}

// Stages returns what the member has set aside, each as the change that drops it.
func (m *Member) Stages() (all []cf.Unstage, err error) {
	err = m.view(&cf.Call{}, func(r *wafl.Reader) error {
		all = all[:0]
		return eachStage(r, func(_ uint64, stage cf.Unstage) bool {
			all = append(all, stage)
			return true
		})
	})
	return all, err
}

func (a *applier) stage(op *cf.Stage) error {
	number, ticket, err := findStage(&a.tx.Reader, op.File)
	if err != nil || ticket.After(op.Ticket) {
		return cmp.Or(err, error(cf.ErrUnavailable))
	}
	if ticket == op.Ticket {
		return nil // a late repeat must not replace what the home has approved
	}
	var in *wafl.Inode
	if number != 0 {
		in, err = a.tx.Edit(number)
	} else {
		in, err = a.newStage()
	}
	var from wafl.Inode
	if err == nil {
		err = a.loadOriginal(&op.Original, &from)
	}
	if err == nil {
		err = a.tx.CloneData(in, &from)
	}
	if err != nil {
		return err
	}
	a.chore, in.Parent, in.Uniquifier = true, op.File.Inode, op.File.Uniquifier
	setWrites(in, cf.Writes{Written: op.Ticket})
	return a.tx.Truncate(in, min(in.Size(), op.Size))
}

func (a *applier) newStage() (*wafl.Inode, error) {
	free := uint64(firstStage)
	if err := eachStage(&a.tx.Reader, func(number uint64, _ cf.Unstage) bool {
		if number == free {
			free++
		}
		return number < free
	}); err != nil || !isStage(free) {
		return nil, cmp.Or(err, error(cf.ErrUnavailable))
	}
	return a.tx.NewInode(free)
}

func (a *applier) unstage(op *cf.Unstage) error {
	number, ticket, err := findStage(&a.tx.Reader, op.File)
	if number == 0 || ticket != op.Ticket {
		return err
	}
	in, err := a.tx.Edit(number)
	if err != nil {
		return err
	}
	return a.tx.FreeInode(in)
}

// takeStage makes a file's stage the member's part of it, and returns its ticket.
func (a *applier) takeStage(in *wafl.Inode, file cf.FileID) (cf.Ticket, error) {
	number, ticket, err := findStage(&a.tx.Reader, file)
	if number == 0 {
		return ticket, cmp.Or(err, error(cf.ErrUnavailable)) // the clone has ended, one way or the other
	}
	stage, err := a.tx.Edit(number)
	if err == nil {
		err = a.tx.CloneData(in, stage)
	}
	if err != nil {
		return ticket, err
	}
	return ticket, a.tx.FreeInode(stage)
}

func (a *applier) clone(op *cf.Clone) error {
	in, err := a.editContents(op.File)
	if err != nil {
		return err
	}
	before := stampOf(in)
	if op.Stage == (cf.Ticket{}) {
		err = a.cloneAtHome(in, op)
	} else {
		err = a.cloneStaged(in, op)
	}
	if err != nil {
		return err
	}
	if err := CheckWhole(op, before.Size, in.Size()); err != nil {
		return err
	}
	a.wrote(in)
	report(in, before, &a.reply.Outcome.File)
	return nil
}

// CheckWhole refuses a clone that would not leave the file equal to its original, given their sizes.
func CheckWhole(op *cf.Clone, file, original uint64) error {
	if file > original || op.Length != 0 && op.Length != original {
		return cf.ErrCannotShare
	}
	return nil
}

// cloneAtHome is like a write. Stripes that are not reported yet come after it.
func (a *applier) cloneAtHome(in *wafl.Inode, op *cf.Clone) error {
	var from wafl.Inode
	if err := a.loadOriginal(&op.Original, &from); err != nil || (in.Flags|from.Flags)&isStriped != 0 {
		return cmp.Or(err, error(cf.ErrUnavailable))
	}
	return a.tx.CloneData(in, &from)
}

// cloneStaged is like the restore of a file, with the stages in place of a snapshot.
func (a *applier) cloneStaged(in *wafl.Inode, op *cf.Clone) error {
	if err := checkEra(&a.tx.Reader, op.Original.Era); err != nil || in.Flags&isCutting != 0 {
		return cf.ErrUnavailable
	}
	_, used := a.tx.Usage()
	// The limit is what the other members leave, and they are about to change too.
	if had := in.Blocks() + in.Remote; op.Blocks > had && op.Blocks-had > (a.command.Limit-min(used, a.command.Limit))/wafl.BlockSize {
		return cf.ErrNoSpace
	}
	if ticket, err := a.takeStage(in, op.File); err != nil || ticket != op.Stage {
		return cmp.Or(err, error(cf.ErrUnavailable))
	}
	in.Flags |= isStriped | isCutting
	in.Generation, in.Cut = max(in.Generation+1, 1), 0
	in.Anchor, in.AnchorEpoch = op.Layout.Inode, op.Layout.Epoch
	in.Restoring = wafl.Origin{Snapshot: uint64(cf.Staged), Inode: in.Number, Uniquifier: in.Uniquifier}
	if err := a.tx.Truncate(in, op.Size); err != nil {
		return err
	}
	return a.intend(in)
}
