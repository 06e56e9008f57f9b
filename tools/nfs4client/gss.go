package nfs4client

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/buildbarn/go-xdr/pkg/protocols/rpcv2"
	"github.com/jcmturner/gokrb5/v8/crypto"
	"github.com/jcmturner/gokrb5/v8/gssapi"
	"github.com/jcmturner/gokrb5/v8/iana/keyusage"
	"github.com/jcmturner/gokrb5/v8/types"
)

// RPCSEC_GSS (RFC 2203) with gokrb5's ciphers and checksums, which the server does not use for calls.

// Protection is a service of RPCSEC_GSS.
type Protection uint32

// The services.
const (
	Krb5 Protection = 1 + iota
	Krb5i
	Krb5p
)

// The values of rpc_gss_proc_t.
const (
	GSSData    = 0
	GSSInit    = 1
	GSSDestroy = 3
)

const (
	rpcsecGSS = 6
	// callHead is the bytes of a call before its credentials.
	callHead = 24
)

// Context is one of RPCSEC_GSS.
type Context struct {
	Handle []byte
	Window uint32
	Last   atomic.Uint32 // sequence number
	// Rotation and Filler are the RRC and EC of the tokens that it wraps.
	Rotation, Filler uint16

	t     testing.TB
	key   types.EncryptionKey
	flags byte
}

// GSSError is a major status of GSS-API, with which the server has refused a token.
type GSSError uint32

func (e GSSError) Error() string { return fmt.Sprintf("GSS-API status %#x", uint32(e)) }

// Present sends a ticket's token, and returns the context that the server makes of it.
func (c *Client) Present(ticket *Ticket, token []byte) (*Context, error) {
	c.T.Helper()
	plain := *c
	plain.GSS, plain.Cred = nil, rpcv2.OpaqueAuth{Flavor: rpcsecGSS, Body: XDR(1, GSSInit, 0, 0, "")}
	record, err := plain.Start(plain.RawCall(0, XDR(token))).Record(Patience)
	if err != nil {
		return nil, err
	}
	d, verifier, err := openReply(record)
	if err != nil {
		return nil, err
	}
	g := &Context{t: c.T, Handle: d.opaque()}
	major, _ := d.word(), d.word()
	if g.Window = d.word(); major != 0 {
		return nil, GSSError(major)
	}
	if g.key = ticket.keyAfter(d.opaque()); ticket.Mutual {
		g.flags = gssapi.MICTokenFlagAcceptorSubkey
	}
	return g, errors.Join(d.err, g.verify(verifier, XDR(g.Window)))
}

// With returns the same client and connection under a new context.
func (c *Client) With(ticket *Ticket, protection Protection) *Client {
	c.T.Helper()
	other := *c
	other.GSS, other.Protection = value(c.Present(ticket, ticket.Token())).of(c.T), protection
	return &other
}

// Protected returns the same client, connection and context with another service.
func (c *Client) Protected(protection Protection) *Client {
	other := *c
	other.Protection = protection
	return &other
}

func (g *Context) mic(message []byte) []byte {
	token := gssapi.MICToken{Flags: g.flags, Payload: message}
	check(g.t, token.SetChecksum(g.key, keyusage.GSSAPI_INITIATOR_SIGN))
	return value(token.Marshal()).of(g.t)
}

func (g *Context) verify(mic, message []byte) error {
	token := gssapi.MICToken{Payload: message}
	if err := token.Unmarshal(mic, true); err != nil {
		return err
	}
	_, err := token.Verify(g.key, keyusage.GSSAPI_ACCEPTOR_SIGN)
	return err
}

// Seal puts a call of any program under the context, in place of its own credentials.
func (g *Context) Seal(call Call, procedure, sequence uint32, protection Protection) Call {
	var header rpcv2.RpcMsg
	args := call[value(header.ReadFrom(bytes.NewReader(call))).of(g.t):]
	signed := append(slices.Clip(call[:callHead]), XDR(rpcsecGSS, XDR(1, procedure, sequence, uint32(protection), g.Handle))...)
	switch body := append(XDR(sequence), args...); protection {
	case Krb5i:
		args = XDR(body, g.mic(body))
	case Krb5p:
		args = XDR(g.wrap(body))
	default:
	}
	return slices.Concat(signed, XDR(rpcsecGSS, g.mic(signed)), args)
}

func (g *Context) wrap(message []byte) []byte {
	header := append([]byte{5, 4, g.flags | gssapi.MICTokenFlagSealed, 0xff}, make([]byte, 12)...)
	binary.BigEndian.PutUint16(header[4:], g.Filler)
	plain := slices.Concat(message, make([]byte, g.Filler), header)
	body := value(crypto.GetEncryptedData(plain, g.key, keyusage.GSSAPI_INITIATOR_SEAL, 0)).of(g.t).Cipher
	binary.BigEndian.PutUint16(header[6:], g.Rotation)
	cut := len(body) - int(g.Rotation)%len(body)
	return slices.Concat(header, body[cut:], body[:cut])
}

// unseal checks a reply, and returns it as it would be without RPCSEC_GSS.
func (g *Context) unseal(record []byte, sequence uint32, protection Protection) ([]byte, error) {
	d, verifier, err := openReply(record)
	if verifier != nil {
		err = errors.Join(g.verify(verifier, XDR(sequence)), err)
	} else if err == nil {
		err = errors.New("the reply has no verifier")
	}
	if err != nil {
		return nil, err
	}
	var body []byte
	switch protection {
	case Krb5i:
		body = d.opaque()
		err = g.verify(d.opaque(), body)
	case Krb5p:
		token := d.opaque()
		body, err = crypto.DecryptMessage(token[16:], g.key, keyusage.GSSAPI_ACCEPTOR_SEAL)
		if inner, repeated := bytes.CutSuffix(body, token[:16]); repeated {
			body = inner
		} else {
			err = errors.Join(err, errors.New("the token's header is not repeated in it"))
		}
	default:
		body = append(XDR(sequence), record[len(record)-d.Len():]...)
		d.Reset(nil)
	}
	results, belongs := bytes.CutPrefix(body, XDR(sequence))
	if err = errors.Join(err, d.err); err == nil && (!belongs || d.Len() > 0) {
		err = errors.New("the reply's body is not for this call, or has bytes after it")
	}
	return slices.Concat(record[:4], XDR(1, 0, 0, 0, 0), results), err
}
