package wafl

import (
	"cmp"
	"errors"
	"fmt"
	"runtime/debug"
	"slices"

	"github.com/sheafnas/sheaf/dblade/internal/cache"
	"github.com/sheafnas/sheaf/dblade/internal/disk"
)

// Tx is a transaction. Its Reader sees its changes, except those to an Inode
// from Edit, which are stored when it ends.
type Tx struct {
	Reader
	birth         uint64
	forCheckpoint bool // it may take the last blocks

	// What Undo goes back to.
	treesBefore trees
	rootBefore  volumeRoot
	overwritten [][]byte
	saved       []byte // the old contents of overwritten, end to end
	dirtyBefore int

	// What takes effect on commit.
	freed              []disk.Addr
	created, destroyed []*Volume
	linked             *Staged
	retired            []*Record

	inodes   []*Inode // spare ones follow up to the capacity
	blockMap blockMapEdits

	watcher  func(before, after *Inode)
	unedited Inode

	keepsOriginals bool
	originals      []Inode // of inodes
}

// Apply makes the change that a log record stands for, and retires the record.
// If change fails nothing has happened. Like the function given to View, it may
// be called more than once.
func (v *Volume) Apply(record *Record, change func(*Tx) error) error {
	return v.agg.transact(v, record, func(tx *Tx) error {
		tx.birth = record.Index
		if err := change(tx); err != nil {
			return err
		}
		v.root.applied = Position{record.Index, record.Term}
		return nil
	})
}

// transact runs a change to a volume or, if that is nil, to the aggregate's own files.
func (a *Aggregate) transact(v *Volume, record *Record, change func(*Tx) error) error {
	if err := a.checkpointWhile(a.tooDirty); err != nil {
		return err
	}
	miss, squeezed := noteMiss, false
	for attempt := 1; ; attempt++ {
		missed, err := a.attempt(v, record, miss, change)
		switch {
		case err == nil:
			return nil
		case IsMiss(err):
			if a.load(missed) != nil || attempt == patientAttempts {
				miss = fetchMiss
			}
		case errors.Is(err, ErrNoSpace) && !squeezed:
			squeezed = true
			if err := a.Checkpoint(); err != nil {
				return err
			}
		default:
			return err
		}
	}
}

func (a *Aggregate) attempt(v *Volume, record *Record, miss onMiss, change func(*Tx) error) (missed []pointer, err error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if err := a.Fault(); err != nil {
		return nil, err
	}
	if v != nil {
		if err := v.usable(); err != nil {
			return nil, err
		}
		v.lock.Lock()
		defer v.lock.Unlock()
	}
	if err := a.run(v, miss, change); err != nil {
		return a.tx.missed, err
	}
	if record != nil {
		a.retire(record, a.tx.linked == record.Data)
	}
	a.publish()
	return nil, nil
}

// run commits or undoes one change. The caller holds the locks.
func (a *Aggregate) run(v *Volume, miss onMiss, change func(*Tx) error) (err error) {
	tx := &a.tx
	tx.Reader = Reader{agg: a, volume: v, onMiss: miss}
	tx.birth, tx.forCheckpoint, tx.watcher, tx.keepsOriginals = 0, false, nil, false
	tx.treesBefore, tx.dirtyBefore = a.trees, len(a.open.dirty)
	if v != nil {
		tx.key, tx.root, tx.rootBefore = v.key, &v.root, v.root
	}
	tx.reset()
	defer func() {
		// A broken invariant must stop its volume before it reaches the disk, not the server.
		if broken := recover(); broken != nil {
			err = fmt.Errorf("broken invariant: %v\n%s", broken, debug.Stack())
		}
		if err != nil {
			tx.Undo()
		}
	}()
	if err := change(tx); err != nil || tx.failure != nil {
		return cmp.Or(err, tx.failure)
	}
	tx.commit()
	return nil
}

func (tx *Tx) reset() {
	tx.overwritten, tx.saved, tx.freed = tx.overwritten[:0], tx.saved[:0], tx.freed[:0]
	tx.created, tx.destroyed, tx.linked, tx.retired = nil, nil, nil, nil
	tx.inodes = tx.inodes[:0]
	tx.blockMap.reset()
}

// Undo takes back all that the transaction has done so far. It can then go on.
func (tx *Tx) Undo() {
	a := tx.agg
	for i := len(tx.overwritten) - 1; i >= 0; i-- {
		from := len(tx.saved) - len(tx.overwritten[i])
		copy(tx.overwritten[i], tx.saved[from:])
		tx.saved = tx.saved[:from]
	}
	for _, b := range a.open.dirty[tx.dirtyBefore:] {
		a.cache.Drop(b.Addr)
		a.unallocate(b.Addr)
		a.cache.Release(b)
	}
	a.open.dirty = a.open.dirty[:tx.dirtyBefore]
	a.trees = tx.treesBefore
	if tx.volume != nil {
		tx.volume.root = tx.rootBefore
	}
	tx.reset()
}

func (tx *Tx) commit() {
	a := tx.agg
	tx.closeInodes()
	for _, addr := range tx.freed {
		a.cache.Drop(addr)
	}
	a.open.idle += uint64(len(tx.freed))
	if tx.volume != nil {
		tx.volume.markDirty()
	}
	for _, v := range tx.created {
		v.enlist()
	}
	for _, v := range tx.destroyed {
		v.forget(tx.volume != nil && tx.volume.lock == v.lock)
	}
	for _, r := range tx.retired {
		if r.next != nil { // it is still live
			a.retire(r, false)
		}
	}
}

// overwrite returns part of a block of the open generation, for changing.
func (tx *Tx) overwrite(b *cache.Block, at, length int) []byte {
	part := b.Data[at : at+length]
	tx.overwritten = append(tx.overwritten, part)
	tx.saved = append(tx.saved, part...)
	return part
}

func (tx *Tx) storePointer(b *cache.Block, at int, p *pointer) {
	p.store(tx.overwrite(b, at, pointerSize))
}

// overwriteUnlessNew is overwrite without the cost of saving a block that Undo
// would drop anyway, because it became dirty after the given count.
func (tx *Tx) overwriteUnlessNew(b *cache.Block, at, length, dirtyBefore int) []byte {
	if slices.Contains(tx.agg.open.dirty[dirtyBefore:], b) {
		return b.Data[at : at+length]
	}
	return tx.overwrite(b, at, length)
}
