package member

import (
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
	table, err := a.tx.Edit(accountsInode)
	if err == nil {
		err = a.tx.Delete(table, firstOrphan+in.Number)
	}
	if err != nil {
		return err
	}
	return a.destroy(in)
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

// Victim returns the regular file that would lose its last name by the removal of one, or zero.
func (m *Member) Victim(dir cf.FileID, name []byte) (file cf.FileID, err error) {
	err = m.view(&cf.Call{}, func(r *wafl.Reader) error {
		file = cf.FileID{}
		e, err := m.names.entryIn(r, dir, name)
		if err != nil || e.kind != cf.Regular {
			return err
		}
		var in wafl.Inode
		if err = load(r, e.file, &in); err == nil && in.Links == 1 {
			file = e.file
		}
		return err
	})
	return file, err
}
