package nfs4client

import (
	"crypto/rand"
	"encoding/binary"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/jcmturner/gofork/encoding/asn1"
	"github.com/jcmturner/gokrb5/v8/asn1tools"
	"github.com/jcmturner/gokrb5/v8/crypto"
	"github.com/jcmturner/gokrb5/v8/iana/asnAppTag"
	"github.com/jcmturner/gokrb5/v8/iana/chksumtype"
	"github.com/jcmturner/gokrb5/v8/iana/etypeID"
	"github.com/jcmturner/gokrb5/v8/iana/keyusage"
	"github.com/jcmturner/gokrb5/v8/keytab"
	"github.com/jcmturner/gokrb5/v8/messages"
	"github.com/jcmturner/gokrb5/v8/types"
)

// The service of a Realm.
const (
	RealmName = "SHEAF.TEST"
	Service   = "nfs/nfs.sheaf.test"
)

// AES lists the encryption types that a server has to accept.
var AES = []int32{etypeID.AES128_CTS_HMAC_SHA1_96, etypeID.AES256_CTS_HMAC_SHA1_96, etypeID.AES128_CTS_HMAC_SHA256_128, etypeID.AES256_CTS_HMAC_SHA384_192}

const kerberosOID = "\x06\x09\x2a\x86\x48\x86\xf7\x12\x01\x02\x02"

// Realm stands in for a KDC, and makes any ticket that a test asks for.
type Realm struct {
	Keytab string // the path of the server's

	t    testing.TB
	keys map[serviceKey]types.EncryptionKey
}

type serviceKey struct {
	service string
	version int
	enctype int32
}

// NewRealm writes a keytab with version 1 of the keys.
func NewRealm(t testing.TB) *Realm {
	r := &Realm{Keytab: filepath.Join(t.TempDir(), "keytab"), t: t, keys: map[serviceKey]types.EncryptionKey{}}
	r.WriteKeytab(1)
	return r
}

func newKey(enctype int32) types.EncryptionKey {
	size := 16
	if enctype == etypeID.AES256_CTS_HMAC_SHA1_96 || enctype == etypeID.AES256_CTS_HMAC_SHA384_192 {
		size = 32
	}
	return types.EncryptionKey{KeyType: enctype, KeyValue: []byte(rand.Text() + rand.Text())[:size]}
}

func (r *Realm) key(which serviceKey) types.EncryptionKey {
	if _, known := r.keys[which]; !known {
		r.keys[which] = newKey(which.enctype)
	}
	return r.keys[which]
}

// WriteKeytab writes some versions of the keys of Service, and of host/nfs.sheaf.test, with AES and RC4.
func (r *Realm) WriteKeytab(versions ...int) {
	file := keytab.New()
	for _, service := range []string{Service, "host/nfs.sheaf.test"} {
		for _, version := range versions {
			for _, enctype := range append([]int32{etypeID.RC4_HMAC}, AES...) {
				// That adds an entry without the slow derivation of a key from a password.
				check(r.t, file.AddEntry(service, RealmName, "", time.Now(), uint8(version), etypeID.RC4_HMAC))
				file.Entries[len(file.Entries)-1].Key = r.key(serviceKey{service, version, enctype})
			}
		}
	}
	check(r.t, os.WriteFile(r.Keytab+".new", value(file.Marshal()).of(r.t), 0o600))
	check(r.t, os.Rename(r.Keytab+".new", r.Keytab))
}

// Ticket is what a client presents to make a context. A test may change it first.
type Ticket struct {
	Service string
	Version int   // of the service's key
	Enctype int32 // likewise
	messages.EncTicketPart
	Proof  types.Authenticator
	Mutual bool // asks the server for a reply, with a subkey

	realm *Realm
}

// Ticket returns one that is valid for an hour. A principal without a realm is of this one.
func (r *Realm) Ticket(principal string, enctype int32) *Ticket {
	name, realm, foreign := strings.Cut(principal, "@")
	if !foreign {
		realm = RealmName
	}
	client, now := types.NewPrincipalName(1, name), time.Now().UTC()
	t := &Ticket{Service: Service, Version: 1, Enctype: enctype, Mutual: true, realm: r, Proof: value(types.NewAuthenticator(realm, client)).of(r.t)}
	t.EncTicketPart = messages.EncTicketPart{Flags: types.NewKrbFlags(), Key: newKey(enctype), CRealm: realm, CName: client, AuthTime: now, EndTime: now.Add(time.Hour)}
	t.Proof.SubKey = newKey(enctype)
	t.Proof.Cksum = types.Checksum{CksumType: chksumtype.GSSAPI, Checksum: append([]byte{16}, make([]byte, 23)...)}
	return t
}

// Token returns the client's first token (RFC 4121, 4.1).
func (t *Ticket) Token() []byte {
	tb, key := t.realm.t, t.realm.key(serviceKey{t.Service, t.Version, t.Enctype})
	if t.Mutual {
		binary.LittleEndian.PutUint32(t.Proof.Cksum.Checksum[20:], 2)
	}
	secret := asn1tools.AddASNAppTag(value(asn1.Marshal(t.EncTicketPart)).of(tb), asnAppTag.EncTicketPart)
	ticket := messages.Ticket{
		TktVNO: 5, Realm: RealmName, SName: types.NewPrincipalName(3, t.Service),
		EncPart: value(crypto.GetEncryptedData(secret, key, keyusage.KDC_REP_TICKET, t.Version)).of(tb),
	}
	request := value(messages.NewAPReq(ticket, t.Key, t.Proof)).of(tb)
	return asn1tools.AddASNAppTag(append([]byte(kerberosOID+"\x01\x00"), value(request.Marshal()).of(tb)...), 0)
}

// keyAfter returns the key of the context, given the server's token.
func (t *Ticket) keyAfter(token []byte) types.EncryptionKey {
	tb := t.realm.t
	if !t.Mutual {
		return t.Proof.SubKey
	}
	var frame asn1.RawValue
	var reply messages.APRep
	var secret messages.EncAPRepPart
	value(asn1.Unmarshal(token, &frame)).of(tb)
	check(tb, reply.Unmarshal([]byte(strings.TrimPrefix(string(frame.Bytes), kerberosOID+"\x02\x00"))))
	check(tb, secret.Unmarshal(value(crypto.DecryptEncPart(reply.EncPart, t.Key, keyusage.AP_REP_ENCPART)).of(tb)))
	if secret.CTime.Unix() != t.Proof.CTime.Unix() || secret.Cusec != t.Proof.Cusec {
		tb.Fatal("the server's token is not for this authenticator")
	}
	return secret.Subkey
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// fallible is a value that fails the test if it came with an error.
type fallible[T any] struct {
	value T
	err   error
}

func value[T any](v T, err error) fallible[T] { return fallible[T]{v, err} }

func (f fallible[T]) of(t testing.TB) T {
	t.Helper()
	check(t, f.err)
	return f.value
}
