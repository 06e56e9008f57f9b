package routing

import "github.com/sheafnas/sheaf/cf"

// Refusal is why an export turns a caller away. To a front end that has no better word for it, each is cf.ErrAccess.
type Refusal uint8

// The refusals.
const (
	ErrNoRule Refusal = iota + 1
	// ErrUndecided says that a name service does not answer. The same request may succeed later.
	ErrUndecided
	ErrTooManyGroups
	ErrUserGone
	ErrUnreservedPort
	ErrNeedsTLS
	ErrNeedsCertificate
	ErrWrongSecurity
	refusalCount
)

var refusals = [refusalCount]struct{ label, text string }{
	ErrNoRule:           {"no_rule", "no export rule matches the client"},
	ErrUndecided:        {"undecided", "a name service that the export depends on does not answer"},
	ErrTooManyGroups:    {"groups", "the user is in more than 1,024 groups"},
	ErrUserGone:         {"gone", "the directory has lost the user, who was deleted or whose server cannot be reached"},
	ErrUnreservedPort:   {"port", "the export requires a source port below 1024"},
	ErrNeedsTLS:         {"tls", "the export requires TLS"},
	ErrNeedsCertificate: {"certificate", "the export requires a client certificate"},
	ErrWrongSecurity:    {"security", "the export does not allow this security flavor"},
}

func (r Refusal) Error() string { return refusals[r].text }

func (Refusal) Unwrap() error { return cf.ErrAccess }

// IsDemand reports whether the client has a rule, and the call is not what that asks for.
func (r Refusal) IsDemand() bool { return r >= ErrUnreservedPort }
