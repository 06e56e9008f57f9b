package rpc

import (
	"bufio"
	"bytes"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"fmt"
	"io"
	"runtime"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus/testutil"
)

func certificateOf(name string) tls.Certificate {
	public, private, _ := ed25519.GenerateKey(nil)
	template := &x509.Certificate{Subject: pkix.Name{CommonName: name}}
	der, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	if err != nil {
		panic(err)
	}
	return tls.Certificate{Certificate: [][]byte{der}, PrivateKey: private}
}

// testKeys certifies any client but a stranger.
type testKeys struct {
	own     tls.Certificate
	revoked atomic.Bool
}

func (k *testKeys) Certificate() (*tls.Certificate, error) { return &k.own, nil }

func (k *testKeys) Judge(chain []*x509.Certificate) (func() error, error) {
	review := func() error {
		if k.revoked.Load() || chain[0].Subject.CommonName == "stranger" {
			return errors.New("not trusted")
		}
		return nil
	}
	return review, review()
}

func startWithTLS(t testing.TB, adjust ...func(*timeouts)) (*fixture, *testKeys) {
	f, keys := start(t, adjust...), &testKeys{own: certificateOf("server")}
	f.mu.Lock() // which each new connection takes
	defer f.mu.Unlock()
	f.OfferTLS(keys)
	return f, keys
}

var (
	probeCall = words(5, 0, 2, testProgram, 3, procNull, 7, 0, 0, 0)
	goAhead   = slices.Concat(words(5, 1, 0, 0), opaque([]byte("STARTTLS")), words(0))
)

func (p *peer) expect(want []byte) {
	p.t.Helper()
	if got := p.receive(); !bytes.Equal(got, want) {
		p.t.Fatalf("got %x, want %x", got, want)
	}
}

func (p *peer) probe() *peer {
	p.t.Helper()
	p.send(record(probeCall))
	p.expect(goAhead)
	return p
}

// shake follows the probe. A client of TLS 1.3 hears only later that its certificate was refused.
func (p *peer) shake(config *tls.Config) (*tls.Conn, error) {
	config.InsecureSkipVerify = true
	secured := tls.Client(p.TCPConn, config)
	p.in, p.out = bufio.NewReaderSize(secured, 64), secured
	return secured, secured.Handshake()
}

func (p *peer) secure(certificates ...tls.Certificate) *peer {
	p.t.Helper()
	if secured, err := p.shake(&tls.Config{NextProtos: []string{"h2", "sunrpc"}, Certificates: certificates}); err != nil {
		p.t.Fatal(err)
	} else if chosen := secured.ConnectionState().NegotiatedProtocol; chosen != "sunrpc" {
		p.t.Fatalf("the server chose the protocol %q", chosen)
	}
	return p
}

func (p *peer) isTaken(overTLS, certified uint32) {
	p.t.Helper()
	if got := p.ask(procProtection); !bytes.Equal(got, words(overTLS, certified)) {
		p.t.Errorf("TLS and Certified are %x, want %d and %d", got, overTLS, certified)
	}
}

func (f *fixture) awaitFailedHandshakes(n int) {
	f.t.Helper()
	f.await("the handshakes have failed", func() bool { return int(testutil.ToFloat64(f.tls.failed)) == n })
}

func TestCallsAndCallbacksPassThroughTLS(t *testing.T) {
	f, _ := startWithTLS(t)
	p := f.dial(0)
	p.isTaken(0, 0)
	p.probe().secure().isTaken(1, 0)
	for _, size := range []int{0, inputBytes, mib} {
		for _, procedure := range []uint32{procEcho, procSlowEcho} {
			if data := opaque(pattern(size, 3)); !bytes.Equal(p.ask(procedure, data), data) {
				t.Errorf("an echo of %d bytes differs", size)
			}
		}
	}
	p.ask(procLink)
	xid, done := callBack(t.Context(), p, <-f.links, 1)
	if p.answer(xid, words(2)); !bytes.Equal((<-done).results, words(2)) {
		t.Error("the callback got no answer")
	}
	f.dial(1).probe().secure(certificateOf("friend")).isTaken(1, 1)
}

func TestProbesThatAreRefused(t *testing.T) {
	denied := func(why uint32) []byte { return words(5, 1, 1, denyAuthError, why) }
	plain := start(t).dial(0)
	plain.send(record(probeCall))
	plain.expect(denied(authRejectedCred))

	f, _ := startWithTLS(t)
	p := f.dial(0)
	for _, c := range []struct{ call, reply []byte }{
		{words(5, 0, 2, testProgram, 3, procEcho, 7, 0, 0, 0, 0), denied(authBadCred)},
		{words(5, 0, 2, testProgram, 3, procNull, 7, 0, 1, 0), denied(authBadVerifier)},
		{words(5, 0, 2, testProgram, 3, procNull, 7, 0), denied(authBadVerifier)},
		{words(5, 0, 2, testProgram, 9, procNull, 7, 0, 0, 0), words(5, 1, 0, 0, 0, acceptProgramMismatch, 2, 3)},
	} {
		p.send(record(c.call))
		p.expect(c.reply)
		p.isTaken(0, 0)
	}
	p.probe().secure().send(record(probeCall))
	p.expect(denied(authBadCred))
	p.isTaken(1, 0)
}

func TestHandshakesThatAreRefused(t *testing.T) {
	f, _ := startWithTLS(t)
	padded := certificateOf("friend")
	padded.Certificate = slices.Repeat(padded.Certificate, maxUndelivered/len(padded.Certificate[0]))
	for i, c := range []struct {
		config *tls.Config
		alert  string
	}{
		{&tls.Config{MaxVersion: tls.VersionTLS12}, "protocol version"},
		{&tls.Config{NextProtos: []string{"h2"}}, "no application protocol"},
		{&tls.Config{Certificates: []tls.Certificate{certificateOf("stranger")}}, "bad certificate"},
		{&tls.Config{Certificates: []tls.Certificate{padded}}, ""},
	} {
		secured, err := f.dial(i).probe().shake(c.config)
		if err == nil {
			_, err = secured.Read(make([]byte, 1))
		}
		if err == nil || !strings.Contains(err.Error(), c.alert) {
			t.Errorf("case %d: got %v, want %q", i, err, c.alert)
		}
		f.awaitFailedHandshakes(i + 1)
	}
	// Linux's tlshd names no protocol.
	p := f.dial(9).probe()
	if _, err := p.shake(&tls.Config{}); err != nil {
		t.Fatal(err)
	}
	p.isTaken(1, 0)
}

func TestPlaintextBehindAProbeIsNeverServed(t *testing.T) {
	f, _ := startWithTLS(t)
	both := slices.Concat(record(probeCall), record(callOf(6, procLink)))
	for cut := 1; cut <= len(both); cut++ {
		p := f.dial(cut)
		p.send(both[:cut])
		if cut == len(record(probeCall)) {
			p.expect(goAhead)
		}
		_, _ = p.Write(both[cut:]) // the server may have hung up
		if heard, _ := io.ReadAll(p.in); len(heard) > 0 && !bytes.Equal(heard, record(goAhead)) {
			t.Errorf("cut at %d: the server answered %x", cut, heard)
		}
		f.awaitFailedHandshakes(cut)
	}
	if len(f.links) > 0 {
		t.Error("the call was served")
	}
}

func TestACallBeforeAProbeIsAnsweredBeforeIt(t *testing.T) {
	f, _ := startWithTLS(t)
	p := f.dial(0)
	p.send(record(callOf(4, procGated)), record(callOf(3, procNull)), record(probeCall))
	p.expect(success(3))
	f.open()
	p.expect(success(4))
	p.expect(goAhead)
	p.secure().isTaken(1, 0)
}

func TestACallbackDuringAHandshakeWaitsForIt(t *testing.T) {
	f, _ := startWithTLS(t)
	p := f.dial(0)
	p.ask(procLink)
	link := <-f.links
	p.probe()
	go link.Call(t.Context(), callback, 9, []byte("late")) //nolint:errcheck // nobody answers it
	f.await("the callback is queued", func() bool { return f.replies.inUse() > 0 })
	if call := p.secure().receive(); !bytes.HasSuffix(call, []byte("late")) {
		t.Errorf("the callback is %x", call)
	}
}

func TestHandshakesAreBoundedInNumber(t *testing.T) {
	f, _ := startWithTLS(t, func(limits *timeouts) { limits.handshake = patience })
	var stalled []*peer
	for i := range maxHandshakes {
		stalled = append(stalled, f.dial(i/maxClientHandshakes).probe())
		if i == maxClientHandshakes-1 {
			f.dial(0).send(record(probeCall))
			f.await("a client waits at its own bound", func() bool { return testutil.ToFloat64(f.tls.handshakes.waits) == 1 })
		}
	}
	late := f.dial(200)
	late.send(record(probeCall))
	f.await("a client waits for the total", f.tls.handshakes.isPressed)
	f.dial(201).ask(procNull)
	_ = stalled[0].Close()
	late.expect(goAhead) // before the one that has waited longer, and holds more
	late.secure().isTaken(1, 0)
}

func TestAHandshakeIsBoundedInTime(t *testing.T) {
	f, _ := startWithTLS(t, func(limits *timeouts) { limits.handshake = 200 * time.Millisecond })
	p := f.dial(0)
	p.send(record(probeCall))
	p.expectHangUp()
	f.awaitFailedHandshakes(1)
}

func TestAClientThatLosesItsTrustIsCutOff(t *testing.T) {
	f, keys := startWithTLS(t, func(limits *timeouts) { limits.review = time.Millisecond })
	anonymous, certified := f.dial(0).probe().secure(), f.dial(1).probe().secure(certificateOf("friend"))
	certified.isTaken(1, 1)
	keys.revoked.Store(true)
	certified.expectHangUp()
	anonymous.isTaken(1, 0)
	f.await("one connection is left", func() bool { return testutil.ToFloat64(f.tls.connections) == 1 })
}

// Neither end of these connections gives its buffers back, so the figure holds a client's too.
func TestTheMemoryOfATLSConnectionIsBounded(t *testing.T) {
	const connections, most = 100, 192 * kib
	f, _ := startWithTLS(t)
	heap := func() int {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return int(stats.HeapAlloc)
	}
	data, friend := opaque(pattern(200*kib, 1)), certificateOf("friend")
	f.dial(0).ask(procEcho, data)
	before, open := heap(), []*peer{}
	for i := range connections {
		open = append(open, f.dial(i).probe().secure(friend))
		open[i].ask(procEcho, data)
	}
	each := (heap() - before) / connections
	if t.Logf("both ends of a connection take %d KiB", each/kib); each > most {
		t.Errorf("that is over %d KiB", most/kib)
	}
	runtime.KeepAlive(open)
}

func BenchmarkTLS(b *testing.B) {
	for _, size := range []int{0, mib} {
		for _, way := range []string{"clear", "tls"} {
			b.Run(fmt.Sprint(way, "-", size), func(b *testing.B) {
				f, _ := startWithTLS(b)
				p := f.dial(0)
				if _ = p.SetDeadline(time.Time{}); way == "tls" {
					p.probe().secure()
				}
				b.SetBytes(int64(size))
				for b.Loop() {
					p.ask(procFill, words(uint32(size)))
				}
			})
		}
	}
}
