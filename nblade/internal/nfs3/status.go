package nfs3

import (
	"errors"

	nfs "github.com/willscott/go-nfs"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade/internal/routing"
)

var errTooSmall = errors.New("no directory entry fits in the reply")

var statuses = map[cf.Status]nfs.NFSStatus{
	cf.ErrNotOwner:     nfs.NFSStatusPerm,
	cf.ErrNotFound:     nfs.NFSStatusNoEnt,
	cf.ErrLabel:        nfs.NFSStatusAccess,
	cf.ErrAccess:       nfs.NFSStatusAccess,
	cf.ErrExists:       nfs.NFSStatusExist,
	cf.ErrCrossVolume:  nfs.NFSStatusXDev,
	cf.ErrNotDir:       nfs.NFSStatusNotDir,
	cf.ErrIsDir:        nfs.NFSStatusIsDir,
	cf.ErrInvalid:      nfs.NFSStatusInval,
	cf.ErrTooBig:       nfs.NFSStatusFBig,
	cf.ErrNoSpace:      nfs.NFSStatusNoSPC,
	cf.ErrQuota:        nfs.NFSStatusDQuot,
	cf.ErrReadOnly:     nfs.NFSStatusROFS,
	cf.ErrTooManyLinks: nfs.NFSStatusMlink,
	cf.ErrNameTooLong:  nfs.NFSStatusNameTooLong,
	cf.ErrNotEmpty:     nfs.NFSStatusNotEmpty,
	cf.ErrStale:        nfs.NFSStatusStale,
	cf.ErrBadHandle:    nfs.NFSStatusBadHandle,
	cf.ErrGuardFailed:  nfs.NFSStatusNotSync,
	cf.ErrBadType:      nfs.NFSStatusBadType,
	cf.ErrDenied:       nfs.NFSStatusAccess,
	cf.ErrRecalling:    nfs.NFSStatusJukebox,
}

// statusLabels names every status that statusOf returns, as RFC 1813 does.
var statusLabels = map[nfs.NFSStatus]string{
	nfs.NFSStatusPerm:        "PERM",
	nfs.NFSStatusNoEnt:       "NOENT",
	nfs.NFSStatusIO:          "IO",
	nfs.NFSStatusAccess:      "ACCES",
	nfs.NFSStatusExist:       "EXIST",
	nfs.NFSStatusXDev:        "XDEV",
	nfs.NFSStatusNotDir:      "NOTDIR",
	nfs.NFSStatusIsDir:       "ISDIR",
	nfs.NFSStatusInval:       "INVAL",
	nfs.NFSStatusFBig:        "FBIG",
	nfs.NFSStatusNoSPC:       "NOSPC",
	nfs.NFSStatusROFS:        "ROFS",
	nfs.NFSStatusMlink:       "MLINK",
	nfs.NFSStatusNameTooLong: "NAMETOOLONG",
	nfs.NFSStatusNotEmpty:    "NOTEMPTY",
	nfs.NFSStatusDQuot:       "DQUOT",
	nfs.NFSStatusStale:       "STALE",
	nfs.NFSStatusBadHandle:   "BADHANDLE",
	nfs.NFSStatusNotSync:     "NOT_SYNC",
	nfs.NFSStatusTooSmall:    "TOOSMALL",
	nfs.NFSStatusBadType:     "BADTYPE",
	nfs.NFSStatusJukebox:     "JUKEBOX",
}

func statusOf(err error) nfs.NFSStatus {
	if errors.Is(err, errTooSmall) {
		return nfs.NFSStatusTooSmall
	}
	if errors.Is(err, routing.ErrUndecided) {
		return nfs.NFSStatusJukebox
	}
	if status, known := statuses[cf.StatusOf(err)]; known {
		return status
	}
	return nfs.NFSStatusIO
}

// isFailure tells trouble from the answers that programs get in the ordinary course of things.
func isFailure(status nfs.NFSStatus) bool {
	switch status {
	case nfs.NFSStatusIO, nfs.NFSStatusNoSPC, nfs.NFSStatusStale, nfs.NFSStatusBadHandle, nfs.NFSStatusJukebox:
		return true
	default:
		return false
	}
}
