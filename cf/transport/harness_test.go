package transport

import (
	"bytes"
	"context"
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"strings"
	"sync"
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

func startAt(t testing.TB, address netip.AddrPort, secret string, id cf.NodeID) node {
	t.Helper()
	n := node{registry: prometheus.NewRegistry(), logged: new(logBuffer)}
	var err error
	n.Transport, err = Listen(Config{Address: address, Secret: []byte(secret), Level: uint32(10 + id), Log: slog.New(slog.NewTextHandler(n.logged, nil)), Metrics: n.registry})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { n.Close() })
	n.SetIdentity(lab, id)
	n.Serve(cf.ServiceFiles, echo)
	return n
}

func start(t testing.TB, id cf.NodeID) node { return startAt(t, loopback, secret, id) }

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
