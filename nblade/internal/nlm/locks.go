package nlm

import (
	"errors"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade/internal/routing"
	"github.com/sheafnas/sheaf/vldb"
)

// target is a claim that a call names, and whose it is.
type target struct {
	party
	file  routing.File
	claim cf.Claim
}

func (r *request) resolve(claim cf.Claim) (*target, error) {
	file, err := r.fs.Resolve(&r.caller, []byte(r.handle))
	if file.Measure(r.call, err); err != nil {
		return nil, err
	}
	ref, _ := file.Ref()
	return &target{party{hostAt(r.peer, r.name), string(claim.Owner), ref}, file, claim}, nil
}

func (r *request) resolveLock() (*target, error) {
	claim, err := r.args.lock()
	if err != nil {
		return nil, err
	}
	return r.resolve(claim)
}

// withLock runs a step while nothing else is done for the lock's owner in its file.
func (r *request) withLock(step func(*target) error) error {
	t, err := r.resolveLock()
	if err != nil {
		return err
	}
	if !r.enter(t.party, r.peer) {
		return cf.ErrUnavailable
	}
	defer r.leave(t.party)
	return step(t)
}

// stake makes the call's change under one of its host's records.
func (r *request) stake(t *target, record *vldb.Client, action cf.Action) error {
	r.caller.Holder, r.caller.Request = record.Holder(), r.id
	r.caller.Request.Client[2] ^= byte(min(record.Verifier, 1)) // UNLOCK changes both records
	r.caller.Request.Checksum ^= uint64(record.ID)              // what was granted under a record that has gone is not replayed
	return r.fs.Stake(&r.caller, t.file, &cf.Stake{Action: action, Claim: t.claim}, &r.rival)
}

func (r *request) take(t *target, record *vldb.Client) error {
	if err := r.stake(t, record, cf.Take); err != nil {
		return err
	}
	return r.hosts.confirm(record)
}

func (r *request) surrender(t *target, record *vldb.Client) error {
	switch err := r.stake(t, record, cf.Surrender); {
	case errors.Is(err, cf.ErrFenced):
		return nil // the record has gone, and its claims with it
	case errors.Is(err, cf.ErrNoSpace):
		return cf.ErrGrace // the only refusal after which a client tries again
	default:
		return err
	}
}

// test implements TEST.
func (r *request) test() error {
	t, err := r.resolveLock()
	if err != nil {
		return err
	}
	if records := r.hosts.records(t.host); len(records) > 0 {
		r.caller.Holder = records[0].Holder()
	}
	err = r.fs.Stake(&r.caller, t.file, &cf.Stake{Action: cf.Test, Claim: t.claim}, &r.rival)
	if !r.rival.Kind.IsLock() {
		r.rival = t.claim // if there was one, it has gone since
	} else if record := r.table.Map().Client(r.rival.Holder.Client); record != nil && record.Protocol == vldb.NLM {
		r.result.svid = svidOf(r.rival.Owner)
	}
	return err
}

// lock implements LOCK and NM_LOCK.
func (r *request) lock() error {
	return r.withLock(func(t *target) error {
		record, err := r.hosts.admit(t.host, r.state)
		if err != nil {
			return err
		}
		if r.block {
			r.yield(t)
		}
		err = r.take(t, record)
		if r.block && (errors.Is(err, cf.ErrDenied) || errors.Is(err, cf.ErrRecalling)) {
			r.status = blocked
			return r.wait(t, record)
		}
		if err == nil {
			r.overtake(t)
		}
		return err
	})
}

// unlock implements UNLOCK. It carries no state, so it cannot say which record is meant.
func (r *request) unlock() error {
	r.caller.Purpose = routing.ToUnlock
	return r.withLock(func(t *target) error {
		for _, record := range r.hosts.records(t.host) {
			if err := r.surrender(t, record); err != nil {
				return err
			}
		}
		r.overtake(t)
		return nil
	})
}

// cancel implements CANCEL. DENIED tells a client that it came too late and has the lock,
// which Linux then unlocks. So that is the answer whenever the owner has it, whoever granted it.
func (r *request) cancel() error {
	r.caller.Purpose = routing.ToUnlock
	return r.withLock(func(t *target) error {
		if r.withdraw(t) {
			return nil
		}
		for _, record := range r.hosts.records(t.host) {
			had, err := r.locksOf(&r.caller, t, record)
			if err != nil {
				return err
			}
			if len(restoration(t.claim, had)) == 0 {
				r.status = denied
			}
		}
		return nil
	})
}

// refuseGrant implements GRANTED, for which a server never waits.
func (r *request) refuseGrant() error { return cf.ErrDenied }

// share implements SHARE. It carries no state, so reservations are not monitored.
func (r *request) share() error {
	t, err := r.resolve(r.reservation())
	if err != nil {
		return err
	}
	record, err := r.hosts.admit(t.host, 0)
	if err != nil {
		return err
	}
	return r.take(t, record)
}

// unshare implements UNSHARE.
func (r *request) unshare() error {
	r.caller.Purpose = routing.ToUnlock
	t, err := r.resolve(r.reservation())
	if err != nil {
		return err
	}
	if record := r.hosts.find(t.host, false); record != nil {
		return r.surrender(t, record)
	}
	return nil
}
