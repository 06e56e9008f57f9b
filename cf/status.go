package cf

import "errors"

// Status is the reason that an operation was refused. The numbers are stored
// in members' reply caches: add new ones at the end.
type Status uint8

// The statuses. OK is never returned as an error.
const (
	OK Status = iota
	ErrNotOwner
	ErrNotFound
	ErrIO
	ErrAccess
	ErrExists
	ErrCrossVolume
	ErrNotDir
	ErrIsDir
	ErrInvalid
	ErrTooBig
	ErrNoSpace
	ErrReadOnly
	ErrTooManyLinks
	ErrNameTooLong
	ErrNotEmpty
	ErrStale
	ErrBadHandle
	ErrGuardFailed
	ErrBadType
	// ErrUnavailable means that the member is starting or shutting down. A change
	// may or may not have happened, and the same request can safely be sent again.
	ErrUnavailable
	// ErrWouldBlock answers a Call with NoWait set. Nothing has happened.
	ErrWouldBlock
	// ErrInterrupted ends an attempt at a snapshot. Another may succeed.
	ErrInterrupted
	// ErrDenied, ErrRecalling and ErrGrace are explained at Claims. After the last two nothing
	// has happened, and the same request may succeed later.
	ErrDenied
	ErrRecalling
	ErrGrace
	ErrNotHeld
	ErrTooManyClaims
	// ErrFenced refuses a request whose holder has moved on or is gone, or that was forestalled.
	ErrFenced
	ErrNoXattr
	ErrXattrTooBig // the value, or all of the file's together
	// These three tell a router to go another way, and never reach a client.
	ErrMisrouted
	ErrTooMuch
	ErrCannotShare
	// ErrRestless refuses to clone a file that keeps changing. The same request may succeed later.
	ErrRestless
	// These three stay among the members, and after each nothing has happened. ErrHeld says that a span
	// holds the file, ErrSpans that the change needs other members, and ErrOutdated that a span must start again.
	ErrHeld
	ErrSpans
	ErrOutdated
	ErrQuota
	// ErrNoCredit tells a leader to log a change again with a larger Allowance. Nothing has happened.
	ErrNoCredit
	// ErrLabel is ErrAccess for the sake of a mandatory label.
	ErrLabel
)

var statusText = [...]string{
	OK:               "ok",
	ErrNotOwner:      "operation not permitted",
	ErrNotFound:      "no such file or directory",
	ErrIO:            "input/output error",
	ErrAccess:        "permission denied",
	ErrExists:        "file exists",
	ErrCrossVolume:   "the files are in different volumes or quota trees",
	ErrLabel:         "the labels do not allow it",
	ErrNotDir:        "not a directory",
	ErrIsDir:         "is a directory",
	ErrInvalid:       "invalid argument",
	ErrTooBig:        "file too large",
	ErrNoSpace:       "no space left",
	ErrReadOnly:      "read-only file system",
	ErrTooManyLinks:  "too many links",
	ErrNameTooLong:   "name too long",
	ErrNotEmpty:      "directory not empty",
	ErrStale:         "stale file handle",
	ErrBadHandle:     "malformed file handle",
	ErrGuardFailed:   "the file changed since the caller looked",
	ErrBadType:       "unsupported file type",
	ErrUnavailable:   "the member is not serving",
	ErrWouldBlock:    "the operation has to wait",
	ErrInterrupted:   "the snapshot was interrupted",
	ErrDenied:        "another client has locked or opened the file",
	ErrRecalling:     "a delegation of the file is being recalled",
	ErrGrace:         "a displaced client may still have the file open",
	ErrNotHeld:       "the client did not hold what it reclaims",
	ErrTooManyClaims: "too many locks, reservations or delegations",
	ErrMisrouted:     "the file has another layout, or the name is on another member",
	ErrTooMuch:       "the range is too much for one step",
	ErrCannotShare:   "the blocks cannot be shared",
	ErrHeld:          "an operation on several members holds the file",
	ErrSpans:         "the change needs other members",
	ErrOutdated:      "the files have changed meanwhile",
	ErrRestless:      "the file keeps changing",
	ErrQuota:         "quota exceeded",
	ErrNoCredit:      "the change needs more credit",
	ErrNoXattr:       "no such extended attribute",
	ErrXattrTooBig:   "extended attributes too large",
	ErrFenced:        "the request comes from a client's past",
}

func (s Status) Error() string {
	if int(s) < len(statusText) {
		return statusText[s]
	}
	return "unknown status"
}

// Err returns nil for OK, and otherwise the status as an error.
func (s Status) Err() error {
	if s == OK {
		return nil
	}
	return s
}

// StatusOf returns what a client should be told of err. An error that is no
// Status, such as a damaged block, is ErrIO.
func StatusOf(err error) Status {
	if err == nil {
		return OK
	}
	if status, ok := errors.AsType[Status](err); ok {
		return status
	}
	return ErrIO
}

// Redirect is ErrUnavailable from a copy that knows which other one leads.
type Redirect NodeID

func (Redirect) Error() string { return "another copy leads" }

func (Redirect) Unwrap() error { return ErrUnavailable }
