package transport

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/netip"
	"os"
	"testing"
	"time"

	"github.com/sheafnas/sheaf/cf"
)

func awaitRefusal(t *testing.T, n node, by cf.NodeID, want Refusal) {
	t.Helper()
	eventually(t, "the peer "+want.Error(), func() bool { return errors.Is(n.Peer(by).Err, want) })
}

func TestBothSidesLearnOfARefusal(t *testing.T) {
	t.Parallel()
	established := start(t, 5)
	established.SetPeers(peers{})
	other := start(t, 0)
	// The lower id dials and the higher knocks.
	for _, id := range []cf.NodeID{1, 9} {
		for _, c := range []struct {
			cluster  [16]byte
			self, to cf.NodeID
			want     Refusal
		}{
			{[16]byte{2}, id, 5, ErrOtherCluster},
			{lab, id, 5, ErrUnknownNode},
			{lab, id, 6, ErrOtherNode},
			{lab, 5, id, ErrDuplicate},
		} {
			other.SetPeers(peers{})
			other.SetIdentity(c.cluster, c.self)
			other.SetPeers(peers{c.to: established.Address()})
			awaitRefusal(t, other, c.to, c.want)
			wantError(t, other.Call(t.Context(), c.to, cf.ServiceFiles, &cf.Exchange{}), cf.ErrUnavailable, c.want)
			if c.want.grace() > 0 {
				eventually(t, "both log it", func() bool {
					return established.logged.count(refusals[c.want].logged) > 0 && other.logged.count(c.want.Error()) > 0
				})
			}
			if there, here := established.logged.count(refusals[c.want].logged), other.logged.count(c.want.Error()); there != 1 || here != 1 {
				t.Errorf("%q was logged %d and %d times, want once on each side", c.want, there, here)
			}
		}
	}
	_, _, err := other.dial(t.Context(), established.Address(), patience, hello{Version: protocolVersion + 1, Purpose: forGreeting})
	wantError(t, err, ErrVersion)
}

func TestWrongSecret(t *testing.T) {
	t.Parallel()
	a, stranger := start(t, 1), startAt(t, loopback, "another secret", 2)
	a.OnGreeting(func(netip.Addr, []byte) []byte {
		t.Error("a stranger's greeting was answered")
		return nil
	})
	_, err := stranger.Greet(t.Context(), a.Address(), nil)
	if want := "the node at " + a.Address().String() + " has a different cluster secret"; !errors.Is(err, ErrWrongSecret) || err.Error() != want {
		t.Errorf("got %v, want %s", err, want)
	}
	eventually(t, "the other side logs it", func() bool { return a.logged.count("different cluster secret") == 1 })
	a.SetPeers(peers{2: stranger.Address()})
	awaitRefusal(t, a, 2, ErrWrongSecret)

	// The listener checks for itself, also when the other end does not.
	for name, certificates := range map[string][]tls.Certificate{
		"its own key":                  stranger.tls.Certificates,
		"no key":                       nil,
		"our certificate with its key": {{Certificate: a.tls.Certificates[0].Certificate, PrivateKey: stranger.tls.Certificates[0].PrivateKey}},
	} {
		conn, err := tls.Dial("tcp", a.Address().String(), &tls.Config{InsecureSkipVerify: true, Certificates: certificates})
		if err != nil {
			t.Fatal(err)
		}
		_ = writeJSON(conn, hello{Version: protocolVersion, Purpose: forGreeting}) // may already be refused
		if readJSON(conn, new(welcome)) == nil {
			t.Errorf("a client with %s got an answer", name)
		}
		conn.Close()
	}
}

func TestPeersChangeWhileRunning(t *testing.T) {
	t.Parallel()
	a, b := pair(t)
	a.SetPeers(peers{1: a.Address(), 2: b.Address()})
	checkEcho(t, a, 2, nil, nil)
	if sessions := a.metric(t, "sessions_total"); sessions != 1 {
		t.Errorf("%d sessions after the same list, want 1", sessions)
	}
	a.SetPeers(peers{1: a.Address()})
	awaitRefusal(t, b, 1, ErrUnknownNode)
	a.SetPeers(peers{2: b.Address()})
	awaitUp(t, a, b)
}

func TestSecondProcessDoesNotDisturbTheFirst(t *testing.T) {
	t.Parallel()
	a, b := pair(t)
	all := peers{1: a.Address(), 2: b.Address()}
	for id, other := range map[cf.NodeID]cf.NodeID{1: 2, 2: 1} {
		twin := start(t, id)
		twin.SetPeers(all)
		awaitRefusal(t, twin, other, ErrDuplicate)
		twin.Close()
	}
	checkEcho(t, a, 2, nil, nil)
	if sessions := a.metric(t, "sessions_total") + b.metric(t, "sessions_total"); sessions != 2 {
		t.Errorf("%d sessions on both sides, want 2", sessions)
	}

	// At another address it is refused even while the first is down.
	a.Close()
	eventually(t, "the first is down", func() bool { return !b.Peer(1).Up })
	twin := startAt(t, netip.MustParseAddrPort("127.0.0.2:0"), secret, 1)
	twin.SetPeers(all)
	awaitRefusal(t, twin, 2, ErrDuplicate)
}

func TestGreetingNeedsOnlyTheSecret(t *testing.T) {
	t.Parallel()
	a, b := startAt(t, netip.MustParseAddrPort("127.0.0.2:0"), secret, 0), start(t, 0)
	_, err := a.Greet(t.Context(), b.Address(), nil)
	wantError(t, err, ErrNotReady)

	b.OnGreeting(func(from netip.Addr, request []byte) []byte {
		if from != a.Address().Addr() {
			t.Errorf("the greeting came from %s", from)
		}
		return request
	})
	request := noise(1, MaxGreeting)
	if answer, err := a.Greet(t.Context(), b.Address(), request); err != nil || !bytes.Equal(answer, request) {
		t.Errorf("got %d bytes and %v", len(answer), err)
	}
	if _, err := a.Greet(t.Context(), b.Address(), append(request, 0)); err == nil {
		t.Error("too large a greeting was sent")
	}

	ctx, cancel := context.WithCancel(t.Context())
	b.OnGreeting(func(netip.Addr, []byte) []byte {
		cancel()
		<-t.Context().Done()
		return nil
	})
	_, err = a.Greet(ctx, b.Address(), nil)
	wantError(t, err, context.Canceled)
}

func TestIdleStrangersMakeRoom(t *testing.T) {
	t.Parallel()
	a, b := start(t, 1), start(t, 2)
	var conns []net.Conn
	for range maxStrangers + 1 {
		conn, err := net.Dial("tcp", b.Address().String())
		if err != nil {
			t.Fatal(err)
		}
		defer conn.Close()
		conns = append(conns, conn)
	}
	awaitClose := func(conn net.Conn) {
		_ = conn.SetDeadline(time.Now().Add(patience))
		if _, err := io.Copy(io.Discard, conn); errors.Is(err, os.ErrDeadlineExceeded) {
			t.Fatal("an idle connection stayed open")
		}
	}
	awaitClose(conns[0])
	b.strangers.mu.Lock()
	if open := len(b.strangers.conns); open > maxStrangers {
		t.Errorf("%d strangers are connected", open)
	}
	b.strangers.mu.Unlock()
	b.SetPeers(peers{1: a.Address()})
	a.SetPeers(peers{2: b.Address()})
	awaitUp(t, a, b)
	awaitClose(conns[maxStrangers])
}
