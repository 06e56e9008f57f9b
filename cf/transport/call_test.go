package transport

import (
	"bytes"
	"context"
	"errors"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/bulk"
)

var sizes = []int{0, 1, 100, 4096, copyLimit, copyLimit + 1, 16<<10 + 1, inlineLimit + 1, socketChunk, bulk.MaxSize}

func TestCallsOfAllSizesCrossBothWays(t *testing.T) {
	t.Parallel()
	a, b := pair(t)
	var callers sync.WaitGroup
	for seed := range uint64(16) {
		callers.Go(func() {
			random := rand.New(rand.NewPCG(seed, 0))
			from, to := a, cf.NodeID(2)
			if seed%2 == 1 {
				from, to = b, 1
			}
			for range 30 {
				checkEcho(t, from, to, noise(random.Uint64(), sizes[random.IntN(7)]), noise(random.Uint64(), sizes[random.IntN(len(sizes))]))
			}
		})
	}
	callers.Wait()
	checkEcho(t, a, 2, noise(1, cf.MaxHead), noise(2, bulk.MaxSize))
	if level := a.Peer(2).Level; level != 12 {
		t.Errorf("node 2 has level %d, want 12", level)
	}
}

func TestBadCallsFailAlone(t *testing.T) {
	t.Parallel()
	buffers := newLedger(t)
	a, b := pair(t)
	b.Serve(cf.ServiceCopies, func(_ context.Context, r *cf.Request) bool {
		r.ReplyData = buffers.watch(bulk.Get(20_000))
		return !r.NoWait
	})
	for name, c := range map[string]struct {
		to          cf.NodeID
		service     cf.Service
		x           cf.Exchange
		unavailable bool
	}{
		"no handler":      {2, cf.ServiceStripes, cf.Exchange{Data: noise(1, 20_000)}, true},
		"no such node":    {3, cf.ServiceFiles, cf.Exchange{}, true},
		"no service":      {2, 200, cf.Exchange{}, false},
		"large head":      {2, cf.ServiceFiles, cf.Exchange{Head: make([]byte, cf.MaxHead+1)}, false},
		"large data":      {2, cf.ServiceFiles, cf.Exchange{Data: make([]byte, bulk.MaxSize+1)}, false},
		"too little room": {2, cf.ServiceCopies, cf.Exchange{Into: make([]byte, 19_999)}, false},
	} {
		if err := a.Call(t.Context(), c.to, c.service, &c.x); err == nil || errors.Is(err, cf.ErrUnavailable) != c.unavailable {
			t.Errorf("%s: %v", name, err)
		}
	}
	checkEcho(t, a, 2, nil, nil)
	if sessions := a.metric(t, "sessions_total"); sessions != 1 {
		t.Errorf("%d sessions, want 1", sessions)
	}
}

func TestGivingUpEndsTheHandlersContext(t *testing.T) {
	t.Parallel()
	a, b := pair(t)
	began, ended := make(chan error, 1), make(chan bool, 1)
	b.Serve(cf.ServiceCopies, func(ctx context.Context, r *cf.Request) bool {
		if r.NoWait {
			return false
		}
		began <- ctx.Err()
		ended <- hang(ctx, r)
		return true
	})
	ctx, cancel := context.WithCancel(t.Context())
	result := callAside(ctx, a, cf.ServiceCopies, &cf.Exchange{})
	_ = receive(t, began)
	cancel()
	wantError(t, receive(t, result), cf.ErrUnavailable, context.Canceled)
	receive(t, ended)
	eventually(t, "the credit is back", func() bool { return a.metric(t, "calls_in_flight") == 0 })

	// The worker that is used again must have a new context.
	result = callAside(t.Context(), a, cf.ServiceCopies, &cf.Exchange{})
	if err := receive(t, began); err != nil {
		t.Errorf("the next handler began with %v", err)
	}
	wantError(t, a.Call(t.Context(), 2, cf.ServiceCopies, &cf.Exchange{Timeout: time.Millisecond}), cf.ErrUnavailable, errTimeout)
	receive(t, ended)
	a.Close()
	wantError(t, receive(t, result), cf.ErrUnavailable, errClosed)
	receive(t, ended)
}

func TestCallerGetsItsMemoryBackInMidFrame(t *testing.T) {
	t.Parallel()
	a, b, relay := relayedPair(t)
	data := noise(1, bulk.MaxSize)
	var intact atomic.Int32
	b.Serve(cf.ServiceCopies, func(_ context.Context, r *cf.Request) bool {
		if r.Data == nil {
			r.ReplyData = bulk.Copy(data)
		} else if bytes.Equal(r.Data.Data, data) {
			intact.Add(1)
		}
		return true
	})

	// One reply stops part-way, and more data than the sockets hold stops on the way out.
	relay.quota.Store(200_000)
	ctx, cancel := context.WithCancel(t.Context())
	reading := &cf.Exchange{Into: make([]byte, len(data))}
	exchanges, results := []*cf.Exchange{reading}, []<-chan error{callAside(ctx, a, cf.ServiceCopies, reading)}
	eventually(t, "the reply has begun", func() bool { return a.metric(t, "received_bytes_total") > 100_000 })
	const writes = 24
	for range writes {
		x := &cf.Exchange{Data: bytes.Clone(data)}
		exchanges, results = append(exchanges, x), append(results, callAside(ctx, a, cf.ServiceCopies, x))
	}
	eventually(t, "all are queued", func() bool { return a.metric(t, "calls_in_flight") == 1+writes })
	cancel()
	for i, x := range exchanges {
		wantError(t, receive(t, results[i]), context.Canceled)
		clear(x.Data)
		clear(x.Into)
	}
	relay.quota.Store(0)

	checkEcho(t, a, 2, nil, data)
	if intact.Load() != writes {
		t.Errorf("%d of %d calls arrived as they were made", intact.Load(), writes)
	}
	if !bytes.Equal(reading.Into, make([]byte, len(reading.Into))) {
		t.Error("a reply was written after its call had returned")
	}
}

func TestBusyServiceHoldsBackOnlyItsOwnCallers(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ room, admitted int }{
		"by calls": {0, creditCalls},
		"by bytes": {bulk.MaxSize - 10, creditBytes / bulk.MaxSize},
	} {
		t.Run(name, func(t *testing.T) {
			buffers := newLedger(t)
			a, b := pair(t)
			var running atomic.Int32
			gate := make(chan struct{})
			b.Serve(cf.ServiceIntents, func(ctx context.Context, r *cf.Request) bool {
				if r.NoWait {
					return false
				}
				buffers.watch(r.Data)
				running.Add(1)
				select {
				case <-gate:
				case <-ctx.Done():
				}
				return true
			})
			const extra = 20
			var results []<-chan error
			into := make([]byte, c.room) // never written
			for range c.admitted + extra {
				results = append(results, callAside(t.Context(), a, cf.ServiceIntents, &cf.Exchange{Data: make([]byte, 10), Into: into}))
			}
			eventually(t, "the credit is spent", func() bool { return a.metric(t, "calls_waiting") == extra && int(running.Load()) == c.admitted })

			checkEcho(t, a, 2, []byte{1}, noise(1, bulk.MaxSize))
			checkEcho(t, b, 1, []byte{1}, nil)
			wantError(t, a.Call(t.Context(), 2, cf.ServiceIntents, &cf.Exchange{Timeout: time.Millisecond}), errTimeout)
			close(gate)
			for _, result := range results {
				if err := receive(t, result); err != nil {
					t.Fatal(err)
				}
			}
			if int(running.Load()) != c.admitted+extra {
				t.Errorf("%d handlers ran, want %d", running.Load(), c.admitted+extra)
			}
		})
	}
}

func TestCalleeEnforcesTheCredit(t *testing.T) {
	t.Parallel()
	a, b := pair(t)
	b.Serve(cf.ServiceCopies, hang)
	lane := a.peer(2).session.Load().caller.lane
	lane.enqueue(func(frames *batch) {
		for i := range uint32(creditCalls + 1) {
			frames.addHeader(header{kind: frameCall, service: cf.ServiceCopies, call: i})
		}
	})
	lane.push()
	eventually(t, "the session ends", func() bool { return b.logged.count("more calls than its credit covers") == 1 })
}

// Every call ends, with its own reply or as unavailable, whenever it or its session is cut short.
func TestCallsSurviveCancellationsAndLostSessions(t *testing.T) {
	t.Parallel()
	buffers := newLedger(t)
	a, b := pair(t)
	b.Serve(cf.ServiceFiles, func(ctx context.Context, r *cf.Request) bool {
		if r.NoWait && r.Data != nil {
			buffers.watch(r.Data)
		}
		return echo(ctx, r)
	})
	var callers sync.WaitGroup
	for seed := range uint64(8) {
		callers.Go(func() {
			random := rand.New(rand.NewPCG(seed, 1))
			for answered := 0; answered < 40; {
				head, data := noise(random.Uint64(), random.IntN(9)), noise(random.Uint64(), sizes[random.IntN(8)])
				x := cf.Exchange{Head: head, Data: bytes.Clone(data), Into: make([]byte, len(data))}
				patience := []time.Duration{10 * time.Microsecond, 200 * time.Microsecond, patience}[random.IntN(3)]
				ctx, cancel := context.WithTimeout(t.Context(), patience)
				err := a.Call(ctx, 2, cf.ServiceFiles, &x)
				cancel()
				if err != nil {
					wantError(t, err, cf.ErrUnavailable)
					clear(x.Data)
					clear(x.Into)
					time.Sleep(time.Millisecond)
					continue
				}
				if !bytes.Equal(x.Reply, head) || !bytes.Equal(x.Into, data) {
					t.Errorf("seed %d: a call came back changed", seed)
				}
				if answered++; seed < laneCount && answered == 8*int(seed+1) {
					if s := b.peer(1).session.Load(); s != nil {
						s.lanes()[seed].link.close()
					}
				}
			}
		})
	}
	callers.Wait()
}
