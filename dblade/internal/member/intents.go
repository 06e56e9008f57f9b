package member

import (
	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

// Intent is a truncation, deletion, clone or restore of a file that other members may not have obeyed yet.
type Intent struct {
	Index uint64 // of the log entry that made it
	File  cf.FileID
	// Replaced, unless zero, is a file that the same entry deleted.
	Replaced cf.FileID
	// members has a bit for each that must obey.
	members uint64
}

const allMembers = ^uint64(0)

// bitOf is for a member's id or the key of its account. Members that share a bit only get needless calls.
func bitOf(member uint64) uint64 { return 1 << (member % 64) }

// Concerns reports whether a member must obey the intent.
func (i *Intent) Concerns(id cf.MemberID) bool { return i.members&bitOf(uint64(id)) != 0 }

// intend leaves an intent for all members, which may get stripes by it.
func (a *applier) intend(in *wafl.Inode) error { return a.intendFor(in, allMembers) }

// intendCut leaves an intent for the members that have reported stripes of a file. Any other that has
// some has them pending, and so hears of the cut by itself. A snapshot does not keep what was
// pending, so for a file that came back from one no member can be ruled out.
func (a *applier) intendCut(in *wafl.Inode) error {
	table, err := a.tx.Edit(intentsInode)
	if err != nil {
		return err
	}
	if in.Uniquifier <= max(a.tx.Restored().Index, table.Uniquifier) {
		return a.intend(in)
	}
	keys, err := accountKeys(&a.tx.Reader, in.Number)
	if err != nil {
		return err
	}
	var members uint64
	for _, key := range keys {
		members |= bitOf(key)
	}
	return a.intendFor(in, members)
}

// noteInherited keeps, in the table of a new clone, the index up to which its files came from a snapshot.
func noteInherited(tx *wafl.Tx, index uint64) error {
	table, err := tx.Edit(intentsInode)
	if err == nil {
		table.Uniquifier = index
	}
	return err
}

// An intent is stored as its members, its file and perhaps the replaced one.
func (a *applier) intendFor(in *wafl.Inode, members uint64) error {
	table, err := a.tx.Edit(intentsInode)
	if err != nil {
		return err
	}
	earlier, err := scanIntents(&a.tx.Reader, table, a.index, a.index)
	if err != nil {
		return err
	}
	numbers := []uint64{members, in.Number, in.Uniquifier}
	for _, intent := range earlier {
		numbers[0] |= intent.members
		numbers = append(numbers, intent.File.Inode, intent.File.Uniquifier)
	}
	a.chore, a.buffer = true, a.buffer[:0]
	for _, n := range numbers {
		a.buffer = le.AppendUint64(a.buffer, n)
	}
	return a.tx.Put(table, a.index, a.buffer)
}

func scanIntents(r *wafl.Reader, table *wafl.Inode, first, last uint64) (found []Intent, err error) {
	err = r.Scan(table, first, last, func(key uint64, value []byte) bool {
		var whole [40]byte
		copy(whole[:], value)
		fileAt := func(at int) cf.FileID {
			return cf.FileID{Inode: le.Uint64(whole[at:]), Uniquifier: le.Uint64(whole[at+8:])}
		}
		found = append(found, Intent{key, fileAt(8), fileAt(24), le.Uint64(whole[:])})
		return len(found) < cf.MaxBatch
	})
	return found, err
}

// Intents returns the next few from an index on.
func (m *Member) Intents(first uint64) (found []Intent, err error) {
	err = m.view(&cf.Call{}, func(r *wafl.Reader) (err error) {
		var table wafl.Inode
		if err = r.Inode(intentsInode, &table); err == nil {
			found, err = scanIntents(r, &table, first, ^uint64(0))
		}
		return err
	})
	return found, err
}

func (a *applier) obeyed(op *cf.Obeyed) error {
	table, err := a.tx.Edit(intentsInode)
	for i := 0; i < len(op.Intents) && err == nil; i++ {
		var found []Intent
		if found, err = scanIntents(&a.tx.Reader, table, op.Intents[i], op.Intents[i]); len(found) == 0 {
			continue
		}
		switch in, err := a.edit(found[0].File); {
		case err == nil:
			in.Flags, in.Restoring = in.Flags&^isCutting, wafl.Origin{}
		case cf.StatusOf(err) != cf.ErrStale:
			return err
		}
		err = a.tx.Delete(table, op.Intents[i])
	}
	return err
}
