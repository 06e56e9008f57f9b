package member

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

// A file's guard is its inode's protected value. So whatever shares or copies
// an inode takes the guard along, and nothing has to count or collect guards.

const setsGuard = setsACL | cf.SetLabel

func guardIDOf(in *wafl.Inode) cf.GuardID { return cf.GuardID(in.Protection.Hash) }

// guardOf returns the guard of an inode that was loaded or edited, or of a stand-in.
func guardOf(in *wafl.Inode) cf.Guard {
	if guardIDOf(in) == 0 {
		return cf.Guard{}
	}
	g, ok := cf.GuardFrom(in.Protected)
	if !ok || in.Protected == "" {
		panic(fmt.Sprintf("inode %d: its guard has not been loaded", in.Number))
	}
	return g
}

var errBadGuard = errors.New("its ACL and label are malformed")

func loadGuard(r *wafl.Reader, in *wafl.Inode) error {
	if guardIDOf(in) == 0 {
		return nil
	}
	err := r.LoadProtected(in)
	if _, ok := cf.GuardFrom(in.Protected); err == nil && !ok {
		err = errBadGuard
	} else if err != nil && mayLoseGuard(in) {
		if _, damaged := errors.AsType[*wafl.DamageError](err); damaged {
			err = lostACL{err}
		}
	}
	return inFile(idOf(in).Inode, err)
}

// mayLoseGuard reports whether root can deal with a file without its guard. A label binds root too.
func mayLoseGuard(in *wafl.Inode) bool { return !isDir(in) && !guardIDOf(in).HasLabel() }

// lostACL is the error of loading such a file if its guard is damaged.
type lostACL struct{ error }

func (e lostACL) Unwrap() error { return e.error }

// unlessLostACL follows a load for something that never looks at the ACL, so that a copy with the damage
// decides like one without. Such are all that root reads but the ACL itself, and root's removal of the file.
func unlessLostACL(err error) error {
	if err != nil {
		if _, lost := errors.AsType[lostACL](err); lost {
			return nil
		}
	}
	return err
}

// ignoresACL reports whether a command ends a file on one member, whatever its ACL says.
func ignoresACL(command *cf.Command) bool {
	switch command.Change.(type) {
	case *cf.Remove, *cf.FreeOrphan:
		return isRoot(&command.Caller)
	default:
		return false
	}
}

// setGuard replaces a file's guard. A share of a span that may be undone leaves the old one on the other side.
func (a *applier) setGuard(in *wafl.Inode, g cf.Guard) error {
	id := (*cf.NameKey)(a.names).GuardID(g)
	if id == guardIDOf(in) {
		return nil
	}
	if in.InUse && a.span != nil && !a.leads() {
		if u := a.span.undoOf(in); u != nil && !u.isNew {
			in.Protection.Side = u.before.Protection.Side ^ 1
		}
	}
	if in.Protection.Hash, in.Protected = uint64(id), g.Stored(); !in.InUse {
		return nil
	}
	return inFile(idOf(in).Inode, a.tx.StoreProtected(in, in.Protection.Side, in.Protected))
}

// settleGuard drops the one of two guards that a released span has made needless.
func (a *applier) settleGuard(in *wafl.Inode, u *undo, committed bool) error {
	kept, dropped := in.Protection.Side, u.before.Protection.Side
	if u.isNew || kept == dropped {
		return nil
	}
	if !committed {
		dropped = kept
	}
	return a.tx.StoreProtected(in, dropped, "")
}

// GetGuard implements cf.Files.
func (m *Member) GetGuard(c *cf.Call, file cf.FileID, res *cf.Guarded) error {
	return m.viewFile(c, file, &res.Attr, func(r *wafl.Reader, in wafl.Inode) error {
		if err := loadGuard(r, &in); err != nil { // viewFile does without it for root
			return err
		}
		res.Guard = guardOf(&in)
		return nil
	})
}

// checkGuard reads past the cache of protected values.
func (c *checker) checkGuard(in *wafl.Inode) error {
	if in.Number >= wafl.Private {
		return nil
	}
	stored, err := c.r.ReadProtected(in, in.Protection.Side)
	other, otherErr := c.r.ReadProtected(in, in.Protection.Side^1)
	g, ok := cf.GuardFrom(stored)
	switch {
	case err != nil || otherErr != nil:
		return cmp.Or(err, otherErr)
	case !ok:
		return errBadGuard
	case (*cf.NameKey)(&c.volume.NameKey).GuardID(g) != guardIDOf(in):
		return errors.New("its ACL and label are not those that its inode names")
	case other != "" && in.Flags&isHeld == 0:
		return errors.New("it has a second ACL and label, and no operation holds it")
	default:
		return nil
	}
}
