package member

import (
	"fmt"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

func (a *applier) remove(op *cf.Remove) error {
	dir, e, err := a.editDir(op.Dir, op.Name)
	switch {
	case err != nil:
		return err
	case isDots(op.Name) && !op.Directory:
		return cf.ErrIsDir
	case string(op.Name) == ".":
		return cf.ErrInvalid
	case string(op.Name) == "..":
		return cf.ErrNotEmpty
	case !e.exists():
		return cf.ErrNotFound
	}
	before := stampOf(dir)
	if err := a.unlink(dir, e, op.Directory || op.Either && e.kind == cf.Directory, op.Fate); err != nil {
		return err
	}
	if err := a.deleteEntry(dir, e); err != nil {
		return err
	}
	a.modifiedDir(dir, before, &a.reply.Outcome.Dir)
	return nil
}

// unlink counts one name of a file as gone, and with its last deletes the file, unless it may be open.
func (a *applier) unlink(dir *wafl.Inode, e entry, wantDir bool, fate cf.Fate) error {
	victim, err := a.editIfHere(e.file)
	if err != nil {
		return err
	}
	if err := checkUnlink(a.caller(), dir, victim); err != nil {
		return err
	}
	switch {
	case wantDir && !isDir(victim):
		return cf.ErrNotDir
	case !wantDir && isDir(victim):
		return cf.ErrIsDir
	case wantDir && (victim.Blocks() > 0 || a.span != nil && !a.span.isEmpty(e.file)):
		return cf.ErrNotEmpty
	case a.span == nil && isSplit(victim):
		return cf.ErrSpans
	case wantDir:
		countSubdirs(dir, -1)
	case victim.Links > 1:
		victim.Links--
		a.changed(victim)
		return nil
	}
	switch {
	case a.span != nil:
		return a.buryInSpan(e.file)
	case a.keeps(victim, fate):
		return a.orphan(victim)
	default:
		return a.destroy(victim)
	}
}

func (a *applier) destroy(victim *wafl.Inode) error {
	if err := a.deleteClaims(claimsOf(victim.Number), func(Row) bool { return true }); err != nil {
		return err
	}
	if victim.Flags&isStriped != 0 {
		if err := a.endStripes(victim); err != nil {
			return err
		}
	}
	return a.tx.FreeInode(victim)
}

func (a *applier) rename(op *cf.Rename) error {
	fromDir, from, err := a.editDir(op.Dir, op.Name)
	if err != nil {
		return err
	}
	toDir, to, err := a.editToDir(op.ToDir, op.ToName)
	switch {
	case err != nil:
		return err
	case isDots(op.Name) || isDots(op.ToName):
		return cf.ErrInvalid
	case !from.exists():
		return cf.ErrNotFound
	}
	fromBefore, toBefore := stampOf(fromDir), stampOf(toDir)
	if from.file != to.file { // two names of one file both stay (POSIX)
		if err := a.move(fromDir, from, toDir, to, op); err != nil {
			return err
		}
		a.modified(fromDir)
		a.modified(toDir)
	}
	report(fromDir, fromBefore, &a.reply.Outcome.Dir)
	report(toDir, toBefore, &a.reply.Outcome.ToDir)
	return nil
}

func (a *applier) move(fromDir *wafl.Inode, from entry, toDir *wafl.Inode, to entry, op *cf.Rename) error {
	in, err := a.editIfHere(from.file)
	if err != nil {
		return err
	}
	if err := checkSameTree(fromDir, toDir, in); err != nil {
		return err
	}
	reparents := isDir(in) && op.Dir != op.ToDir
	if reparents {
		if err := a.checkOutside(toDir, in); err != nil {
			return err
		}
	}
	if err := checkUnlink(a.caller(), fromDir, in); err != nil {
		return err
	}
	if err = checkAdd(a.caller(), toDir, typeOf(in)); err == nil && to.exists() {
		err = a.unlink(toDir, to, isDir(in), op.Fate)
	}
	if err == nil && reparents {
		err = checkAdd(a.caller(), in, cf.Directory) // its ".." changes
	}
	if err != nil {
		return err
	}
	if isDir(in) && fromDir != toDir {
		if toDir.Links >= cf.MaxLinks {
			return cf.ErrTooManyLinks
		}
		countSubdirs(fromDir, -1)
		countSubdirs(toDir, 1)
	}
	if err := a.putEntry(toDir, to, op.ToName, in); err != nil {
		return err
	}
	a.changed(in)
	return a.deleteEntry(fromDir, from)
}

// checkOutside refuses to move a directory into itself.
func (a *applier) checkOutside(target, moved *wafl.Inode) error {
	switch {
	case a.span != nil && a.span.Inside:
		return cf.ErrInvalid
	case a.span != nil:
		return nil
	case a.command.Spread:
		return cf.ErrSpans
	}
	return eachAncestor(&a.tx.Reader, target.Number, func(ancestor uint64) error {
		if ancestor == moved.Number {
			return cf.ErrInvalid
		}
		return nil
	})
}

// eachAncestor visits a directory and those above it, up to but not including the root.
func eachAncestor(r *wafl.Reader, dir uint64, visit func(uint64) error) error {
	var in wafl.Inode
	for steps, _ := r.Usage(); dir != cf.Root.Inode; steps-- {
		if err := visit(dir); err != nil {
			return err
		}
		if err := r.Inode(dir, &in); err != nil {
			return err
		}
		if !isDir(&in) || steps == 0 {
			return fmt.Errorf("directory %d does not lead up to the root", dir)
		}
		dir = in.Parent
	}
	return nil
}
