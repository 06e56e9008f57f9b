package member

import (
	"bytes"
	"errors"
	"slices"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

// This is how a change is held to the credit that its leader gave it. Package quotas explains where that comes from.

// checkAllowance judges what the change has done, and notes that for the leader.
func (a *applier) checkAllowance(allowance *cf.Allowance) (verdict error) {
	a.postings = a.postings[:0]
	clone, _ := a.command.Change.(*cf.Clone)
	a.tx.EachEdit(func(before, after *wafl.Inode) {
		a.postings.addEdit(before, after)
		// These blocks reach the ledger of the file's home later, when they can no longer be refused.
		var blocks int64
		switch here := after.Blocks() + after.Remote; {
		case isPart(after) && typeOf(after) == cf.Regular:
			if blocks = int64(here); before.Uniquifier == after.Uniquifier {
				blocks -= int64(before.Blocks())
			}
			a.postings.add(allowance.Stripes, amount{cf.QuotaBytes: blocks * wafl.BlockSize})
		case clone != nil && after.Number == clone.File.Inode && clone.Blocks > here:
			a.postings.add(ownersOf(after), amount{cf.QuotaBytes: int64(clone.Blocks-here) * wafl.BlockSize})
		}
	})
	for _, p := range a.postings {
		for r := range cf.Resources {
			if p.amount[r] > 0 {
				a.growth = append(a.growth, cf.Growth{Meter: cf.Meter{Key: p.key, Resource: r}, Amount: uint64(p.amount[r])})
			}
		}
	}
	for _, g := range a.growth {
		switch i := slices.IndexFunc(allowance.Credits, func(c cf.Credit) bool { return c.Meter == g.Meter }); {
		case i >= 0 && g.Amount > allowance.Credits[i].Left:
			return cf.ErrQuota
		case i < 0 || g.Amount > allowance.Credits[i].Held:
			verdict = cf.ErrNoCredit
		}
	}
	return verdict
}

// maxSillyName is the longest name to which a client renames an open file in order to delete it.
const maxSillyName = 32

// NeedsCredit reports whether a quota can refuse a change. None stops a delete, a restore or a split.
func NeedsCredit(change cf.Change) bool {
	switch op := change.(type) {
	case *cf.Span:
		return op.Refusal == cf.OK && NeedsCredit(op.Change)
	case *cf.Rename:
		return op.Dir != op.ToDir || len(op.ToName) > maxSillyName || !bytes.HasPrefix(op.ToName, []byte(".nfs"))
	case *cf.Fill, *cf.FillStripes:
		return Grows(change)
	case *cf.Remove, *cf.RemoveXattr, *cf.Forestall, *cf.FreeOrphan, *cf.Handover, *cf.RestoreFile:
		return false
	default:
		return true
	}
}

// forecast is the meters that a change may add to, and how much it probably will.
type forecast []cf.Growth

func (f *forecast) add(owners cf.Owners, more amount) {
	for key := range owners.Keys {
		for r := range cf.Resources {
			meter := cf.Meter{Key: key, Resource: r}
			if i := slices.IndexFunc(*f, func(g cf.Growth) bool { return g.Meter == meter }); i >= 0 {
				(*f)[i].Amount += uint64(more[r])
			} else if (r == cf.QuotaBytes || more[r] > 0) && len(*f) < cf.MaxCredits {
				*f = append(*f, cf.Growth{Meter: meter, Amount: uint64(more[r])})
			}
		}
	}
}

// Forecast guesses what a command with an allowance will add. A wrong guess only costs another attempt.
func (m *Member) Forecast(command *cf.Command) ([]cf.Growth, error) {
	f := make(forecast, 0, 6)
	err := m.viewForChange(func(r *wafl.Reader) error {
		f = f[:0]
		err := f.change(r, m.ID(), command)
		if _, refused := errors.AsType[cf.Status](err); refused {
			return nil
		}
		return err
	})
	return f, err
}

func (f *forecast) change(r *wafl.Reader, self cf.MemberID, command *cf.Command) (err error) {
	var in wafl.Inode
	switch op := command.Change.(type) {
	case *cf.Write:
		if err = load(r, op.File, &in); err == nil {
			err = f.write(r, ownersOf(&in), &in, op)
		}
	case *cf.WriteStripe:
		var found bool
		if found, err = loadStripes(r, op.File, &in); !found {
			in = wafl.Inode{}
		}
		if err == nil {
			err = f.write(r, command.Allowance.Stripes, &in, &op.Write)
		}
	case *cf.FillStripes:
		f.add(command.Allowance.Stripes, amount{})
	case *cf.Create:
		if err = f.dir(r, op.Dir, command.Part, &in); err == nil {
			f.add(newOwners(&command.Caller, &op.Attr, &in), amount{cf.QuotaFiles: 1})
		}
	case *cf.Link:
		err = f.dir(r, op.Dir, command.Part, &in)
	case *cf.Rename:
		if err = f.dir(r, op.ToDir, false, &in); errors.Is(err, cf.ErrStale) {
			err = f.dir(r, op.ToDir, true, &in)
		}
	case *cf.SetAttr:
		if err = load(r, op.File, &in); err == nil {
			f.chown(&in, &op.Attr)
		}
	case *cf.Span:
		for i := range op.Facts {
			fact := &op.Facts[i]
			if create, ok := op.Change.(*cf.Create); ok && op.Taker == self {
				f.add(newOwners(&command.Caller, &create.Attr, standIn(fact)), amount{cf.QuotaFiles: 1})
			} else if fact.Member == self {
				f.add(fact.Attr.Owners(), amount{})
			}
		}
	case cf.FileChange:
		file, _ := op.Touches()
		if err = load(r, file, &in); err == nil {
			f.add(ownersOf(&in), amount{})
		}
	}
	return err
}

func (f *forecast) write(r *wafl.Reader, owners cf.Owners, in *wafl.Inode, op *cf.Write) error {
	blocks, err := r.BlocksToWrite(in, op.Offset, len(op.Data))
	f.add(owners, amount{cf.QuotaBytes: int64(blocks) * wafl.BlockSize})
	return inFile(op.File.Inode, err)
}

func (f *forecast) dir(r *wafl.Reader, id cf.FileID, part bool, dir *wafl.Inode) error {
	err := loadPart(r, id, part, dir)
	if err == nil {
		f.add(ownersOf(dir), amount{})
	}
	return err
}

func (f *forecast) chown(in *wafl.Inode, attr *cf.NewAttr) {
	was, charge := ownersOf(in), chargeOf(in)
	next := was
	if attr.Has(cf.SetUID) {
		next.UID = attr.UID
	}
	if attr.Has(cf.SetGID) {
		next.GID = attr.GID
	}
	f.add(next, charge)
	for key := range was.Keys {
		for i := range *f {
			if (*f)[i].Key == key {
				(*f)[i].Amount = 0
			}
		}
	}
}
