package stripes

import (
	"cmp"
	"errors"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade/internal/member"
	"github.com/sheafnas/sheaf/dblade/internal/quotas"
	"github.com/sheafnas/sheaf/vldb"
)

// write makes a *cf.Write or a *cf.Fill of a range of a file that has another home.
func (k *Keeper) write(v *vldb.Volume, c *cf.Call, op cf.FileChange, offset, length uint64, res *cf.Outcome) (err error) {
	loan := k.bank.Loan(v)
	defer loan.Close()
	defer func() {
		if err != nil && !errors.Is(err, cf.ErrQuota) {
			k.doubts.raise()
		}
	}()
	term, err := k.member.Lease()
	if err != nil {
		return err
	}
	id, _ := op.Touches()
	f := k.open(id)
	defer k.close(f)
	defer f.holds.release(f.holds.acquire(k.Scheduler, offset, length, exclusive))
	// The first answer stands, whatever has become of the file since.
	answered, first, err := k.member.Answered(&c.Request)
	if err != nil || first != cf.OK {
		return cmp.Or(err, first.Err())
	}
	var a answer
	if !answered {
		if a, err = k.store(v, c, f, term, &loan, op); err != nil {
			return err
		}
	}
	if !a.home.Attr.Valid() {
		a, err = k.settle(v, f)
	}
	if err == nil {
		// A delegation may have been given since we asked, with the attributes from before this write.
		if err = k.admit(v, c, &a.home, cf.Writing); errors.Is(err, cf.ErrDenied) {
			err = nil
		}
	}
	if errors.Is(err, cf.ErrStale) {
		return nil // it was there when we asked, so the write came just before its end
	}
	if member.MaySee(&c.Caller, &a.home) == nil {
		res.File.After = a.home.Attr
	}
	return err
}

// store logs a write. If the home knows of it by then, it returns the home's answer.
func (k *Keeper) store(v *vldb.Volume, c *cf.Call, f *file, term uint64, loan *quotas.Loan, change cf.Change) (answer, error) {
	home, err := k.homeOf(v, c, f)
	if err == nil {
		err = member.CheckLayout(c.Layout, home.Attr.Layout)
	}
	if err != nil {
		return answer{}, err
	}
	err = member.MayWrite(&c.Caller, &home)
	if op, writes := change.(*cf.Write); err != nil && writes && errors.Is(err, cf.ErrAccess) {
		if appends, failure := k.member.MayAppend(&c.Caller, &home, op.Offset); failure != nil {
			return answer{}, failure
		} else if appends {
			err = nil
		}
	}
	if err == nil {
		if err = k.admit(v, c, &home, cf.Writing); err != nil && !errors.Is(err, cf.ErrDenied) {
			return answer{}, err
		}
	}
	if err != nil {
		refusal := &cf.WriteStripe{Write: cf.Write{File: f.id}, Refusal: cf.StatusOf(err)}
		return answer{}, k.member.Change(k.command(v, c, refusal), new(cf.Outcome))
	}
	loan.Stripes = home.Attr.Owners()
	writes := cf.Writes{Written: cf.Ticket{Term: term, Count: k.tickets.Add(1)}}
	if c.Caller.UID != 0 {
		writes.Unprivileged = writes.Written
	}
	if op, fills := change.(*cf.Fill); fills {
		stripes := &cf.FillStripes{Fill: *op, Era: home.Era, Generation: home.Generation, Writes: writes}
		return answer{}, loan.Change(term, k.fillCommand(v, c, stripes), new(cf.Outcome))
	}
	op := change.(*cf.Write)
	if len(op.Data) == 0 {
		return answer{}, nil
	}
	stripe := &cf.WriteStripe{Write: *op, Era: home.Era, Generation: home.Generation, Writes: writes}
	command := k.command(v, c, stripe)
	if overwrites := home.Striped && op.Offset+uint64(len(op.Data)) <= home.Attr.Size && home.Attr.Used >= home.Attr.Size; !overwrites {
		return answer{}, loan.Change(term, command, new(cf.Outcome))
	}
	k.mu.Lock()
	f.announced = f.announced.With(stripe.Writes)
	k.mu.Unlock()
	seat := f.reporting.board(k.Scheduler, func() (answer, error) { return k.agree(v, f) })
	if err := loan.Change(term, command, new(cf.Outcome)); err != nil {
		return answer{}, err
	}
	a, failure := seat.wait()
	if now, err := k.member.Describe(f.id); failure != nil || err != nil || now.Through != a.ours.Through {
		a = answer{} // it has filled a hole after all, or the report must be made again
	}
	return a, nil
}

// homeOf returns the file as its home had it after the call began, once our stripes are in its generation.
func (k *Keeper) homeOf(v *vldb.Volume, c *cf.Call, f *file) (home cf.Home, err error) {
	var a answer
	// The caller asked before the range was held, so a reader may have come between. If
	// that reader heard of a truncation, it left us in the new generation only if Striped.
	if c.Home != nil && c.Home.Striped {
		a.home = *c.Home
	} else if a, err = f.asking.join(k.Scheduler, func() (a answer, err error) {
		err = k.report(v, &cf.Report{File: f.id}, &a.home)
		return a, err
	}); err != nil {
		return home, err
	}
	ours, err := k.member.Describe(f.id)
	if err == nil && (ours.Era != a.home.Era || (ours.Found || a.home.Source.Snapshot != 0) && ours.Generation != a.home.Generation) {
		a, err = k.settle(v, f)
	}
	return a.home, err
}
