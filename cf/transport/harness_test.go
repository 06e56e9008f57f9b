package transport

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"math/rand/v2"
	"net"
	"net/netip"
	"reflect"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/bulk"
)

const (
	secret   = "the secret of the tests"
	patience = 30 * time.Second
)

var (
	lab      = [16]byte{1}
	loopback = netip.MustParseAddrPort("127.0.0.1:0")
)

type peers = map[cf.NodeID]netip.AddrPort

type node struct {
	*Transport
	registry *prometheus.Registry
	logged   *logBuffer
}

type logBuffer struct {
	mu   sync.Mutex
	text strings.Builder
}

func (b *logBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func (b *logBuffer) count(words string) int {
	b.mu.Lock()
	defer b.mu.Unlock()
	return strings.Count(b.text.String(), words)
}

// sharedTLS spares most nodes the slow derivation of the key.
var sharedTLS = sync.OnceValues(func() (*tls.Config, error) { return newTLSConfig([]byte(secret)) })

// startAt takes an empty secret for the shared one.
func startAt(t testing.TB, address netip.AddrPort, secret string, id cf.NodeID) node {
	t.Helper()
	n := node{registry: prometheus.NewRegistry(), logged: new(logBuffer)}
	c := Config{Address: address, Secret: []byte(secret), Level: uint32(10 + id), Log: slog.New(slog.NewTextHandler(n.logged, nil)), Metrics: n.registry}
	shared, err := sharedTLS()
	if secret != "" {
		n.Transport, err = Listen(c)
	} else if err == nil {
		n.Transport, err = listen(c, shared)
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { n.Close() })
	n.SetIdentity(lab, id)
	n.Serve(cf.ServiceFiles, echo)
	return n
}

func start(t testing.TB, id cf.NodeID) node { return startAt(t, loopback, "", id) }

// pair returns nodes 1 and 2, connected.
func pair(t testing.TB) (a, b node) {
	a, b = start(t, 1), start(t, 2)
	all := peers{1: a.Address(), 2: b.Address()}
	a.SetPeers(all)
	b.SetPeers(all)
	awaitUp(t, a, b)
	return a, b
}

func awaitUp(t testing.TB, a, b node) {
	t.Helper()
	eventually(t, "both are up", func() bool { return a.Peer(2).Up && b.Peer(1).Up })
}

func eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for began := time.Now(); !holds(); time.Sleep(2 * time.Millisecond) {
		if time.Since(began) > patience {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

// echo answers on the reader, unless the head has an odd length.
func echo(_ context.Context, r *cf.Request) bool {
	if r.NoWait && len(r.Head)%2 == 1 {
		return false
	}
	r.Reply, r.ReplyData = append(r.Reply, r.Head...), r.Data.Retain()
	return true
}

func noise(seed uint64, size int) []byte {
	b := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8), byte(seed >> 16)}).Read(b)
	return b
}

func checkEcho(t testing.TB, from node, to cf.NodeID, head, data []byte) {
	t.Helper()
	x := cf.Exchange{Head: head, Data: data, Into: make([]byte, min(len(data)+7, bulk.MaxSize))}
	if err := from.Call(context.Background(), to, cf.ServiceFiles, &x); err != nil {
		t.Errorf("a call with %d and %d bytes: %v", len(head), len(data), err)
	} else if !bytes.Equal(x.Reply, head) || !bytes.Equal(x.Into, data) {
		t.Errorf("a call with %d and %d bytes came back changed", len(head), len(data))
	}
}

// metric returns the sum of a metric's series.
func (n node) metric(t testing.TB, name string) (sum int) {
	families, err := n.registry.Gather()
	if err != nil {
		t.Fatal(err)
	}
	for _, f := range families {
		if f.GetName() == "sheaf_fabric_"+name {
			for _, m := range f.GetMetric() {
				sum += int(m.GetCounter().GetValue() + m.GetGauge().GetValue())
			}
		}
	}
	return sum
}

// ledger keeps a hold on buffers, and checks at the end that it has the only one.
type ledger struct {
	mu      sync.Mutex
	buffers []*bulk.Buffer
}

// newLedger must come before the nodes, so that they are closed when it checks.
func newLedger(t *testing.T) *ledger {
	l := new(ledger)
	t.Cleanup(func() {
		if held := l.held(); held > 0 {
			t.Errorf("%d of %d buffers were not released", held, len(l.buffers))
		}
		for _, b := range l.buffers {
			b.Release()
		}
	})
	return l
}

func (l *ledger) watch(b *bulk.Buffer) *bulk.Buffer {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.buffers = append(l.buffers, b.Retain())
	return b
}

func (l *ledger) held() (count int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, b := range l.buffers {
		if (*atomic.Int32)(reflect.ValueOf(b).Elem().FieldByName("holders").Addr().UnsafePointer()).Load() != 1 {
			count++
		}
	}
	return count
}

// relay passes bytes to a node and back, except while it is frozen.
type relay struct {
	address netip.AddrPort
	frozen  atomic.Bool
	// Each direction of a connection stops after so many bytes, while this is above zero.
	quota atomic.Int64
}

func newRelay(t *testing.T, to netip.AddrPort) *relay {
	listener, err := net.Listen("tcp", loopback.String())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { listener.Close() })
	r := &relay{address: listener.Addr().(*net.TCPAddr).AddrPort()}
	pass := func(from, to net.Conn) {
		defer to.Close()
		buf := make([]byte, 32<<10)
		for passed := int64(0); ; {
			n, err := from.Read(buf)
			passed += int64(n)
			for t.Context().Err() == nil && (r.frozen.Load() || r.quota.Load() > 0 && passed > r.quota.Load()) {
				time.Sleep(2 * time.Millisecond)
			}
			if _, failed := to.Write(buf[:n]); err != nil || failed != nil {
				return
			}
		}
	}
	go func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			far, err := net.Dial("tcp", to.String())
			if err != nil {
				near.Close()
				continue
			}
			go pass(near, far)
			go pass(far, near)
		}
	}()
	return r
}

func relayedPair(t *testing.T) (a, b node, r *relay) {
	a, b = start(t, 1), start(t, 2)
	r = newRelay(t, b.Address())
	b.SetPeers(peers{1: a.Address()})
	a.SetPeers(peers{2: r.address})
	awaitUp(t, a, b)
	return a, b, r
}

// hang waits until the caller gives up.
func hang(ctx context.Context, r *cf.Request) bool {
	if !r.NoWait {
		<-ctx.Done()
	}
	return !r.NoWait
}

// callAside calls node 2.
func callAside(ctx context.Context, from node, service cf.Service, x *cf.Exchange) <-chan error {
	result := make(chan error, 1)
	go func() { result <- from.Call(ctx, 2, service, x) }()
	return result
}

func receive[T any](t testing.TB, from <-chan T) (value T) {
	t.Helper()
	select {
	case value = <-from:
	case <-time.After(patience):
		t.Fatal("gave up waiting")
	}
	return value
}

func wantError(t testing.TB, got error, causes ...error) {
	t.Helper()
	for _, cause := range causes {
		if !errors.Is(got, cause) {
			t.Errorf("got the error %q, want %q", got, cause)
		}
	}
}
