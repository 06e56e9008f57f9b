package member

import (
	"errors"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

// An orphan is a regular file with no name, which some client may have open. Orphans are
// listed in the accounts table, after all accounts. That is in every snapshot, so those
// that a restore or a clone brings back are freed too.
const firstOrphan = 1 << 63

func (a *applier) keeps(in *wafl.Inode, fate cf.Fate) bool {
	return typeOf(in) == cf.Regular && fate.Term != 0 && (fate.Term != a.term || fate.Unopened != idOf(in))
}

func (a *applier) orphan(in *wafl.Inode) error {
	table, err := a.tx.Edit(accountsInode)
	if err != nil {
		return err
	}
	in.Links, a.orphaned = 0, true
	a.changed(in)
	a.buffer = le.AppendUint64(a.buffer[:0], in.Uniquifier)
	return a.tx.Put(table, firstOrphan+in.Number, a.buffer)
}

func (a *applier) freeOrphan(op *cf.FreeOrphan) error {
	if op.Term != a.term {
		return cf.ErrUnavailable
	}
	in, err := a.edit(op.File)
	if err != nil || in.Links != 0 {
		return unlessRefusal(err)
	}
	if err := a.unlistOrphan(in); err != nil {
		return err
	}
	return a.destroy(in)
}

func (a *applier) unlistOrphan(in *wafl.Inode) error {
	table, err := a.tx.Edit(accountsInode)
	if err != nil {
		return err
	}
	return a.tx.Delete(table, firstOrphan+in.Number)
}

func scanOrphans(r *wafl.Reader, first uint64, visit func(cf.FileID) bool) error {
	var table wafl.Inode
	if err := r.Inode(accountsInode, &table); err != nil {
		return err
	}
	return r.Scan(&table, firstOrphan+first, ^uint64(0), func(key uint64, value []byte) bool {
		return visit(cf.FileID{Inode: key - firstOrphan, Uniquifier: le.Uint64(value)})
	})
}

// Orphans returns the next few from an inode number on.
func (m *Member) Orphans(first uint64) (files []cf.FileID, err error) {
	err = m.view(&cf.Call{}, func(r *wafl.Reader) error {
		files = files[:0]
		return scanOrphans(r, first, func(file cf.FileID) bool {
			files = append(files, file)
			return len(files) < cf.MaxBatch
		})
	})
	return files, err
}

// Orphaned counts the changes that have made an orphan since this copy started.
func (m *Member) Orphaned() uint64 { return m.orphaned.Load() }

// Victim returns the member's regular file that would lose its last name by a change, or zero.
func (m *Member) Victim(change cf.Change) (file cf.FileID, err error) {
	err = m.view(&cf.Call{}, func(r *wafl.Reader) (err error) {
		var e entry
		switch op := change.(type) {
		case *cf.Remove:
			e, err = m.names.entryIn(r, op.Dir, op.Name)
		case *cf.Rename:
			e, err = m.names.entryIn(r, op.ToDir, op.ToName)
		case *cf.Span:
			_, e.file = op.Files()
		}
		if file = (cf.FileID{}); err != nil || e.file == file {
			return err
		}
		var in wafl.Inode
		if err = unlessLostACL(load(r, e.file, &in)); err == nil && in.Links == 1 && typeOf(&in) == cf.Regular {
			file = e.file
		}
		if _, spans := change.(*cf.Span); spans && errors.Is(err, cf.ErrHeld) { // whether it may wait is decided later
			return nil
		}
		return unlessRefusal(err)
	})
	return file, err
}
