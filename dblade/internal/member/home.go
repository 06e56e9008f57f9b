package member

import (
	"cmp"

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
		res.Guard = guardOf(&in)
		res.Generation, res.Cut, res.Striped = in.Generation, in.Cut, in.Flags&isStriped != 0
		stage, _, err := findStage(r, op.File)
		if res.Source, res.Staging = sourceOf(&in), stage != 0; err != nil {
			return err
		}
		if res.Reserved, err = hasClaims(r, reservationsOf(in.Number)); err == nil {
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
	if err := m.Tell(now, op); err != nil {
		return err
	}
	return m.view(c, look)
}

// NoLimit is the Command.Limit of the changes that finish what a client began.
const NoLimit = ^uint64(0)

// Tell logs a change that no client asked for.
func (m *Member) Tell(now cf.Time, change cf.Change) error {
	return m.Change(cf.Command{Time: now, Limit: NoLimit, Change: change}, new(cf.Outcome))
}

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

// accountKeys returns those of the members that have reported stripes of a file.
func accountKeys(r *wafl.Reader, inode uint64) (keys []uint64, err error) {
	var table wafl.Inode
	if err := r.Inode(accountsInode, &table); err != nil {
		return nil, err
	}
	first := accountKey(inode, 0)
	err = r.Scan(&table, first, first+accountsPerFile-1, func(key uint64, _ []byte) bool {
		keys = append(keys, key)
		return true
	})
	return keys, err
}

// endStripes leaves the intent of a file's deletion, and closes its accounts.
func (a *applier) endStripes(in *wafl.Inode) error {
	keys, err := accountKeys(&a.tx.Reader, in.Number)
	if err = cmp.Or(err, a.intendCut(in)); err != nil {
		return err
	}
	table, err := a.tx.Edit(accountsInode)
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
	return a.intendCut(in)
}

// mustWaitToCut keeps a file to one intent at a time, so that one size says all that a member has missed.
func mustWaitToCut(in *wafl.Inode, size uint64) bool {
	return in.Flags&isCutting != 0 && size < in.Size()
}

// Tally returns the space that the member uses, and the term in which it leads.
func (m *Member) Tally(c *cf.Call) (t cf.Tally, term uint64, err error) {
	if term, err = m.Lease(); err != nil {
		return t, 0, err
	}
	err = translate(m.volume.View(!c.NoWait, func(r *wafl.Reader) error {
		t.Member, t.Index = m.ID(), r.Applied().Index
		_, t.Used = r.Usage()
		return nil
	}))
	return t, term, err
}

// TakeChores reports whether there may be intents or pending stripes. Whoever gets
// true finishes them all, or calls LeaveChores.
func (m *Member) TakeChores() bool { return m.chores.Load() && m.chores.Swap(false) }

// LeaveChores has TakeChores report true again.
func (m *Member) LeaveChores() { m.chores.Store(true) }
