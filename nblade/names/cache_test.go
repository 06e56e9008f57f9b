package names

import (
	"context"
	"errors"
	"log/slog"
	"net/netip"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sheafnas/sheaf/cf"
)

const testTTL = 2 * time.Minute

// source takes a second for each answer, which is how often it has been asked. It knows no negative number.
type source struct {
	*cache[int, int]
	asked, running, most atomic.Int32
	down                 atomic.Bool
	hang                 chan struct{}
}

func withSource(t *testing.T, test func(*testing.T, *source)) {
	synctest.Test(t, func(t *testing.T) {
		s := new(source)
		s.cache = newCache(newService("test", testTTL, 4, New(Config{}).lookups, slog.New(slog.DiscardHandler)), func(_ context.Context, key int) (int, error) {
			n := s.asked.Add(1)
			if running := s.running.Add(1); running > s.most.Load() {
				s.most.Store(running)
			}
			defer s.running.Add(-1)
			if time.Sleep(time.Second); s.hang != nil {
				<-s.hang
			}
			switch {
			case s.down.Load():
				return 0, errors.New("no route")
			case key < 0:
				return 0, ErrUnknown
			}
			return int(n), nil
		})
		test(t, s)
		time.Sleep(2 * lookupTimeout)
	})
}

func (s *source) expect(t *testing.T, key int, noWait bool, want int, wantErr error, wait time.Duration) {
	t.Helper()
	began := time.Now()
	if got, err := s.get(key, noWait); got != want || !errors.Is(err, wantErr) || time.Since(began) != wait {
		t.Fatalf("got %d, %v after %v, want %d, %v after %v", got, err, time.Since(began), want, wantErr, wait)
	}
}

func TestCallersShareALookupAndAReaderNeverWaits(t *testing.T) {
	withSource(t, func(t *testing.T, s *source) {
		s.expect(t, 1, true, 0, cf.ErrWouldBlock, 0)
		var all sync.WaitGroup
		for range 20 {
			all.Go(func() {
				if got, err := s.get(1, false); got != 1 || err != nil {
					t.Errorf("got %d, %v", got, err)
				}
			})
		}
		all.Wait()
		s.expect(t, 1, true, 1, nil, 0)
	})
}

func TestAnAnswerInUseIsRenewedInTheBackground(t *testing.T) {
	withSource(t, func(t *testing.T, s *source) {
		s.expect(t, 1, false, 1, nil, time.Second)
		for round := 1; round < 5; round++ {
			time.Sleep(testTTL / 2)
			s.expect(t, 1, true, round, nil, 0)
			time.Sleep(2 * time.Second)
			s.expect(t, 1, true, round+1, nil, 0)
		}
		time.Sleep(testTTL)
		s.expect(t, 1, true, 0, cf.ErrWouldBlock, 0)
	})
}

func TestAnUnknownNameIsKeptForLess(t *testing.T) {
	withSource(t, func(t *testing.T, s *source) {
		s.expect(t, -1, false, 0, ErrUnknown, time.Second)
		s.expect(t, -1, true, 0, ErrUnknown, 0)
		time.Sleep(unknownTTL)
		s.expect(t, -1, true, 0, cf.ErrWouldBlock, 0)
	})
}

func TestNoAnswerOutlivesItsTTLWhileTheServiceIsDown(t *testing.T) {
	withSource(t, func(t *testing.T, s *source) {
		end := time.Now().Add(testTTL)
		s.expect(t, 1, false, 1, nil, time.Second)
		s.down.Store(true)
		for ; time.Now().Before(end); time.Sleep(100 * time.Millisecond) {
			s.expect(t, 1, false, 1, nil, 0)
		}
		if asked := s.asked.Load(); asked > int32(testTTL/2/retryPause) {
			t.Errorf("asked %d times", asked)
		}
		s.expect(t, 1, false, 0, ErrDown, 0)
		s.expect(t, 1, true, 0, ErrDown, 0)

		time.Sleep(time.Hour) // a failure of long ago is not the next caller's
		s.down.Store(false)
		s.expect(t, 1, false, int(s.asked.Load())+1, nil, time.Second)
	})
}

func TestAServiceThatHangsHoldsLittle(t *testing.T) {
	withSource(t, func(t *testing.T, s *source) {
		s.hang = make(chan struct{})
		defer close(s.hang)
		for key := range maxPending {
			s.expect(t, key, true, 0, cf.ErrWouldBlock, 0)
		}
		s.expect(t, maxPending, false, 0, ErrDown, 0)
		s.expect(t, 0, false, 0, ErrDown, lookupTimeout)
		synctest.Wait()
		s.expect(t, maxPending+1, false, 0, ErrDown, lookupTimeout)
		if most := s.most.Load(); most > 4 || s.asked.Load() != 4 {
			t.Errorf("%d lookups at once, %d in all", most, s.asked.Load())
		}
	})
}

func TestInventedNamesNeitherGrowTheCacheNorEmptyIt(t *testing.T) {
	c := newCache(newService("test", time.Hour, 4, New(Config{}).lookups, nil), func(_ context.Context, key int) (int, error) {
		if key < 0 {
			return 0, ErrUnknown
		}
		return key, nil
	})
	for key := 100; key > -2*maxEntries; key-- {
		_, _ = c.get(key, false)
	}
	for key := range 100 {
		if got, err := c.get(key, true); got != key || err != nil || len(c.entries) > maxEntries {
			t.Fatalf("%d gives %d, %v among %d entries", key, got, err, len(c.entries))
		}
	}
}

func TestAFlushOutdatesALookupUnderWay(t *testing.T) {
	withSource(t, func(t *testing.T, s *source) {
		s.expect(t, 1, true, 0, cf.ErrWouldBlock, 0)
		s.flush()
		time.Sleep(2 * time.Second)
		s.expect(t, 1, false, 2, nil, time.Second)
	})
}

func TestAClientThatInventsNamesDelaysNoOther(t *testing.T) {
	withSource(t, func(t *testing.T, s *source) {
		greedy, other := Asker{netip.MustParseAddr("192.0.2.1"), true}, Asker{Client: netip.MustParseAddr("192.0.2.2")}
		for key := range 2 * maxPending {
			_, _ = s.getFor(-key, greedy)
		}
		if _, err := s.getFor(1, greedy); !errors.Is(err, ErrDown) {
			t.Errorf("past its share: got %v", err)
		}
		synctest.Wait()
		began := time.Now()
		if _, err := s.getFor(1, other); err != nil || time.Since(began) != time.Second {
			t.Errorf("got %v after %v", err, time.Since(began))
		}
		time.Sleep(2 * lookupTimeout)
		s.queues.Lock()
		defer s.queues.Unlock()
		if len(s.shares)+s.fresh.pending+len(s.fresh.turns) != 0 {
			t.Errorf("left: %d shares, %d lookups, %d turns", len(s.shares), s.fresh.pending, len(s.fresh.turns))
		}
	})
}

func TestAnAnswerInUseOutlivesAFloodFromManyAddresses(t *testing.T) {
	withSource(t, func(t *testing.T, s *source) {
		s.expect(t, 1, false, 1, nil, time.Second)
		invented := 0
		for end := time.Now().Add(testTTL); time.Now().Before(end); time.Sleep(lookupTimeout) {
			synctest.Wait() // for the last round to run out
			for err := error(nil); !errors.Is(err, ErrDown); {
				invented--
				_, err = s.get(invented, true)
			}
			if _, err := s.get(1, true); err != nil {
				t.Fatal(err)
			}
		}
		if _, err := s.get(1, true); err != nil {
			t.Fatal(err)
		}
	})
}
