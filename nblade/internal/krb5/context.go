package krb5

import (
	"bytes"
	"crypto/aes"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"slices"
	"sync/atomic"
	"time"

	"github.com/jcmturner/gokrb5/v8/crypto"
	"github.com/jcmturner/gokrb5/v8/crypto/common"
	"github.com/jcmturner/gokrb5/v8/iana/keyusage"
	"github.com/jcmturner/gokrb5/v8/types"
)

// The header of a token (RFC 4121, 4.2.6).
const (
	headerSize = 16
	micToken   = 0x0404
	wrapToken  = 0x0504
	filler     = 0xff

	sentByAcceptor = 1 << 0
	sealed         = 1 << 1
	acceptorSubkey = 1 << 2

	atFlags, atFiller, atExtra, atRotation, atSequence = 2, 3, 4, 6, 8
)

// WrapHead is what Wrap puts before a message.
const WrapHead = headerSize + blockSize

// Context is what a client and the server share after Accept. It is safe for concurrent use.
// It does not order tokens or notice repeated ones, which RPCSEC_GSS does itself.
type Context struct {
	Client  string // the principal, as name/instance@REALM
	Key     Key    // of the keytab, which the ticket was for
	Enctype string // of the context's own key
	Expires time.Time
	// Proof is a digest of the authenticator. Without its key, anything else in a token can be altered.
	Proof [sha256.Size]byte

	subkey       byte // acceptorSubkey or zero
	sequence     atomic.Uint64
	sign, verify *summer
	wrap, unwrap sealer
}

// derive makes the context's keys from one that checkKey has passed.
func (c *Context) derive(key types.EncryptionKey) error {
	e := enctypes[key.KeyType]
	deriver, err := crypto.GetEtype(key.KeyType)
	derived := func(label []byte) (out []byte) {
		if err == nil {
			out, err = deriver.DeriveKey(key.KeyValue, label)
		}
		return out
	}
	sealerFor := func(usage uint32) sealer {
		s := sealer{sums: newSummer(e, derived(common.GetUsageKi(usage))), sumsCiphertext: e.sumsCiphertext}
		if secret := derived(common.GetUsageKe(usage)); err == nil {
			s.block, err = aes.NewCipher(secret)
		}
		return s
	}
	c.Enctype = e.name
	c.sign = newSummer(e, derived(common.GetUsageKc(keyusage.GSSAPI_ACCEPTOR_SIGN)))
	c.verify = newSummer(e, derived(common.GetUsageKc(keyusage.GSSAPI_INITIATOR_SIGN)))
	c.wrap, c.unwrap = sealerFor(keyusage.GSSAPI_ACCEPTOR_SEAL), sealerFor(keyusage.GSSAPI_INITIATOR_SEAL)
	return err
}

// MICSize is the length of the context's MIC tokens, a multiple of four.
func (c *Context) MICSize() int { return headerSize + c.sign.size }

// WrapTail is what Wrap puts after a message, a multiple of four.
func (c *Context) WrapTail() int { return headerSize + c.sign.size }

func (c *Context) putHeader(token []byte, kind uint16, flags byte, counts uint32) {
	binary.BigEndian.PutUint16(token, kind)
	token[atFlags], token[atFiller] = flags|sentByAcceptor|c.subkey, filler
	binary.BigEndian.PutUint32(token[atExtra:], counts)
	binary.BigEndian.PutUint64(token[atSequence:], c.sequence.Add(1)-1)
}

func isFromInitiator(token []byte, kind uint16, flags byte) bool {
	return len(token) >= headerSize && binary.BigEndian.Uint16(token) == kind &&
		token[atFlags]&(sentByAcceptor|sealed) == flags && token[atFiller] == filler
}

// PutMIC fills a token of MICSize bytes with the checksum of a message.
func (c *Context) PutMIC(token, message []byte) {
	c.putHeader(token, micToken, 0, 1<<32-1)
	c.sign.put(token[headerSize:], message, token[:headerSize])
}

// VerifyMIC reports whether the client has made the token for the message.
func (c *Context) VerifyMIC(token, message []byte) bool {
	return isFromInitiator(token, micToken, 0) && c.verify.matches(token[headerSize:], message, token[:headerSize])
}

// Wrap encrypts a message that lies in token, between WrapHead and WrapTail spare bytes.
func (c *Context) Wrap(token []byte) {
	c.putHeader(token, wrapToken, sealed, 0)
	_, _ = rand.Read(token[headerSize:WrapHead]) // it never fails
	copy(token[len(token)-c.WrapTail():], token[:headerSize])
	c.wrap.seal(token[headerSize:])
}

// Unwrap decrypts a token of the client in place, and returns its message if it is intact.
func (c *Context) Unwrap(token []byte) ([]byte, bool) {
	if !isFromInitiator(token, wrapToken, sealed) || len(token) == headerSize {
		return nil, false
	}
	header, body := token[:headerSize], token[headerSize:]
	if by := int(binary.BigEndian.Uint16(header[atRotation:])) % len(body); by != 0 { // as Windows does
		slices.Reverse(body[:by])
		slices.Reverse(body[by:])
		slices.Reverse(body)
	}
	text, intact := c.unwrap.open(body)
	length := len(text) - headerSize - int(binary.BigEndian.Uint16(header[atExtra:]))
	if !intact || length < 0 {
		return nil, false
	}
	// The header was encrypted before the token was rotated.
	inner := text[len(text)-headerSize:]
	if !bytes.Equal(inner[:atRotation], header[:atRotation]) || !bytes.Equal(inner[atSequence:], header[atSequence:]) {
		return nil, false
	}
	return text[:length:length], true
}
