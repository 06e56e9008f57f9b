package nfs4

import (
	"errors"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade/internal/routing"
)

var statuses = map[cf.Status]status{
	cf.ErrNotOwner:      errPerm,
	cf.ErrNotFound:      errNoEnt,
	cf.ErrLabel:         errAccess,
	cf.ErrAccess:        errAccess,
	cf.ErrExists:        errExist,
	cf.ErrCrossVolume:   errXDev,
	cf.ErrNotDir:        errNotDir,
	cf.ErrIsDir:         errIsDir,
	cf.ErrInvalid:       errInval,
	cf.ErrTooBig:        errFBig,
	cf.ErrNoSpace:       errNoSpc,
	cf.ErrQuota:         errDQuot,
	cf.ErrReadOnly:      errROFS,
	cf.ErrTooManyLinks:  errMLink,
	cf.ErrNameTooLong:   errNameTooLong,
	cf.ErrNotEmpty:      errNotEmpty,
	cf.ErrStale:         errStale,
	cf.ErrBadHandle:     errBadHandle,
	cf.ErrBadType:       errBadType,
	cf.ErrDenied:        errLocked, // OPEN and LOCK have their own words for it
	cf.ErrRecalling:     errDelay,
	cf.ErrRestless:      errLocked, // after DELAY, cp would wait for as long as the file is written
	cf.ErrGrace:         errGrace,
	cf.ErrNotHeld:       errReclaimBad,
	cf.ErrTooManyClaims: errDelay,
	cf.ErrNoXattr:       errNoXattr,
	cf.ErrXattrTooBig:   errXattrTooBig,
	cf.ErrFenced:        errDelay, // by the next attempt this N-blade knows whether the client may reclaim
}

// statusOf returns what a client is told of an operation's error.
func statusOf(err error) status {
	if err == nil {
		return statusOK
	}
	if own, ok := errors.AsType[status](err); ok {
		return own
	}
	switch refusal, _ := errors.AsType[routing.Refusal](err); refusal {
	case routing.ErrWrongSecurity:
		return errWrongSec
	case routing.ErrUndecided:
		return errDelay
	default:
	}
	if translated, known := statuses[cf.StatusOf(err)]; known {
		return translated
	}
	return errIO
}
