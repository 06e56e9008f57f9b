package member

import (
	"errors"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/consensus"
	"github.com/sheafnas/sheaf/dblade/internal/tokens"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

// This is every rule about which change is in the way of which token. Package tokens does the rest.

// Tokens returns the record of what N-blades hold.
func (m *Member) Tokens() *tokens.Table { return m.tokens }

// isCached reports whether any N-blade could answer for the member.
func (m *Member) isCached() bool { return m.tokens.Fabric != nil }

// viewSettled reads the live volume in a term, and returns once all that it saw may be shown.
func (m *Member) viewSettled(term uint64, noWait bool, read func(*wafl.Reader) error) error {
	if !m.isCached() {
		return translate(m.volume.View(!noWait, read))
	}
	seen := tokens.Sight{Term: term, NoWait: noWait}
	err := m.volume.View(!noWait, func(r *wafl.Reader) error {
		err := read(r)
		seen.Inodes = r.Footprint()
		return err
	})
	if unsettled := m.tokens.Await(seen); unsettled != nil {
		return unsettled
	}
	return translate(err)
}

// settled makes a change, and returns once its result may be shown.
func (m *Member) settled(via cf.NodeID, res *cf.Outcome, change func() error) error {
	if !m.isCached() {
		return change()
	}
	term, err := m.Lease()
	if err != nil {
		return err
	}
	if err = change(); errors.Is(err, cf.ErrUnavailable) {
		return err
	}
	if unsettled := m.tokens.Await(tokens.Sight{Term: term, Inodes: tokens.Everything, Via: via}); unsettled != nil {
		*res, err = cf.Outcome{}, unsettled
	}
	return err
}

// viewForChange reads the live volume within settled, which does the waiting.
func (m *Member) viewForChange(read func(*wafl.Reader) error) error {
	if _, err := m.Lease(); err != nil {
		return err
	}
	return translate(m.volume.View(true, read))
}

// runRecalling is applier.run, which also recalls the tokens that the change makes wrong.
func (m *Member) runRecalling(tx *wafl.Tx) error {
	a := &m.applying
	if !m.isCached() {
		return a.run(tx)
	}
	tx.Watch(m.watcher)
	if err := a.run(tx); err != nil || a.reply.Status != cf.OK {
		return err
	}
	if tx.Restored().Index == a.index {
		m.tokens.EditAll(a.position())
	}
	switch op := a.command.Change.(type) {
	case *cf.Stake:
		if keepsReadersOut(&op.Claim) && (op.Action == cf.Take || op.Action == cf.Reclaim) {
			m.tokens.Edit(a.position(), claimsInode, cf.Token{Key: cf.TokenKey(op.File.Inode), Class: cf.OfAttrs})
		}
	case *cf.DropImages:
		for _, id := range op.Snapshots {
			m.tokens.Edit(a.position(), imagesInode, cf.Token{Key: cf.SnapshotKey(id), Class: cf.AllClasses})
		}
	}
	return nil
}

func (a *applier) position() consensus.Position {
	return consensus.Position{Index: a.index, Term: a.term}
}

func (m *Member) noteEdit(before, after *wafl.Inode) {
	m.tokens.Edit(m.applying.position(), after.Number, cf.Token{Key: cf.TokenKey(after.Number), Class: outdated(before, after)})
}

// outdated returns the classes that an edit makes wrong. It knows which fields leave the contents
// as they are, so that any other field, and any new kind of change, errs on the safe side.
// No token covers stripes on their own: every change of them is logged at the file's home before it is shown.
func outdated(before, after *wafl.Inode) cf.Class {
	if after.Number >= wafl.Private || after.Number == accountsInode || after.Number == ledgerInode {
		return 0
	}
	was, is := before.Attributes, &after.Attributes
	was.Mode, was.UID, was.GID, was.Links, was.Parent, was.Entry = is.Mode, is.UID, is.GID, is.Links, is.Parent, is.Entry
	was.Change, was.Atime, was.Mtime, was.Ctime, was.XattrsModified = is.Change, is.Atime, is.Mtime, is.Ctime, is.XattrsModified
	was.Protection, was.Tree = is.Protection, is.Tree
	if was == *is && before.SameData(after) {
		return cf.OfAttrs
	}
	return cf.AllClasses
}

// keepsReadersOut reports whether a claim is the write mode of a file's token, beside which nobody has it for reading.
func keepsReadersOut(c *cf.Claim) bool { return c.Deny&cf.Reading != 0 || stops(c.Kind, cf.Reading) }

// MayBeCached reports false if some claim keeps readers out of a file, or if it cannot tell at once.
func (m *Member) MayBeCached(c *cf.Call, file cf.FileID) bool {
	return c.Snapshot != 0 || !m.claimed.Load() || m.volume.View(!c.NoWait, func(r *wafl.Reader) error {
		return findObstacle(r, file, reservationsOf(file.Inode), func(w Row) bool { return keepsReadersOut(&w.Claim) })
	}) == nil
}

// Via spares a command the recalls of the N-blade that sent it, if its answer goes straight there.
// Any other kind may show its result on another member first.
func Via(c *cf.Call, command cf.Command) cf.Command {
	switch command.Change.(type) {
	case *cf.Create, *cf.SetAttr, *cf.Write, *cf.Remove, *cf.Rename, *cf.Link, *cf.SetXattr, *cf.RemoveXattr:
		if c.Via.Member == c.Member {
			command.Via = c.Via.Node
		}
	}
	return command
}
