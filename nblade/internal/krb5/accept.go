package krb5

import (
	"bytes"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"
	"unicode/utf8"

	"github.com/jcmturner/gofork/encoding/asn1"
	"github.com/jcmturner/gokrb5/v8/asn1tools"
	"github.com/jcmturner/gokrb5/v8/crypto"
	"github.com/jcmturner/gokrb5/v8/iana"
	"github.com/jcmturner/gokrb5/v8/iana/adtype"
	"github.com/jcmturner/gokrb5/v8/iana/asnAppTag"
	"github.com/jcmturner/gokrb5/v8/iana/chksumtype"
	"github.com/jcmturner/gokrb5/v8/iana/flags"
	"github.com/jcmturner/gokrb5/v8/iana/keyusage"
	"github.com/jcmturner/gokrb5/v8/iana/msgtype"
	"github.com/jcmturner/gokrb5/v8/messages"
	"github.com/jcmturner/gokrb5/v8/types"
)

const (
	// MaxToken bounds a client's first token. Active Directory puts a user's groups in it, in up to 48,000 bytes.
	MaxToken = 64 << 10
	// MaxPrincipal bounds a client's name.
	MaxPrincipal = 255
	// MaxSkew is how far a client's clock, or the KDC's, may be from ours.
	MaxSkew = 5 * time.Minute

	// The checksum of an authenticator has the flags of GSS-API at this offset (RFC 4121, 4.1.1).
	atContextFlags = 20
	mutualFlag     = 2
)

// The kinds of refusal. Each error of Accept is one of them.
var (
	ErrMalformed = errors.New("the token is malformed")
	ErrEnctype   = errors.New("only AES keys are accepted")
	ErrNoKey     = errors.New("the keytab lacks the key")
	ErrTime      = errors.New("the time does not fit")
	ErrTicket    = errors.New("the ticket is not valid")
)

// mechanism is the encoded object identifier of Kerberos, 1.2.840.113554.1.2.2.
const mechanism = "\x06\x09\x2a\x86\x48\x86\xf7\x12\x01\x02\x02"

// What the tokens that make a context begin with (RFC 4121, 4.1).
const (
	requestPrefix = mechanism + "\x01\x00"
	replyPrefix   = mechanism + "\x02\x00"
)

// Accept makes a context from a client's first token. It returns the token to send back,
// which is empty unless the client has asked the server to prove itself.
func (k *Keytab) Accept(token []byte, from netip.Addr, now time.Time) (c *Context, reply []byte, err error) {
	defer func() {
		if recover() != nil { // the library indexes by lengths that the token gives
			c, reply, err = nil, nil, ErrMalformed
		}
	}()
	request, err := parseRequest(token)
	if err != nil {
		return nil, nil, err
	}
	c = new(Context)
	if c.Key, err = k.decrypt(&request.Ticket); err != nil {
		return nil, nil, err
	}
	ticket := &request.Ticket.DecryptedEncPart
	c.Client, c.Expires = principalName(ticket.CName.NameString, ticket.CRealm), ticket.EndTime.Add(MaxSkew)
	if err = checkTicket(ticket, from, now); err == nil {
		reply, err = c.authenticate(request, now)
	}
	if err != nil {
		return nil, nil, fmt.Errorf("%.*q: %w", MaxPrincipal, c.Client, err)
	}
	return c, reply, nil
}

func parseRequest(token []byte) (*messages.APReq, error) {
	var frame asn1.RawValue
	if _, err := asn1.Unmarshal(token, &frame); len(token) > MaxToken || err != nil || frame.Class != asn1.ClassApplication || frame.Tag != 0 {
		return nil, ErrMalformed
	}
	body, found := bytes.CutPrefix(frame.Bytes, []byte(requestPrefix))
	request := new(messages.APReq)
	if !found || request.Unmarshal(body) != nil || request.PVNO != iana.PVNO {
		return nil, fmt.Errorf("%w, or is not of Kerberos 5", ErrMalformed)
	}
	return request, nil
}

// decrypt replaces the ticket's DecryptedEncPart, which the library would also take from the wire.
func (k *Keytab) decrypt(t *messages.Ticket) (Key, error) {
	name, version, kind := principalName(t.SName.NameString, t.Realm), uint32(t.EncPart.KVNO), t.EncPart.EType
	if enctypes[kind] == nil {
		return Key{}, fmt.Errorf("%w: the ticket for %.255q has %s", ErrEnctype, name, enctypeName(kind))
	}
	err := fmt.Errorf("%w: version %d of %.255q, with %s", ErrNoKey, version, name, enctypeName(kind))
	for _, e := range k.current() {
		if e.Unused == "" && e.Principal == name && e.secret.KeyType == kind && (version == 0 || version == e.Version) {
			if t.Decrypt(e.secret) == nil {
				return e.Key, nil
			}
			err = fmt.Errorf("%w: version %d of %q does not decrypt it", ErrTicket, e.Version, name)
		}
	}
	return Key{}, err
}

// checkTicket follows RFC 4120, 3.2.3.
func checkTicket(t *messages.EncTicketPart, from netip.Addr, now time.Time) error {
	name, start := principalName(t.CName.NameString, t.CRealm), t.StartTime
	if start.IsZero() {
		start = t.AuthTime
	}
	isFrom := func(a types.HostAddress) bool { return bytes.Equal(a.Address, from.AsSlice()) }
	switch {
	case len(name) > MaxPrincipal || !utf8.ValidString(name) || t.CRealm == "" || len(t.CName.NameString) == 0:
		return fmt.Errorf("%w: a principal is UTF-8 of at most %d bytes, with a name and a realm", ErrTicket, MaxPrincipal)
	case t.Flags.At(flags.Invalid) == 1:
		return fmt.Errorf("%w: it is postdated, and has not been validated", ErrTicket)
	case len(t.Transited.Contents) > 0 && t.Flags.At(flags.TransitedPolicyChecked) == 0:
		return fmt.Errorf("%w: the KDC has not checked the realms that it came through", ErrTicket)
	case len(t.CAddr) > 0 && !slices.ContainsFunc(t.CAddr, isFrom):
		return fmt.Errorf("%w: it is for other addresses", ErrTicket)
	case slices.ContainsFunc(t.AuthorizationData, isRestriction):
		return fmt.Errorf("%w: it has authorization data that may not be ignored", ErrTicket)
	case start.Sub(now) > MaxSkew:
		return fmt.Errorf("%w: the ticket starts at %s", ErrTime, start.Format(time.RFC3339))
	case now.Sub(t.EndTime) >= MaxSkew:
		return fmt.Errorf("%w: the ticket expired at %s", ErrTime, t.EndTime.Format(time.RFC3339))
	}
	return checkKey("session key", t.Key)
}

// isRestriction reports whether a server has to understand an element or refuse it (RFC 4120, 5.2.6). We interpret none.
func isRestriction(e types.AuthorizationDataEntry) bool {
	return e.ADType != adtype.ADIfRelevant && e.ADType != adtype.ADKDCIssued && e.ADType != adtype.ADMandatoryForKDC
}

func checkKey(what string, key types.EncryptionKey) error {
	if e := enctypes[key.KeyType]; e == nil || len(key.KeyValue) != e.keySize {
		return fmt.Errorf("%w: the %s has %s and %d bytes", ErrEnctype, what, enctypeName(key.KeyType), len(key.KeyValue))
	}
	return nil
}

// authenticate checks the authenticator, settles the context's key, and returns the reply.
func (c *Context) authenticate(request *messages.APReq, now time.Time) ([]byte, error) {
	key, proof := request.Ticket.DecryptedEncPart.Key, &request.Authenticator
	if request.DecryptAuthenticator(key) != nil || principalName(proof.CName.NameString, proof.CRealm) != c.Client {
		return nil, fmt.Errorf("%w: the authenticator does not belong to it", ErrTicket)
	}
	if skew := proof.CTime.Sub(now).Abs(); skew > MaxSkew {
		return nil, fmt.Errorf("%w: the client's clock is %s from ours, and may be %s", ErrTime, skew.Round(time.Second), MaxSkew)
	}
	if proof.Cksum.CksumType != chksumtype.GSSAPI || len(proof.Cksum.Checksum) < atContextFlags+4 {
		return nil, fmt.Errorf("%w: its authenticator is not one of GSS-API", ErrMalformed)
	}
	if slices.ContainsFunc(proof.AuthorizationData, isRestriction) {
		return nil, fmt.Errorf("%w: its authenticator has authorization data that may not be ignored", ErrTicket)
	}
	c.Proof = sha256.Sum256(request.EncryptedAuthenticator.Cipher)
	own := key
	if proof.SubKey.KeyType != 0 {
		own = proof.SubKey
	}
	if err := checkKey("subkey", own); err != nil {
		return nil, err
	}
	asked := binary.LittleEndian.Uint32(proof.Cksum.Checksum[atContextFlags:])
	if asked&mutualFlag == 0 && request.APOptions.At(flags.APOptionMutualRequired) == 0 {
		c.sequence.Store(uint64(uint32(proof.SeqNumber)))
		return nil, c.derive(own)
	}
	own.KeyValue, c.subkey = make([]byte, len(own.KeyValue)), acceptorSubkey
	_, _ = rand.Read(own.KeyValue) // it never fails
	if err := c.derive(own); err != nil {
		return nil, err
	}
	c.sequence.Store(1) // zero would be left out of the reply
	return replyToken(messages.EncAPRepPart{CTime: proof.CTime, Cusec: proof.Cusec, Subkey: own, SequenceNumber: 1}, key)
}

// replyToken makes a KRB_AP_REP (RFC 4120, 5.5.2), which the library only reads.
func replyToken(secret messages.EncAPRepPart, sessionKey types.EncryptionKey) ([]byte, error) {
	plain, err := asn1.Marshal(secret)
	if err != nil {
		return nil, err
	}
	reply := messages.APRep{PVNO: iana.PVNO, MsgType: msgtype.KRB_AP_REP}
	reply.EncPart, err = crypto.GetEncryptedData(asn1tools.AddASNAppTag(plain, asnAppTag.EncAPRepPart), sessionKey, keyusage.AP_REP_ENCPART, 0)
	if err != nil {
		return nil, err
	}
	body, err := asn1.Marshal(reply)
	return asn1tools.AddASNAppTag(append([]byte(replyPrefix), asn1tools.AddASNAppTag(body, asnAppTag.APREP)...), 0), err
}
