package member

import (
	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

// This is a home's side of striping. Package stripes explains the protocol.

// account is what one other member has reported of one file.
type account struct {
	through, blocks uint64
	written         cf.Ticket
}

// accountsPerFile leaves room for a member on each node, and for all that replace them.
const accountsPerFile = 1 << 12

func accountKey(inode uint64, from cf.MemberID) uint64 {
	return inode*accountsPerFile + uint64(from)%accountsPerFile
}

func findAccount(r *wafl.Reader, op *cf.Report) (found account, err error) {
	var table wafl.Inode
	if err := r.Inode(accountsInode, &table); err != nil {
		return found, err
	}
	key := accountKey(op.File.Inode, op.From)
	err = r.Scan(&table, key, key, func(_ uint64, value []byte) bool {
		found = account{through: le.Uint64(value), blocks: le.Uint64(value[8:]), written: cf.Ticket{Term: le.Uint64(value[16:]), Count: le.Uint64(value[24:])}}
		return false
	})
	return found, err
}

// isNews reports whether a report would change its file, and what the member last reported.
func isNews(r *wafl.Reader, in *wafl.Inode, op *cf.Report) (news bool, last account, err error) {
	if op.Through == 0 && op.Written == (cf.Ticket{}) || op.Generation != in.Generation || typeOf(in) != cf.Regular {
		return false, last, nil
	}
	last, err = findAccount(r, op)
	return op.Through > last.through || op.Written.After(last.written), last, err
}

// Report implements cf.Stripes.
func (m *Member) Report(c *cf.Call, now cf.Time, op *cf.Report, res *cf.Home) error {
	var news bool
	look := func(r *wafl.Reader) (err error) {
		var in wafl.Inode
		if res.Attr.Type, res.Era = 0, eraOf(r); op.From != 0 && op.Era != res.Era {
			return cf.ErrUnavailable // and never stale, on which word it would drop its stripes
		}
		if err := load(r, op.File, &in); err != nil {
			return err
		}
		attrOf(&in, &res.Attr)
		res.Generation, res.Cut, res.Striped = in.Generation, in.Cut, in.Flags&isStriped != 0
		stage, _, err := findStage(r, op.File)
		if res.Source, res.Staging = sourceOf(&in), stage != 0; err != nil {
			return err
		}
		if res.Guarded, err = hasClaims(r, guardsOf(in.Number)); err == nil {
			news, _, err = isNews(r, &in, op)
		}
		return err
	}
	if err := m.view(c, look); err != nil || !news {
		return err
	}
	if c.NoWait {
		return cf.ErrWouldBlock
	}
	if err := m.Change(cf.Command{Time: now, Limit: NoLimit, Change: op}, new(cf.Outcome)); err != nil {
		return err
	}
	return m.view(c, look)
}

// NoLimit is the Command.Limit of the changes that finish what a client began.
const NoLimit = ^uint64(0)

func (a *applier) account(op *cf.Report) error {
	if err := checkEra(&a.tx.Reader, op.Era); err != nil {
		return err
	}
	in, err := a.edit(op.File)
	if err != nil {
		return err
	}
	news, last, err := isNews(&a.tx.Reader, in, op)
	if err != nil || !news {
		return err
	}
	table, err := a.tx.Edit(accountsInode)
	if err != nil {
		return err
	}
	next := last
	if in.Flags |= isStriped; op.Through > last.through {
		next.through, next.blocks, in.Remote = op.Through, op.Blocks, in.Remote+op.Blocks-last.blocks
	}
	if op.Unprivileged.After(last.written) {
		dropPrivileges(&cf.Credentials{UID: 1, GID: ^in.GID}, in) // the writer may have been a stranger
	}
	if op.Written.After(last.written) {
		next.written = op.Written
	}
	if next.written != last.written || op.End > in.Size() {
		in.Flags &^= hasVerifier
		a.modified(in)
		if err := a.tx.Truncate(in, max(in.Size(), op.End)); err != nil {
			return err
		}
	}
	a.buffer = a.buffer[:0]
	for _, n := range [...]uint64{next.through, next.blocks, next.written.Term, next.written.Count} {
		a.buffer = le.AppendUint64(a.buffer, n)
	}
	return a.tx.Put(table, accountKey(op.File.Inode, op.From), a.buffer)
}

func (a *applier) closeAccounts(in *wafl.Inode) error {
	table, err := a.tx.Edit(accountsInode)
	if err != nil {
		return err
	}
	var keys []uint64
	first := accountKey(in.Number, 0)
	err = a.tx.Scan(table, first, first+accountsPerFile-1, func(key uint64, _ []byte) bool {
		keys = append(keys, key)
		return true
	})
	for i := 0; i < len(keys) && err == nil; i++ {
		err = a.tx.Delete(table, keys[i])
	}
	return err
}

// newGeneration lets the other members know of a truncation. Only one that cuts
// reported stripes has to reach them. Any other concerns just the writes that are not
// reported yet, and those can all count as done before the last.
func (a *applier) newGeneration(in *wafl.Inode, size uint64) error {
	switch {
	case mustWaitToCut(in, size):
		return cf.ErrUnavailable
	case in.Flags&isCutting != 0:
		return nil
	}
	if in.Generation, in.Cut = in.Generation+1, size; in.Flags&isStriped == 0 || size >= in.Size() {
		return nil
	}
	in.Flags |= isCutting
	return a.intend(in)
}

// mustWaitToCut keeps a file to one intent at a time, so that one size says all that a member has missed.
func mustWaitToCut(in *wafl.Inode, size uint64) bool {
	return in.Flags&isCutting != 0 && size < in.Size()
}

// Intent is a truncation, deletion, clone or restore of a file that other members may not have obeyed yet.
type Intent struct {
	Index uint64 // of the log entry that made it
	File  cf.FileID
	// Replaced, unless zero, is a file that the same entry deleted.
	Replaced cf.FileID
}

func (a *applier) intend(in *wafl.Inode) error {
	table, err := a.tx.Edit(intentsInode)
	if err != nil {
		return err
	}
	a.chore, a.buffer = true, le.AppendUint64(le.AppendUint64(a.buffer[:0], in.Number), in.Uniquifier)
	if err := a.tx.Scan(table, a.index, a.index, func(_ uint64, replaced []byte) bool {
		a.buffer = append(a.buffer, replaced...)
		return false
	}); err != nil {
		return err
	}
	return a.tx.Put(table, a.index, a.buffer)
}

func scanIntents(r *wafl.Reader, table *wafl.Inode, first, last uint64) (found []Intent, err error) {
	err = r.Scan(table, first, last, func(key uint64, value []byte) bool {
		var files [32]byte
		copy(files[:], value)
		fileAt := func(at int) cf.FileID {
			return cf.FileID{Inode: le.Uint64(files[at:]), Uniquifier: le.Uint64(files[at+8:])}
		}
		found = append(found, Intent{key, fileAt(0), fileAt(16)})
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

// TakeChores reports whether there may be intents or pending stripes. Whoever gets
// true finishes them all, or calls LeaveChores.
func (m *Member) TakeChores() bool { return m.chores.Load() && m.chores.Swap(false) }

// LeaveChores has TakeChores report true again.
func (m *Member) LeaveChores() { m.chores.Store(true) }
