package claims

import (
	"errors"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade/internal/member"
)

// Stake implements cf.Claims.
func (a *Arbiter) Stake(c *cf.Call, op *cf.Stake, res *cf.Claim) error {
	term, err := a.member.Lease()
	if err == nil {
		err = a.checkHolder(c.Holder, true)
	}
	switch {
	case err != nil:
		return err
	case c.NoWait && op.Action != cf.Test:
		return cf.ErrWouldBlock
	case op.Action == cf.Take && op.Claim.Kind.IsDelegation():
		return a.lend(c, term, op)
	}
	err = a.Clear(c, op)
	if op.Watcher != 0 && (errors.Is(err, cf.ErrDenied) || errors.Is(err, cf.ErrRecalling)) {
		a.watch(op.File, op.Watcher)
		if a.member.Survey(c, op) == nil { // the way became free before we watched
			err = nil
		}
	}
	if obstacle, met := errors.AsType[*member.Obstacle](err); met {
		*res = obstacle.Rows[0].Claim
	}
	if errors.Is(err, cf.ErrDenied) && op.Action != cf.Test && op.Claim.Kind.IsLock() && c.Request != (cf.RequestID{}) {
		err = nil // as in Change
	}
	switch {
	case err != nil || op.Action == cf.Test:
		return err
	case op.Action == cf.Take && op.Claim.Kind == cf.Reservation:
		return a.reserve(c, term, op)
	default:
		return a.logStake(c, term, op, res)
	}
}

func (a *Arbiter) logStake(c *cf.Call, term uint64, op *cf.Stake, res *cf.Claim) error {
	command := cf.Command{Time: a.now(), Limit: member.NoLimit, Caller: c.Caller, Holder: c.Holder, Opened: c.Opened, Request: c.Request, Change: op}
	err := a.member.ChangeIn(term, command, new(cf.Outcome))
	switch {
	case errors.Is(err, cf.ErrDenied):
		a.Denied.Add(1)
		if res.Kind == 0 { // it lost a race, or is a repeat
			fresh := *c
			fresh.Request = cf.RequestID{}
			if obstacle, met := errors.AsType[*member.Obstacle](a.member.Survey(&fresh, op)); met {
				*res = obstacle.Rows[0].Claim
			}
		}
	case err == nil:
		if *res = (cf.Claim{}); op.Action == cf.Take {
			a.Granted.Add(1)
		}
		a.wakeWatchers(op.File)
	}
	return err
}

// reserve logs a reservation if no other client has the file open in a way that it denies.
func (a *Arbiter) reserve(c *cf.Call, term uint64, op *cf.Stake) error {
	a.close(op.File.Inode)
	defer a.reopen(op.File.Inode)
	if answered, _, err := a.member.Answered(&c.Request); err != nil {
		return err
	} else if !answered && op.Claim.Deny != 0 {
		use, known := a.openers(term, cf.OpenQuery{FileRef: a.ref(op.File), Except: c.Holder.Client, Contest: op.Claim.Deny})
		if use&op.Claim.Deny != 0 {
			a.Denied.Add(1)
			return cf.ErrDenied
		} else if !known {
			a.Deferred.Add(1)
			return cf.ErrGrace
		}
	}
	return a.logStake(c, term, op, new(cf.Claim))
}

// lend logs a delegation if that disturbs nobody.
func (a *Arbiter) lend(c *cf.Call, term uint64, op *cf.Stake) error {
	a.close(op.File.Inode)
	defer a.reopen(op.File.Inode)
	answered, _, err := a.member.Answered(&c.Request)
	if err == nil && !answered {
		err = a.checkLending(c, term, op)
	}
	if err == nil {
		err = a.logStake(c, term, op, new(cf.Claim))
	}
	if errors.Is(err, cf.ErrRecalling) {
		return cf.ErrDenied
	}
	return err
}

func (a *Arbiter) checkLending(c *cf.Call, term uint64, op *cf.Stake) error {
	if a.coolsOff(op.File) {
		return cf.ErrDenied
	}
	if err := a.member.Survey(c, op); err != nil {
		return err
	}
	use, known := a.openers(term, cf.OpenQuery{FileRef: a.ref(op.File), Except: c.Holder.Client})
	if !known || use&cf.Writing != 0 || use != 0 && op.Claim.Kind == cf.WriteDelegation {
		return cf.ErrDenied
	}
	return nil
}
