package member

import (
	"bytes"
	"cmp"
	"errors"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

// This is every rule about which claim is in the way of what. A change is judged when it is
// applied. Its leader looks first, so that it can clear the way: see package claims.

// Obstacle is the error of an operation that claims are in the way of. It has up to
// cf.MaxDropped of them, all of one file: delegations only if there is nothing else.
type Obstacle struct{ Rows []Row }

func (o *Obstacle) Error() string { return o.Unwrap().Error() }

func (o *Obstacle) Unwrap() error {
	if o.Rows[0].Kind.IsDelegation() {
		return cf.ErrRecalling
	}
	return cf.ErrDenied
}

func findObstacle(r *wafl.Reader, file cf.FileID, keys keyRange, inTheWay func(Row) bool) error {
	var firm, lent []Row
	err := scanClaims(r, keys, func(w Row) bool {
		switch {
		case w.File != file || !inTheWay(w):
		case !w.Kind.IsDelegation():
			firm = append(firm, w.kept())
		case len(lent) < cf.MaxDropped:
			lent = append(lent, w.kept())
		}
		return len(firm) < cf.MaxDropped
	})
	switch {
	case err != nil:
		return err
	case firm != nil:
		return &Obstacle{firm}
	case lent != nil:
		return &Obstacle{lent}
	default:
		return nil
	}
}

// useOf returns what a claim lets its holder do, as far as a delegation has to know.
func useOf(c *cf.Claim) cf.Use {
	switch {
	case c.Kind == cf.WriteLock, c.Kind == cf.WriteDelegation:
		return cf.Writing
	case c.Kind == cf.Reservation && c.Deny&cf.Reading != 0:
		return cf.Writing // the holder of a read delegation opens for reading without asking
	case c.Kind == cf.Reservation:
		return c.Use
	default:
		return cf.Reading
	}
}

func stops(delegation cf.ClaimKind, use cf.Use) bool {
	return delegation == cf.WriteDelegation || delegation == cf.ReadDelegation && use&cf.Writing != 0
}

func sameOwner(a, b *cf.Claim) bool {
	return a.Holder.Client == b.Holder.Client && (a.Kind.IsDelegation() || bytes.Equal(a.Owner, b.Owner))
}

func overlap(a, b *cf.Claim) bool { return a.First <= b.Last && b.First <= a.Last }

func conflict(a, b *cf.Claim) bool {
	switch {
	case a.Kind.IsDelegation() || b.Kind.IsDelegation():
		return a.Holder.Client != b.Holder.Client && (stops(a.Kind, useOf(b)) || stops(b.Kind, useOf(a)))
	case a.Kind.IsLock() != b.Kind.IsLock() || sameOwner(a, b):
		return false
	case a.Kind.IsLock():
		return overlap(a, b) && (a.Kind == cf.WriteLock || b.Kind == cf.WriteLock)
	default:
		return a.Use&b.Deny != 0 || a.Deny&b.Use != 0
	}
}

func checkClaim(r *wafl.Reader, file cf.FileID, wanted *cf.Claim) error {
	return findObstacle(r, file, claimsOf(file.Inode), func(w Row) bool { return conflict(wanted, &w.Claim) })
}

// checkUse judges a read or a change. One of contents that comes under no open yields
// even to its own client's reservations (RFC 7530, 9.1.6).
func checkUse(r *wafl.Reader, file cf.FileID, client cf.ClientID, use cf.Use, yields bool) error {
	return findObstacle(r, file, reservationsOf(file.Inode), func(w Row) bool {
		return yields && w.Deny&use != 0 || w.Holder.Client != client && stops(w.Kind, use)
	})
}

// checkIO judges a read or write of a live file at its home.
func (m *Member) checkIO(r *wafl.Reader, c *cf.Call, file cf.FileID, use cf.Use) error {
	if c.Opened || c.Snapshot != 0 || !m.claimed.Load() {
		return nil
	}
	return checkUse(r, file, c.Holder.Client, use, true)
}

// checkChange judges a change that a client or an administrator asks for.
func (k *nameKey) checkChange(r *wafl.Reader, change cf.Change, client cf.ClientID, opened bool) error {
	// A file that loses a name must come back even from the caller, who may have it open unknown to us.
	atName := func(dir cf.FileID, name []byte, client cf.ClientID, contents bool) error {
		e, err := k.entryIn(r, dir, name)
		if err != nil || !e.exists() {
			return err
		}
		return checkUse(r, e.file, client, cf.Writing, contents)
	}
	switch op := change.(type) {
	case *cf.Span:
		moved, victim := op.Files()
		return cmp.Or(checkUse(r, moved, client, cf.Writing, false), checkUse(r, victim, 0, cf.Writing, false))
	case cf.FileChange:
		file, contents := op.Touches()
		return checkUse(r, file, client, cf.Writing, contents && !opened)
	case *cf.Create:
		if op.IfExists != cf.Reuse || !op.Attr.Has(cf.SetSize) {
			return nil
		} else if op.Found != (cf.FileID{}) {
			return checkUse(r, op.Found, client, cf.Writing, true)
		}
		return atName(op.Dir, op.Name, client, true)
	case *cf.Remove:
		return atName(op.Dir, op.Name, 0, false)
	case *cf.Rename:
		if err := atName(op.Dir, op.Name, client, false); err != nil {
			return err
		}
		return atName(op.ToDir, op.ToName, 0, false)
	}
	return nil
}

// entryIn returns no entry for a directory that is wrong or elsewhere, which the change itself will find.
func (k *nameKey) entryIn(r *wafl.Reader, id cf.FileID, name []byte) (entry, error) {
	var dir wafl.Inode
	if err := k.loadIfHere(r, id, name, &dir); err != nil || !isDir(&dir) {
		return entry{}, unlessRefusal(err)
	}
	return k.find(r, &dir, name)
}

// unlessRefusal leaves a hold, which says nothing about the file yet.
func unlessRefusal(err error) error {
	if errors.Is(err, cf.ErrHeld) {
		return err
	}
	if _, refused := errors.AsType[cf.Status](err); refused {
		return nil
	}
	return err
}

// Survey returns the *Obstacle that a change would meet now, unless it has been answered.
func (m *Member) Survey(c *cf.Call, change cf.Change) error {
	op, stakes := change.(*cf.Stake)
	if !stakes && !m.claimed.Load() {
		return nil
	}
	return m.view(&cf.Call{}, func(r *wafl.Reader) (err error) {
		if stakes {
			_, err = planStake(r, &c.Caller, c.Opened, c.Holder, op)
		} else if err = checkLabelFirst(r, &c.Caller, m.names.checkChange(r, change, c.Holder.Client, c.Opened)); errors.Is(err, cf.ErrLabel) {
			return nil // the refusal is logged like any other
		}
		if err == nil {
			return nil
		}
		if answered, failure := findReply(r, &c.Request, new(cf.Reply)); answered || failure != nil {
			return failure
		}
		return err
	})
}

// Open implements cf.Claims, as far as the file and its logged claims have a say.
func (m *Member) Open(c *cf.Call, file cf.FileID, op cf.Opening, res *cf.Attr) error {
	return m.viewFile(c, file, res, func(r *wafl.Reader, in wafl.Inode) error {
		if err := checkLabelToUse(&c.Caller, &in, op.Use); err != nil {
			return err
		}
		if op.Node == 0 {
			return m.checkIO(r, c, file, op.Use)
		}
		if err := checkOpen(&c.Caller, &in, op); err != nil || c.Snapshot != 0 {
			return err
		}
		return findObstacle(r, file, reservationsOf(file.Inode), func(w Row) bool {
			return w.Holder.Client != c.Holder.Client && (w.Deny&op.Use != 0 || stops(w.Kind, op.Use))
		})
	})
}
