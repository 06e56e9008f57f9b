package member

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/wire"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

// The ledger is a table of what the member's inodes take, by user, group and tree. It exists only while
// the volume has quotas. It always equals the sum over the inodes below its cursor: every transaction that
// edits one of those posts the difference, and the count moves the cursor in the transaction that adds them.

const (
	// ledgerInode would hold the stripes of inode 0, which is no file. So every image has it.
	ledgerInode = wafl.Foreign + accountsInode
	allCounted  = math.MaxUint64
	// countStep bounds the inodes that one CountUsage adds.
	countStep = 128
)

func cursorOf(ledger *wafl.Inode) *uint64 { return &ledger.Cut }

func ownersOf(in *wafl.Inode) cf.Owners {
	return cf.Owners{UID: in.UID, GID: in.GID, Tree: cf.TreeID(in.Tree)}
}

// amount is signed where it is a difference.
type amount [cf.Resources]int64

func (a amount) negated() amount { return amount{-a[cf.QuotaBytes], -a[cf.QuotaFiles]} }

func (a *amount) add(more amount) {
	for r := range cf.Resources {
		a[r] += more[r]
	}
}

// chargeOf returns what an inode costs its owners. Stripes are charged at their home, once they are reported.
func chargeOf(in *wafl.Inode) amount {
	switch {
	case !in.InUse || in.Type == 0 || in.Number >= wafl.Private || isPart(in) && !isDir(in):
		return amount{}
	case isPart(in):
		return amount{cf.QuotaBytes: int64(usedBy(in))}
	default:
		return amount{cf.QuotaBytes: int64(usedBy(in)), cf.QuotaFiles: 1}
	}
}

// postings are the differences that one change makes.
type postings []posting

type posting struct {
	key cf.QuotaKey
	amount
}

func (p *postings) add(owners cf.Owners, more amount) {
	if more == (amount{}) {
		return
	}
	for key := range owners.Keys {
		if i := slices.IndexFunc(*p, func(other posting) bool { return other.key == key }); i >= 0 {
			(*p)[i].add(more)
		} else {
			*p = append(*p, posting{key, more})
		}
	}
}

func (p *postings) addEdit(before, after *wafl.Inode) {
	p.add(ownersOf(before), chargeOf(before).negated())
	p.add(ownersOf(after), chargeOf(after))
}

// post enters a change in the ledger, whatever kind it was. Nothing edits a file after this.
func (a *applier) post() error {
	var ledger wafl.Inode
	err := a.tx.Inode(ledgerInode, &ledger)
	if _, counts := a.command.Change.(*cf.CountUsage); counts || err != nil {
		return err
	}
	a.ledgered, a.postings = ledger.InUse, a.postings[:0]
	cursor := *cursorOf(&ledger)
	a.tx.EachEdit(func(before, after *wafl.Inode) {
		if after.Number < cursor {
			a.postings.addEdit(before, after)
		}
	})
	return a.enterPostings()
}

func (a *applier) enterPostings() error {
	for _, p := range a.postings {
		if p.amount == (amount{}) {
			continue
		}
		if err := a.editRow(p.key, func(row *cf.QuotaUsage) {
			for r := range cf.Resources {
				row.Used[r] += uint64(p.amount[r])
			}
		}); err != nil {
			return err
		}
	}
	return nil
}

func (a *applier) editRow(key cf.QuotaKey, edit func(*cf.QuotaUsage)) error {
	ledger, err := a.tx.Edit(ledgerInode)
	if err != nil {
		return err
	}
	row, err := readRow(&a.tx.Reader, ledger, key)
	if err != nil {
		return err
	}
	if edit(&row); row == (cf.QuotaUsage{Key: key}) {
		return a.tx.Delete(ledger, key.Number())
	}
	c := wire.Writer(a.buffer[:0])
	row.Code(&c)
	a.buffer = c.Written()
	return a.tx.Put(ledger, key.Number(), a.buffer)
}

func readRow(r *wafl.Reader, ledger *wafl.Inode, key cf.QuotaKey) (cf.QuotaUsage, error) {
	found := cf.QuotaUsage{Key: key}
	err := scanRows(r, ledger, key.Number(), key.Number(), func(row cf.QuotaUsage) bool {
		found = row
		return false
	})
	return found, err
}

func scanRows(r *wafl.Reader, ledger *wafl.Inode, first, last uint64, visit func(cf.QuotaUsage) bool) error {
	var malformed error
	err := r.Scan(ledger, first, last, func(number uint64, value []byte) bool {
		row, c := cf.QuotaUsage{Key: cf.QuotaKeyAt(number)}, wire.Reader(value)
		if row.Code(&c); c.Finish() != nil {
			malformed = fmt.Errorf("the usage of %v is malformed", cf.QuotaKeyAt(number))
		}
		return malformed == nil && visit(row)
	})
	return cmp.Or(err, malformed)
}

func (a *applier) countUsage(op *cf.CountUsage) error {
	var found wafl.Inode
	if err := a.tx.Inode(ledgerInode, &found); err != nil || op.Stop && !found.InUse {
		return err
	}
	open := a.tx.NewInode
	if found.InUse {
		open = a.tx.Edit
	}
	ledger, err := open(ledgerInode)
	if err != nil {
		return err
	} else if op.Stop {
		return a.tx.FreeInode(ledger)
	}
	a.postings = a.postings[:0]
	*cursorOf(ledger), err = nextToCount(&a.tx.Reader, *cursorOf(ledger), func(in *wafl.Inode) { a.postings.add(ownersOf(in), chargeOf(in)) })
	if err != nil {
		return err
	}
	return a.enterPostings()
}

// nextToCount visits the inodes of one step, and returns the cursor after it.
func nextToCount(r *wafl.Reader, cursor uint64, visit func(*wafl.Inode)) (next uint64, err error) {
	if cursor == allCounted {
		return cursor, nil
	}
	visited := 0
	end, err := r.InodesFrom(cursor, func(in *wafl.Inode) (bool, error) {
		visit(in)
		next, visited = in.Number+1, visited+1
		return visited < countStep, nil
	})
	if end {
		next = allCounted
	}
	return next, err
}

func prefetchCount(r *wafl.Reader, op *cf.CountUsage) error {
	var ledger wafl.Inode
	if err := r.Inode(ledgerInode, &ledger); err != nil || op.Stop {
		return err
	}
	_, err := nextToCount(r, *cursorOf(&ledger), func(*wafl.Inode) {})
	return err
}

func (a *applier) noteExcess(op *cf.NoteExcess) error {
	var ledger wafl.Inode
	if err := a.tx.Inode(ledgerInode, &ledger); err != nil || !ledger.InUse {
		return cmp.Or(err, error(cf.ErrUnavailable))
	}
	return a.editRow(op.Key, func(row *cf.QuotaUsage) { row.Excess[op.Resource] = op.Excess })
}

// MayHaveLedger reports false only if the member counts no usage. It takes no lock.
func (m *Member) MayHaveLedger() bool { return m.ledgered.Load() }

// Ledger reports whether the member counts usage, and whether it has counted all its files.
func (m *Member) Ledger(c *cf.Call) (exists, complete bool, err error) {
	var ledger wafl.Inode
	err = m.view(c, func(r *wafl.Reader) error { return r.Inode(ledgerInode, &ledger) })
	return ledger.InUse, *cursorOf(&ledger) == allCounted, err
}

// QuotaUsage implements cf.Quotas.
func (m *Member) QuotaUsage(c *cf.Call, q *cf.QuotaQuery, res *cf.QuotaPage) error {
	if *res = (cf.QuotaPage{}); len(q.Keys) > cf.MaxQuotaRows || len(q.Keys) == 0 && (q.Limit < 1 || q.Limit > cf.MaxQuotaRows) {
		return cf.ErrInvalid
	}
	return m.view(c, func(r *wafl.Reader) error {
		var ledger wafl.Inode
		if err := r.Inode(ledgerInode, &ledger); err != nil {
			return err
		}
		*res = cf.QuotaPage{Rows: res.Rows[:0], Counted: *cursorOf(&ledger) == allCounted}
		if len(q.Keys) == 0 {
			return scanRows(r, &ledger, q.From.Number(), q.From.Number()|math.MaxUint32, func(row cf.QuotaUsage) bool {
				if res.More = len(res.Rows) == q.Limit; res.More {
					res.Next = row.Key
				} else {
					res.Rows = append(res.Rows, row)
				}
				return !res.More
			})
		}
		for _, key := range q.Keys {
			row, err := readRow(r, &ledger, key)
			if err != nil {
				return err
			}
			res.Rows = append(res.Rows, row)
		}
		return nil
	})
}

// SetTree implements cf.Quotas. It logs only the files that would change.
func (m *Member) SetTree(now cf.Time, op cf.SetTree) (changed int, err error) {
	if len(op.Files) > cf.MaxTreeFiles {
		return 0, cf.ErrInvalid
	}
	var due []cf.FileID
	err = m.view(&cf.Call{}, func(r *wafl.Reader) error {
		due = due[:0]
		return eachToRetree(r, &op, func(in *wafl.Inode) error {
			due = append(due, idOf(in))
			return nil
		})
	})
	if op.Files = due; err != nil || len(due) == 0 {
		return 0, err
	}
	if err := m.Tell(now, &op); err != nil {
		return 0, err
	}
	return len(due), nil
}

func eachToRetree(r *wafl.Reader, op *cf.SetTree, visit func(*wafl.Inode) error) error {
	if op.Era != eraOf(r) {
		return cf.ErrInterrupted
	}
	var in wafl.Inode
	for _, id := range op.Files {
		err := loadPart(r, id, op.Parts, &in)
		if err == nil && cf.TreeID(in.Tree) == op.From {
			err = visit(&in)
		}
		if err != nil && !errors.Is(err, cf.ErrStale) && !errors.Is(err, cf.ErrMisrouted) {
			return err
		}
	}
	return nil
}

func (a *applier) setTree(op *cf.SetTree) error {
	return eachToRetree(&a.tx.Reader, op, func(found *wafl.Inode) error {
		in, err := a.tx.Edit(found.Number)
		if err == nil {
			in.Tree = uint32(op.To)
		}
		return err
	})
}

// checkSameTree keeps a rename within one tree, since the files below a directory could not follow it at once.
// A file that a new tree has not reached yet stays where it is, so that the walk cannot miss it.
func checkSameTree(fromDir, toDir, moved *wafl.Inode) error {
	if fromDir.Tree != toDir.Tree || toDir.Tree != 0 && moved.Tree == 0 {
		return cf.ErrCrossVolume
	}
	return nil
}
