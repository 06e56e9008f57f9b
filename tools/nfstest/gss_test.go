package nfstest

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	v4 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"
	"github.com/buildbarn/go-xdr/pkg/protocols/rpcv2"
	"github.com/jcmturner/gokrb5/v8/iana/adtype"
	"github.com/jcmturner/gokrb5/v8/iana/etypeID"
	"github.com/jcmturner/gokrb5/v8/iana/flags"
	"github.com/jcmturner/gokrb5/v8/types"

	"github.com/sheafnas/sheaf/nblade"
	nc "github.com/sheafnas/sheaf/tools/nfs4client"
)

const (
	aes256 = etypeID.AES256_CTS_HMAC_SHA1_96
	// sealedHeader is the bytes of a call before its body, with that type: the credentials and the verifier.
	sealedHeader = 24 + 8 + 36 + 8 + 28

	credProblem, ctxProblem rpcv2.AuthStat = 13, 14
)

// kerberized is a node with a keytab, and a clock for its contexts that a test can put forward.
type kerberized struct {
	*node
	realm *nc.Realm
	ahead atomic.Int64
}

func startKerberized(t testing.TB) *kerberized { return kerberize(startNode(t)) }

func kerberize(n *node) *kerberized {
	k := &kerberized{node: n, realm: nc.NewRealm(n.t)}
	keytab, err := nblade.OpenKeytab(k.realm.Keytab)
	must(n.t, err)
	k.kerberos = nblade.Kerberos{Keytab: keytab, Now: func() time.Time { return time.Now().Add(time.Duration(k.ahead.Load())) }}
	k.restart()
	return k
}

// as returns a principal's client on a new connection.
func (k *kerberized) as(principal string, minor uint32, protection nc.Protection) *nc.Client {
	k.t.Helper()
	return k.dial4(minor).With(k.realm.Ticket(principal, aes256), protection)
}

// verdict sends a call, and returns how RPC refused it: an AuthStat or an AcceptStat. It is nil if it did not.
func verdict(p *nc.Pending) any {
	_, err := p.Record(nc.Patience)
	refusal, refused := errors.AsType[*nc.RPCError](err)
	switch {
	case err == nil:
		return nil
	case errors.Is(err, nc.ErrEnded):
		return nc.ErrEnded
	case !refused:
		return err
	case refusal.Denied != nil:
		if auth, ok := refusal.Denied.(*rpcv2.RejectedReply_AUTH_ERROR); ok {
			return auth.Stat
		}
		return err
	default:
		return refusal.Accept
	}
}

func ping(c *nc.Client) any { return verdict(c.Start(c.Call(nc.PutRootFH()))) }

// Reads are answered by the reader, and writes are paused and go on in a worker.
func TestDataOfEverySizeSurvivesEveryProtection(t *testing.T) {
	k := startKerberized(t)
	random := rand.NewChaCha8([32]byte{})
	for i, enctype := range nc.AES {
		for protection := nc.Krb5; protection <= nc.Krb5p; protection++ {
			ticket := k.realm.Ticket("alice", enctype)
			ticket.Mutual = (i+int(protection))%2 == 0
			c := k.dial4(1).With(ticket, protection).Establish()
			c.GSS.Rotation, c.GSS.Filler, c.Cache = uint16(i*28), uint16(i*3), false
			f := c.CreateFile(c.Walk("/vol0"), fmt.Sprint(enctype, protection))
			for _, size := range []int{1, 5, 9, 13, 600, 20 << 10, 1 << 20} {
				data := make([]byte, size)
				_, _ = random.Read(data)
				c.OK(nc.PutFH(f.Handle), nc.Write(f.Stateid, 0, data))
				if got := nc.Res[v4.Read4resok](c.OK(nc.PutFH(f.Handle), nc.Read(f.Stateid, 0, uint32(size)))).Data; !bytes.Equal(got, data) {
					t.Fatalf("enctype %d, service %d: %d bytes came back as %d others", enctype, protection, size, len(got))
				}
			}
		}
	}
	same(t, "calls that failed a check", k.metric("sheaf_kerberos_bad_calls_total"), 0)
	soonEnough(t, "all buffers are back", func() bool { return k.metric("sheaf_rpc_budget_used") == 0 })
}

func TestASequenceNumberIsGoodOnce(t *testing.T) {
	k := startKerberized(t)
	c := k.as("alice", 0, nc.Krb5i)
	window := c.GSS.Window
	for _, step := range []struct {
		sequence uint32
		want     any
	}{
		{5, nil}, {5, nc.ErrEnded}, {0, nil}, {0, nc.ErrEnded},
		{window + 3, nil}, {3, nc.ErrEnded}, {4, nil}, {5, nc.ErrEnded}, {window, nil},
		{1<<31 - 1, nil}, {window + 4, nc.ErrEnded}, {1 << 31, ctxProblem},
	} {
		c.GSS.Last.Store(step.sequence - 1)
		same(t, fmt.Sprint("number ", step.sequence), ping(c.Redial()), step.want)
	}
	same(t, "calls that were dropped", k.metric("sheaf_kerberos_bad_calls_total", "sequence"), 5)
}

// Under krb5 the arguments are open to change. Under the others no bit of a call is.
func TestNoDamagedCallIsCarriedOut(t *testing.T) {
	k := startKerberized(t)
	sys, root := k.mounted4(0)
	for _, protection := range []nc.Protection{nc.Krb5i, nc.Krb5p} {
		c := k.as("alice", 0, protection)
		call := c.Call(nc.PutFH(root), nc.Mkdir("made", nil))
		seal := func() nc.Call { return c.GSS.Seal(call, nc.GSSData, c.GSS.Last.Add(1), protection) }
		for at := range len(seal()) {
			damaged, own := seal(), sys.Redial()
			if damaged[at] ^= 1 << (at % 8); verdict(own.Start(damaged)) == nil {
				t.Errorf("service %d: a change of byte %d went unnoticed", protection, at)
			}
			own.Hangup()
		}
		// The body of one call does not fit the header of another.
		first, second := seal(), seal()
		same(t, "a call of two halves", verdict(sys.Start(slices.Concat(first[:sealedHeader], second[sealedHeader:]))), any(rpcv2.GARBAGE_ARGS))
		sys.Expect(v4.NFS4ERR_NOENT, nc.PutFH(root), nc.Lookup("made"))
		same(t, "the call itself", verdict(sys.Start(second)), nil)
		sys.OK(nc.PutFH(root), nc.Remove("made"))
	}
}

func TestPrivacyHidesTheData(t *testing.T) {
	k := startKerberized(t)
	sys, root := k.mounted4(0)
	f, secret := sys.CreateFile(root, "f"), []byte("for your eyes only")
	sys.OK(nc.PutFH(f.Handle), nc.Write(f.Stateid, 0, secret))
	c := k.as("alice", 0, nc.Krb5)
	for protection := nc.Krb5; protection <= nc.Krb5p; protection++ {
		wire, err := sys.Start(c.GSS.Seal(c.Call(nc.PutFH(f.Handle), nc.Read(v4.Stateid4{}, 0, 100)), nc.GSSData, uint32(protection), protection)).Record(nc.Patience)
		must(t, err)
		same(t, fmt.Sprint("the data can be read under service ", protection), bytes.Contains(wire, secret), protection != nc.Krb5p)
	}
}

func TestHowContextsEnd(t *testing.T) {
	k := startKerberized(t)
	ended := func(reason string) float64 { return k.metric("sheaf_kerberos_contexts_ended_total", reason) }

	c := k.as("alice", 0, nc.Krb5p)
	sys := k.dial4(0)
	same(t, "DESTROY", verdict(sys.Start(c.GSS.Seal(c.RawCall(0, nil), nc.GSSDestroy, c.GSS.Last.Add(1), nc.Krb5p))), nil)
	same(t, "after it", ping(c), any(credProblem))
	same(t, "destroyed", ended("destroyed"), 1)

	c = k.as("alice", 0, nc.Krb5)
	k.ahead.Store(int64(time.Hour + 4*time.Minute))
	same(t, "within the skew", ping(c), nil)
	k.ahead.Store(int64(time.Hour + 5*time.Minute))
	if got := ping(c); got != ctxProblem && (got != credProblem || ended("expired") == 0) {
		t.Errorf("after the ticket's end: got %v", got)
	}
	same(t, "contexts", k.front.Kerberos(0).ContextCount, 0)
	same(t, "expired", ended("expired"), 1)
	k.ahead.Store(0)

	bob, oldest, busy := k.as("bob", 0, nc.Krb5), k.as("alice", 0, nc.Krb5), k.as("alice", 0, nc.Krb5)
	for range 64 {
		same(t, "a context in use", ping(busy), nil)
		sys.With(k.realm.Ticket("alice", aes256), nc.Krb5)
	}
	same(t, "one that was left alone", ping(oldest), any(credProblem))
	same(t, "another principal's", ping(bob), nil)
	same(t, "contexts", k.metric("sheaf_kerberos_contexts"), 65)

	k.restart()
	same(t, "after a restart", ping(bob.Redial()), any(credProblem))
}

func TestARepeatedTokenOpensNothing(t *testing.T) {
	k := startKerberized(t)
	sys, ticket := k.dial4(0), k.realm.Ticket("alice", aes256)
	ticket.Mutual = false // so that every context of the token has the same key
	token := ticket.Token()
	first, err := sys.Present(ticket, token)
	must(t, err)
	recorded := first.Seal(sys.Call(nc.PutRootFH()), nc.GSSData, 1, nc.Krb5i)
	same(t, "the call", verdict(sys.Start(recorded)), nil)

	again, err := sys.Present(ticket, token)
	must(t, err)
	same(t, "the handle", string(again.Handle), string(first.Handle))
	same(t, "the call again", verdict(sys.Start(recorded)), any(nc.ErrEnded))

	// Much of a token is covered by no checksum.
	for _, altered := range [][]byte{append(slices.Clone(token), 0), bytes.Replace(token, []byte("\x03\x05\x00\x00"), []byte("\x03\x05\x00\x01"), 1)} {
		same(t, "it is the same token", bytes.Equal(altered, token), false)
		again, err = sys.Redial().Present(ticket, altered)
		must(t, err)
		same(t, "the handle for an altered token", string(again.Handle), string(first.Handle))
	}

	k.restart()
	sys = sys.Redial()
	again, err = sys.Present(ticket, token)
	must(t, err)
	same(t, "the call after a restart", verdict(sys.Start(recorded)), any(credProblem))
	same(t, "the call with the new handle", verdict(sys.Start(bytes.Replace(recorded, first.Handle, again.Handle, 1))), any(credProblem))
}

func TestTicketsThatAreRefused(t *testing.T) {
	k := startKerberized(t)
	c := k.dial4(0)
	rc4 := types.EncryptionKey{KeyType: etypeID.RC4_HMAC, KeyValue: make([]byte, 16)}
	for name, test := range map[string]struct {
		result string
		change func(*nc.Ticket)
	}{
		"as it is":         {"accepted", func(*nc.Ticket) {}},
		"for this address": {"accepted", func(t *nc.Ticket) { t.CAddr = types.HostAddresses{{AddrType: 2, Address: loopback.AsSlice()}} }},
		"for another": {"invalid", func(t *nc.Ticket) {
			t.CAddr = types.HostAddresses{{AddrType: 2, Address: netip.MustParseAddr("192.0.2.1").AsSlice()}}
		}},
		"RC4 for the ticket": {"enctype", func(t *nc.Ticket) { t.Enctype = etypeID.RC4_HMAC }},
		"RC4 for a session":  {"enctype", func(t *nc.Ticket) { t.Key = rc4 }},
		"RC4 for the subkey": {"enctype", func(t *nc.Ticket) { t.Proof.SubKey = rc4 }},
		"a short subkey":     {"enctype", func(t *nc.Ticket) { t.Proof.SubKey.KeyValue = make([]byte, 16) }},
		"a newer key":        {"no_key", func(t *nc.Ticket) { t.Version = 2 }},
		"a key of nobody":    {"invalid", func(t *nc.Ticket) { t.Version = 0 }},
		"for host/":          {"no_key", func(t *nc.Ticket) { t.Service = "host/nfs.sheaf.test" }},
		"expired":            {"time", func(t *nc.Ticket) { t.EndTime = t.AuthTime.Add(-6 * time.Minute) }},
		"not yet valid":      {"time", func(t *nc.Ticket) { t.StartTime = t.AuthTime.Add(time.Hour) }},
		"an old proof":       {"time", func(t *nc.Ticket) { t.Proof.CTime = t.AuthTime.Add(-6 * time.Minute) }},
		"not validated":      {"invalid", func(t *nc.Ticket) { types.SetFlag(&t.Flags, flags.Invalid) }},
		"another's proof":    {"invalid", func(t *nc.Ticket) { t.Proof.CName = types.NewPrincipalName(1, "bob") }},
		"another realm's":    {"invalid", func(t *nc.Ticket) { t.Proof.CRealm = "OTHER.TEST" }},
		"an unchecked path": {"invalid", func(t *nc.Ticket) {
			t.CRealm, t.Proof.CRealm, t.Transited.Contents = "FAR.TEST", "FAR.TEST", []byte("NEAR.TEST")
		}},
		"a path from this realm": {"invalid", func(t *nc.Ticket) { t.Transited.Contents = []byte("NEAR.TEST") }},
		"a restriction":          {"invalid", func(t *nc.Ticket) { t.AuthorizationData = types.AuthorizationData{{ADType: 600}} }},
		"one in the proof":       {"invalid", func(t *nc.Ticket) { t.Proof.AuthorizationData = types.AuthorizationData{{ADType: 600}} }},
		"an optional one":        {"accepted", func(t *nc.Ticket) { t.AuthorizationData = types.AuthorizationData{{ADType: adtype.ADIfRelevant}} }},
		"a long name":            {"invalid", func(t *nc.Ticket) { t.CName.NameString[0] = strings.Repeat("a", 255) }},
		"not of GSS-API":         {"malformed", func(t *nc.Ticket) { t.Proof.Cksum.CksumType = 16 }},
	} {
		ticket, before := k.realm.Ticket("alice", aes256), k.metric("sheaf_kerberos_tickets_total", test.result)
		test.change(ticket)
		_, err := c.Present(ticket, ticket.Token())
		_, refused := errors.AsType[nc.GSSError](err)
		same(t, name+": refused", refused, test.result != "accepted")
		same(t, name+": counted as "+test.result, k.metric("sheaf_kerberos_tickets_total", test.result)-before, 1)
	}
	same(t, "contexts", k.metric("sheaf_kerberos_contexts"), 3)

	ticket := k.realm.Ticket("alice", aes256)
	_, err := startNode(t).dial4(0).Present(ticket, ticket.Token())
	if refusal, _ := errors.AsType[*nc.RPCError](err); refusal == nil || refusal.Denied == nil {
		t.Errorf("without a keytab: got %v", err)
	}
}

func TestKeysAreRotatedWhileServing(t *testing.T) {
	k := startKerberized(t)
	old, ticket := k.as("alice", 0, nc.Krb5p), k.realm.Ticket("alice", aes256)
	ticket.Version = 2
	k.realm.WriteKeytab(1, 2)
	fresh := old.With(ticket, nc.Krb5p)
	same(t, "a context of the old key", ping(old), nil)

	whole, err := os.ReadFile(k.realm.Keytab)
	must(t, err)
	must(t, os.WriteFile(k.realm.Keytab, whole[:len(whole)-9], 0o600))
	same(t, "a new context while the file is cut short", ping(k.as("bob", 0, nc.Krb5)), nil)
	same(t, "the gauge", k.metric("sheaf_kerberos_keytab_stale"), 1)
	same(t, "the problem", k.front.Kerberos(0).Problem,
		fmt.Sprintf("cannot use the keytab %q: it is not a keytab, or is cut short: make one with kadmin's ktadd", k.realm.Keytab))

	k.realm.WriteKeytab(2)
	same(t, "the problem", k.front.Kerberos(0).Problem, "")
	same(t, "a context of the removed key", ping(old), any(credProblem))
	same(t, "one of the new key", ping(fresh), nil)
}
