package rpc

import (
	"errors"
	"net/netip"

	"github.com/sheafnas/sheaf/nblade/internal/xdr"
	"github.com/sheafnas/sheaf/nblade/limit"
	"github.com/sheafnas/sheaf/nblade/meter"
)

// Numbers from RFC 5531, section 9.
const (
	protocolVersion = 2

	typeCall  = 0
	typeReply = 1

	replyAccepted = 0
	replyDenied   = 1

	acceptSuccess              = 0
	acceptProgramUnavailable   = 1
	acceptProgramMismatch      = 2
	acceptProcedureUnavailable = 3
	acceptGarbageArgs          = 4
	acceptSystemError          = 5

	denyRPCMismatch = 0
	denyAuthError   = 1

	authOK           = 0
	authBadCred      = 1
	authRejectedCred = 2
	authBadVerifier  = 3
	authTooWeak      = 5

	maxAuthBody    = 400
	maxMachineName = 255

	replyHeaderSize = 24
)

// Record marking (RFC 5531, section 11).
const (
	markSize     = 4
	lastFragment = 1 << 31
)

// Flavor is a kind of credentials.
type Flavor uint32

// The flavors that are accepted.
const (
	AuthNone Flavor = 0
	AuthSys  Flavor = 1
)

// MaxGroups is how many supplementary groups AUTH_SYS can carry.
const MaxGroups = 16

// Credentials say who a call claims to come from. The ids are set for AuthSys.
type Credentials struct {
	Flavor   Flavor
	UID, GID uint32
	// Principal and Protection are set for AuthGSS.
	Principal  *Principal
	Protection Protection

	groups     [MaxGroups]uint32
	groupCount uint32
}

// Groups returns the supplementary groups.
func (c *Credentials) Groups() []uint32 { return c.groups[:c.groupCount] }

// Peer says how a call came.
type Peer struct {
	Client   netip.Addr // never IPv4 mapped into IPv6
	Local    netip.Addr // the address that was called
	Port     uint16     // the client's
	Datagram bool
	// TLS says that the connection is encrypted, and Certified that the client has also shown a trusted certificate.
	TLS, Certified bool
	Link           Link // the zero value on UDP
	// Abandoned is closed when a procedure should stop waiting and return
	// ErrDrop. On UDP it always is, because such clients retransmit at once.
	Abandoned <-chan struct{}
}

// Call is one call and its reply. It is reused when the procedure returns.
type Call struct {
	Peer
	XID, Program, Version, Procedure uint32
	Cred                             Credentials
	// NoWait tells the procedure to return ErrWouldBlock rather than wait.
	NoWait  bool
	Args    xdr.Reader
	Results xdr.Writer
	// Paused is set by a procedure that returns ErrWouldBlock after it has begun. The
	// worker finds it here, with the Results so far and the Args from their start.
	Paused Paused
	// Sample is where the procedure says what the call was. It is recorded when the call
	// ends, and a worker finds it as the reader left it.
	Sample meter.Sample

	post    *meter.Post     // nil unless a worker serves the call
	ticket  *limit.Ticket   // nil unless limits apply
	target  *boundProcedure // nil if the call is refused
	refusal refusal
	gss     gssCall
}

// Standing is a digest of what vouches for a call: its principal, and TLS with or without a certificate.
// It is the same on every connection, in every context and on every node, and zero if nothing does.
func (c *Call) Standing() (digest uint64) {
	if c.Cred.Principal != nil {
		digest = c.Cred.Principal.digest
	}
	if c.Certified {
		return digest ^ 1<<31
	} else if c.TLS {
		return digest ^ 1<<30
	}
	return digest
}

// Paused is what a procedure keeps of a call on its way from the reader to a worker.
// It must not point into the Call, the arguments or the results, which all move.
type Paused interface {
	// Changes reports whether the rest of the call is charged like a procedure that Blocks.
	Changes() bool
	// Abandon takes the place of the second Serve if the connection ends first.
	Abandon()
}

// What a procedure can return in place of results. Any other error is SYSTEM_ERR.
var (
	// ErrGarbageArgs says that the arguments could not be decoded.
	ErrGarbageArgs = errors.New("malformed arguments")
	// ErrTooWeak refuses the caller for security reasons.
	ErrTooWeak = errors.New("the caller is not trusted with this procedure")
	// ErrWouldBlock has the call served again by a worker, without NoWait.
	ErrWouldBlock = errors.New("the call has to wait")
	// ErrDrop sends no reply and ends the connection, so that the client
	// retransmits now and not after its timeout.
	ErrDrop = errors.New("the call was dropped")
	// ErrSilent sends no reply, for procedures that are defined that way.
	ErrSilent = errors.New("the call has no reply")
)

// refusal is an answer from the RPC layer itself.
type refusal struct {
	reason    reason
	low, high uint32 // the versions that are served, after a mismatch
}

type reason uint8

const (
	notRefused reason = iota
	rpcMismatch
	badCredentials
	unknownFlavor
	badVerifier
	tooWeak
	noContext
	spentContext
	programUnavailable
	programMismatch
	procedureUnavailable
	garbageArgs
	systemError
	reasonCount
)

var reasons = [reasonCount]struct {
	label    string
	denied   bool
	status   uint32
	authStat uint32
}{
	rpcMismatch:          {"rpc_mismatch", true, denyRPCMismatch, authOK},
	badCredentials:       {"auth_badcred", true, denyAuthError, authBadCred},
	unknownFlavor:        {"auth_rejectedcred", true, denyAuthError, authRejectedCred},
	badVerifier:          {"auth_badverf", true, denyAuthError, authBadVerifier},
	tooWeak:              {"auth_tooweak", true, denyAuthError, authTooWeak},
	noContext:            {"gss_credproblem", true, denyAuthError, authCredProblem},
	spentContext:         {"gss_ctxproblem", true, denyAuthError, authCtxProblem},
	programUnavailable:   {"prog_unavail", false, acceptProgramUnavailable, authOK},
	programMismatch:      {"prog_mismatch", false, acceptProgramMismatch, authOK},
	procedureUnavailable: {"proc_unavail", false, acceptProcedureUnavailable, authOK},
	garbageArgs:          {"garbage_args", false, acceptGarbageArgs, authOK},
	systemError:          {"system_err", false, acceptSystemError, authOK},
}

// decodeHeader reads a call up to its arguments. It returns false for a message
// that is no call, to which the protocol has no answer.
func (c *Call) decodeHeader(message []byte) bool {
	c.Args, c.Paused, c.target, c.refusal = xdr.NewReader(message), nil, nil, refusal{}
	c.gss, c.Cred.Flavor, c.Cred.Principal, c.Cred.Protection = gssCall{}, AuthNone, nil, 0
	r := &c.Args
	c.XID = r.Uint32()
	kind, version := r.Uint32(), r.Uint32()
	if r.Failed() || kind != typeCall {
		return false
	}
	if version != protocolVersion {
		c.refusal = refusal{rpcMismatch, protocolVersion, protocolVersion}
		return true
	}
	c.Program, c.Version, c.Procedure = r.Uint32(), r.Uint32(), r.Uint32()
	if r.Failed() {
		return false
	}
	c.refusal.reason = c.Cred.decode(r)
	return true
}

// decode reads the credentials and their verifier.
func (c *Credentials) decode(r *xdr.Reader) reason {
	c.Flavor, c.UID, c.GID, c.groupCount = Flavor(r.Uint32()), 0, 0, 0
	body := xdr.NewReader(r.OpaqueUpTo(maxAuthBody))
	if r.Failed() {
		return badCredentials
	}
	switch c.Flavor {
	case AuthNone:
	case AuthSys:
		body.Uint32() // the stamp
		body.OpaqueUpTo(maxMachineName)
		c.UID, c.GID, c.groupCount = body.Uint32(), body.Uint32(), body.Enum(MaxGroups)
		for i := range c.groupCount {
			c.groups[i] = body.Uint32()
		}
		if body.Failed() {
			return badCredentials
		}
	default:
		return unknownFlavor
	}
	verifier := Flavor(r.Uint32())
	r.OpaqueUpTo(maxAuthBody)
	if r.Failed() || verifier != AuthNone {
		return badVerifier
	}
	return notRefused
}

// beginReply starts the reply over: with a refusal, or as a success that
// results will follow.
func (c *Call) beginReply() {
	w, how := &c.Results, &reasons[c.refusal.reason]
	w.Truncate(0)
	w.Uint32(c.XID)
	w.Uint32(typeReply)
	switch {
	case how.denied:
		w.Uint32(replyDenied)
	case c.gss.context != nil:
		w.Uint32(replyAccepted)
		c.gss.putVerifier(w)
	default:
		w.Uint32(replyAccepted)
		w.Uint32(uint32(AuthNone))
		w.Uint32(0)
	}
	w.Uint32(how.status)
	if c.refusal.reason == notRefused {
		w.Extend(c.gss.head())
	}
	if how.authStat != authOK {
		w.Uint32(how.authStat)
	}
	if c.refusal.reason == rpcMismatch || c.refusal.reason == programMismatch {
		w.Uint32(c.refusal.low)
		w.Uint32(c.refusal.high)
	}
}
