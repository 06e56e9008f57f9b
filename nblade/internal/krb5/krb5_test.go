package krb5

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/jcmturner/gofork/encoding/asn1"
	"github.com/jcmturner/gokrb5/v8/asn1tools"
	"github.com/jcmturner/gokrb5/v8/crypto"
	"github.com/jcmturner/gokrb5/v8/iana/asnAppTag"
	"github.com/jcmturner/gokrb5/v8/iana/chksumtype"
	"github.com/jcmturner/gokrb5/v8/iana/etypeID"
	"github.com/jcmturner/gokrb5/v8/iana/keyusage"
	"github.com/jcmturner/gokrb5/v8/iana/msgtype"
	"github.com/jcmturner/gokrb5/v8/keytab"
	"github.com/jcmturner/gokrb5/v8/messages"
	"github.com/jcmturner/gokrb5/v8/types"
)

// The keys are fixed, so that the seeds of fuzzing are good in every process.
const secretText = "0123456789abcdefFEDCBA9876543210"

var (
	testKey = types.EncryptionKey{KeyType: etypeID.AES256_CTS_HMAC_SHA1_96, KeyValue: []byte(secretText)}
	noon    = time.Date(2026, 1, 1, 12, 0, 0, 0, time.UTC)
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func keytabOf(principal string, key types.EncryptionKey) []byte {
	file := keytab.New()
	must(0, file.AddEntry(principal, "R", "", noon, 1, etypeID.RC4_HMAC))
	file.Entries[0].Key = key
	return must(file.Marshal())
}

// Ciphertext stealing has a case for each length of the last block. The library is the other side.
func TestWrappingAgreesWithTheLibraryAtEveryLength(t *testing.T) {
	for id, e := range enctypes {
		key, c := types.EncryptionKey{KeyType: id, KeyValue: []byte(secretText)[:e.keySize]}, new(Context)
		must(0, c.derive(key))
		for size := range 2*blockSize + 2 {
			message := []byte(strings.Repeat(secretText, 2))[:size]
			token := slices.Concat(make([]byte, WrapHead), message, make([]byte, c.WrapTail()))
			c.Wrap(token)
			got, err := crypto.DecryptMessage(token[headerSize:], key, keyusage.GSSAPI_ACCEPTOR_SEAL)
			if err != nil || !bytes.Equal(got, slices.Concat(message, token[:headerSize])) {
				t.Errorf("%s: we wrapped %d bytes, and the library read %x: %v", e.name, size, got, err)
			}
			if _, intact := c.Unwrap(token); intact {
				t.Errorf("%s: our own token passed for the client's", e.name)
			}
			if got, intact := c.Unwrap(clientsWrap(key, message, 0)); !intact || !bytes.Equal(got, message) {
				t.Errorf("%s: the library wrapped %d bytes, and we read %x", e.name, size, got)
			}
		}
	}
}

func clientsWrap(key types.EncryptionKey, message []byte, extra uint16) []byte {
	header := append([]byte{5, 4, sealed, filler}, make([]byte, 12)...)
	binary.BigEndian.PutUint16(header[atExtra:], extra)
	return append(header, must(crypto.GetEncryptedData(slices.Concat(message, header), key, keyusage.GSSAPI_INITIATOR_SEAL, 0)).Cipher...)
}

func TestABadKeytabIsExplainedWithoutItsKeys(t *testing.T) {
	good := keytabOf("nfs/a", testKey)
	for _, test := range []struct {
		data []byte
		want string
	}{
		{nil, "not a keytab"},
		{[]byte("[libdefaults]\n"), "not a keytab"},
		{good[:len(good)-2], "cut short"},
		{[]byte{5, 2}, "none of its 0 keys"},
		{keytabOf("host/a", testKey), "none of its 1 keys is an AES key of a principal nfs/HOST"},
		{keytabOf("nfs/a", types.EncryptionKey{KeyType: etypeID.RC4_HMAC, KeyValue: []byte(secretText)[:16]}), "none of its 1 keys"},
		{make([]byte, maxKeytabBytes+1), "larger than 1 MiB"},
	} {
		path := filepath.Join(t.TempDir(), "keytab")
		must(0, os.WriteFile(path, test.data, 0o600))
		if _, err := OpenKeytab(path); err == nil || !strings.Contains(err.Error(), test.want) || strings.Contains(err.Error(), secretText[:16]) {
			t.Errorf("got %v, want %q", err, test.want)
		}
	}
}

func TestASlowReadDoesNotBringOldKeysBack(t *testing.T) {
	path := filepath.Join(t.TempDir(), "keytab")
	write := func(principal string) {
		must(0, os.WriteFile(path+".new", keytabOf(principal, testKey), 0o600))
		must(0, os.Rename(path+".new", path))
	}
	write("nfs/a")
	k := must(OpenKeytab(path))
	var readers sync.WaitGroup
	t.Cleanup(readers.Wait)
	for range 4 {
		readers.Go(func() {
			for t.Context().Err() == nil {
				_, _ = k.Reload()
			}
		})
	}
	for i := range 200 {
		name := fmt.Sprint("nfs/", i)
		write(name)
		must(k.Reload())
		for range 1000 {
			if got := k.current()[0].Principal; got != name+"@R" {
				t.Fatalf("%s came back after %s", got, name)
			}
		}
	}
}

func firstToken(ticket, proof []byte) []byte {
	request := messages.APReq{
		PVNO: 5, MsgType: msgtype.KRB_AP_REQ, APOptions: types.NewKrbFlags(),
		Ticket: messages.Ticket{
			TktVNO: 5, Realm: "R", SName: types.NewPrincipalName(3, "nfs/a"),
			EncPart: must(crypto.GetEncryptedData(ticket, testKey, keyusage.KDC_REP_TICKET, 1)),
		},
		EncryptedAuthenticator: must(crypto.GetEncryptedData(proof, testKey, keyusage.AP_REQ_AUTHENTICATOR, 0)),
	}
	return asn1tools.AddASNAppTag(append([]byte(requestPrefix), must(request.Marshal())...), 0)
}

// FuzzTokens gives bytes to each parser, as they are and as the plaintext of what a key protects.
func FuzzTokens(f *testing.F) {
	file, alice := keytabOf("nfs/a", testKey), types.NewPrincipalName(1, "alice")
	ticket := asn1tools.AddASNAppTag(must(asn1.Marshal(messages.EncTicketPart{
		Flags: types.NewKrbFlags(), Key: testKey, CRealm: "R", CName: alice, AuthTime: noon, EndTime: noon.Add(time.Hour),
	})), asnAppTag.EncTicketPart)
	proof := must(new(types.Authenticator{
		AVNO: 5, CRealm: "R", CName: alice, CTime: noon, SubKey: testKey,
		Cksum: types.Checksum{CksumType: chksumtype.GSSAPI, Checksum: append(make([]byte, atContextFlags), mutualFlag, 0, 0, 0)},
	}).Marshal())
	k := &Keytab{entries: must(parseKeytab(file))}
	if _, _, err := k.Accept(firstToken(ticket, proof), netip.IPv6Loopback(), noon); err != nil {
		f.Fatal(err)
	}
	established := new(Context)
	must(0, established.derive(testKey))
	for _, seed := range [][]byte{file, ticket, proof, firstToken(ticket, proof), {4, 4, 0, 255, 255, 255, 255, 255, 27: 0}, {5, 4, 2, 255, 0, 1, 0, 28, 90: 0}} {
		f.Add(seed, uint16(0))
	}
	f.Fuzz(func(t *testing.T, data []byte, extra uint16) {
		if _, err := parseKeytab(data); err != nil && len(err.Error()) > 200 {
			t.Errorf("the error quotes the keytab: %v", err)
		}
		for _, token := range [][]byte{data, firstToken(data, proof), firstToken(ticket, data)} {
			c, _, err := k.Accept(token, netip.IPv6Loopback(), noon)
			isKind := func(kind error) bool { return errors.Is(err, kind) }
			if err == nil && c.Client != "alice@R" || err != nil && !slices.ContainsFunc([]error{ErrMalformed, ErrEnctype, ErrNoKey, ErrTime, ErrTicket}, isKind) {
				t.Errorf("got %+v, %v", c, err)
			}
		}
		if _, intact := established.Unwrap(slices.Clone(data)); intact || established.VerifyMIC(data, data) {
			t.Error("a token passed without the key")
		}
		got, intact := established.Unwrap(clientsWrap(testKey, data, extra))
		if intact != (int(extra) <= len(data)) || intact && !bytes.Equal(got, data[:len(data)-int(extra)]) {
			t.Errorf("with %d bytes of filler: got %x, %t", extra, got, intact)
		}
	})
}

// BenchmarkProtection is the cost of krb5i and krb5p for the largest reply.
func BenchmarkProtection(b *testing.B) {
	for _, id := range []int32{etypeID.AES256_CTS_HMAC_SHA1_96, etypeID.AES256_CTS_HMAC_SHA384_192} {
		c, data := new(Context), make([]byte, 1<<20)
		must(0, c.derive(types.EncryptionKey{KeyType: id, KeyValue: testKey.KeyValue}))
		for name, protect := range map[string]func(){"krb5i": func() { c.PutMIC(data, data[64:]) }, "krb5p": func() { c.Wrap(data) }} {
			b.Run(c.Enctype+"/"+name, func(b *testing.B) {
				for b.SetBytes(int64(len(data))); b.Loop(); {
					protect()
				}
			})
		}
	}
}
