package rpc

import (
	"encoding/binary"
	"errors"

	"github.com/sheafnas/sheaf/nblade/internal/krb5"
	"github.com/sheafnas/sheaf/nblade/internal/xdr"
)

// RPCSEC_GSS (RFC 2203). A call is checked, counted in its context's window and unwrapped
// in place when it is admitted, which happens once however often its procedure starts.
// Procedures see only plaintext, and their results are wrapped in place when they are final.

// AuthGSS is the flavor of RPCSEC_GSS, which is accepted only with a GSS.
const AuthGSS Flavor = 6

// Protection is how much of a call and its reply RPCSEC_GSS protects: its service.
type Protection uint8

// The services.
const (
	Authentication Protection = 1 + iota // krb5: only the header is signed
	Integrity                            // krb5i
	Privacy                              // krb5p
)

// The values of rpc_gss_proc_t.
const (
	gssData = iota
	gssInit
	gssContinueInit
	gssDestroy
)

const (
	gssVersion  = 1
	maxSequence = 1 << 31

	authCredProblem = 13
	authCtxProblem  = 14
)

// gssCall is what RPCSEC_GSS keeps of a call, for its reply.
type gssCall struct {
	context    *gssContext // nil until the header's checksum has been verified
	sequence   uint32
	protection Protection
}

// gssHeader is an rpc_gss_cred_t and its verifier.
type gssHeader struct {
	procedure, sequence uint32
	protection          Protection
	handle              []byte
	signed              []byte // the call, up to the verifier
	verifierFlavor      Flavor
	verifier            []byte
}

func readGSSHeader(message []byte) (h gssHeader, args xdr.Reader, refused reason) {
	const beforeCredentials = 7 * 4
	args = xdr.NewReader(message)
	args.Fixed(beforeCredentials)
	body := xdr.NewReader(args.OpaqueUpTo(maxAuthBody))
	version := body.Uint32()
	h.procedure, h.sequence = body.Enum(gssDestroy), body.Uint32()
	service := body.Uint32() // which means nothing while a context is made
	h.handle, h.signed = body.Opaque(), message[:len(message)-len(args.Rest())]
	h.verifierFlavor, h.verifier = Flavor(args.Uint32()), args.OpaqueUpTo(maxAuthBody)
	switch creates := h.procedure == gssInit || h.procedure == gssContinueInit; {
	case creates && version != gssVersion:
		refused = unknownFlavor // RFC 2203, 5.2.3.2
	case body.Failed() || version != gssVersion || !creates && (service == 0 || service > uint32(Privacy)):
		refused = badCredentials
	case args.Failed() || creates && h.verifierFlavor != AuthNone || !creates && h.verifierFlavor != AuthGSS:
		refused = badVerifier
	}
	h.protection = Protection(service)
	return h, args, refused
}

// admitGSS takes over from decodeHeader. It leaves the call with a target or a refusal.
func (s *Service) admitGSS(call *Call, message []byte) {
	g := s.gss
	h, args, refused := readGSSHeader(message)
	if refused == notRefused && h.procedure != gssData && call.Procedure != 0 {
		refused = badCredentials
	}
	if call.Args, call.refusal.reason = args, refused; refused != notRefused {
		return
	}
	if h.procedure == gssInit || h.procedure == gssContinueInit {
		if call.target, call.refusal = s.find(call); call.target != nil {
			call.target = &g.create
		}
		return
	}
	context, refused := g.verify(&h)
	if call.refusal.reason = refused; refused != notRefused {
		return
	}
	if !context.window.admit(h.sequence) {
		// It gets no answer (RFC 2203, 5.3.3.1), and a client of NFSv4 repeats a call only on a new connection.
		call.target = &g.discard
		return
	}
	call.gss = gssCall{context, h.sequence, h.protection}
	call.Cred.Principal, call.Cred.Protection = context.principal, h.protection
	switch {
	case h.procedure == gssDestroy: // its arguments are void, and Linux does not wrap them
		g.destroy(context)
	case !call.unwrap():
		g.metrics.damaged.Inc()
		call.refusal.reason = garbageArgs
		return
	}
	g.metrics.calls[h.protection].Inc()
	call.target, call.refusal = s.find(call)
}

// unwrap leaves the plaintext in Args, if it is intact and belongs to the header (RFC 2203, 5.3.2).
func (c *Call) unwrap() (intact bool) {
	if c.gss.protection == Authentication {
		return true
	}
	body := c.Args.Opaque()
	if c.gss.protection == Integrity {
		intact = c.gss.context.VerifyMIC(c.Args.Opaque(), body)
	} else {
		body, intact = c.gss.context.Unwrap(body)
	}
	c.Args = xdr.NewReader(body)
	return intact && c.Args.Uint32() == c.gss.sequence && !c.Args.Failed()
}

// head returns the bytes between the accept status and the results.
func (g *gssCall) head() int {
	switch g.protection {
	case Integrity:
		return 4 + 4
	case Privacy:
		return 4 + krb5.WrapHead + 4
	default:
		return 0
	}
}

// tail returns the bytes after the results.
func (g *gssCall) tail() int {
	switch g.protection {
	case Integrity:
		return 4 + g.context.MICSize()
	case Privacy:
		return g.context.WrapTail()
	default:
		return 0
	}
}

// overhead returns how much longer the reply is than one without RPCSEC_GSS.
func (g *gssCall) overhead() int {
	if g.context == nil {
		return 0
	}
	return g.context.MICSize() + g.head() + g.tail()
}

// putVerifier writes the checksum of a number, as the verifier of a reply.
func (g *gssCall) putVerifier(w *xdr.Writer) {
	w.Uint32(uint32(AuthGSS))
	if token := w.OpaqueInPlace(g.context.MICSize()); token != nil {
		// The status that follows lends its place, so that the number need not be on the heap.
		number := binary.BigEndian.AppendUint32(w.Spare()[:0], g.sequence)
		g.context.PutMIC(token, number)
	}
}

// wrapResults ends a reply whose Results lie at the start of buf, and have left room for the tail.
func (c *Call) wrapResults(buf []byte) {
	g, end := &c.gss, c.Results.Len()
	if g.protection <= Authentication {
		return
	}
	start := replyHeaderSize + g.context.MICSize() + 4
	c.Results = xdr.NewWriter(buf)
	c.Results.Extend(end)
	c.Results.SetUint32(start+g.head()-8, g.sequence)
	if g.protection == Integrity {
		c.Results.SetUint32(start-4, uint32(end-start))
		g.context.PutMIC(c.Results.OpaqueInPlace(g.context.MICSize()), buf[start:end])
		return
	}
	c.Results.Extend(g.tail())
	c.Results.SetUint32(start-4, uint32(c.Results.Len()-start))
	g.context.Wrap(c.Results.Bytes()[start:])
}

// The major statuses of GSS-API (RFC 2203, appendix A).
const (
	gssComplete           = 0
	gssNoCredentials      = 7 << 16
	gssDefectiveToken     = 9 << 16
	gssDefectiveTicket    = 10 << 16
	gssCredentialsExpired = 11 << 16
	gssFailure            = 13 << 16
)

// creationResults bounds an rpc_gss_init_res and its verifier.
const creationResults = 1024

// serveCreation implements RPCSEC_GSS_INIT (RFC 2203, 5.2). Kerberos needs no second round.
func (g *GSS) serveCreation(call *Call) error {
	token := call.Args.OpaqueUpTo(krb5.MaxToken)
	switch {
	case call.Args.Failed():
		return ErrGarbageArgs
	case call.NoWait:
		return ErrWouldBlock // for the keytab
	}
	context, err := g.accept(token, call.Client)
	w := &call.Results
	if err != nil {
		g.log.Warn("refused a Kerberos ticket", "client", call.Client, "reason", err)
		major := uint32(gssFailure)
		for _, kind := range g.metrics.refusals {
			if errors.Is(err, kind.err) {
				major = kind.major
				kind.Inc()
			}
		}
		for _, word := range [...]uint32{0, major, 0, 0, 0} { // no handle, minor status, window or token
			w.Uint32(word)
		}
		return nil
	}
	call.gss = gssCall{context: context, sequence: windowSize}
	call.beginReply()
	w.Opaque(context.handle[:])
	w.Uint32(gssComplete)
	w.Uint32(0)
	w.Uint32(windowSize)
	w.Opaque(context.reply)
	return nil
}
