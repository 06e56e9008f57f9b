package sim

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"testing"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
)

// lockStorm is tenants that depend on their state, under the faults of a Storm.
type lockStorm struct {
	*Workload
	end            time.Duration
	counter, notes cf.FileID
	locker         *Tenant
	count, noted   uint64
}

func (s *lockStorm) number(t *Tenant, file cf.FileID) uint64 {
	b, err := t.Read(file, StripeWidth, 8)
	s.Must(err)
	return binary.LittleEndian.Uint64(append(b, make([]byte, 8)...))
}

func (s *lockStorm) rest(t *Tenant) {
	if s.Outside.Sleep(s.Between(0, 200*time.Millisecond)); s.Chance(0.03) {
		t.MoveTo(s.Nodes[s.Rand.IntN(len(s.Nodes))])
	}
}

// increment counts under a lock, on another member than the lock's.
func (s *lockStorm) increment(t *Tenant) {
	if err := t.Take(s.counter, wholeFile); err != nil {
		s.expectError(err, cf.ErrDenied, "a lock")
		return
	}
	s.expect(s.locker == nil, "the lock was granted twice")
	s.locker = t
	s.rest(t)
	n := s.number(t, s.counter)
	s.expect(n == s.count, "the counter is %d, and should be %d", n, s.count)
	s.count++
	s.Must(t.Write(s.counter, StripeWidth, binary.LittleEndian.AppendUint64(nil, s.count)))
	s.locker = nil
	t.Surrender(s.counter, wholeFile)
}

// useRemoved reads a file that another client has removed.
func (s *lockStorm) useRemoved(t *Tenant, cl *Client) {
	file, err := cl.Create("doomed")
	s.Must(errors.Join(err, t.Open(file, readWrite), t.Write(file, StripeWidth, []byte{7})))
	s.rest(t)
	s.Must(cl.Remove("doomed"))
	s.rest(t)
	s.expect(s.number(t, file) == 7, "the removed file has changed")
	t.Close(file)
}

// cache trusts a delegation, until it is recalled.
func (s *lockStorm) cache(t *Tenant) {
	file := s.notes
	if t.Take(file, readDelegation) != nil {
		return
	}
	for cached := s.number(t, file); s.Now() < s.end && !t.Recalled(file); s.rest(t) {
		s.expect(s.notes != file || cached >= s.noted, "a write was acknowledged under a delegation")
	}
	t.Surrender(file, readDelegation)
}

// note writes without an open, and each time starts a new file, since a recalled one is not lent again.
func (s *lockStorm) note(cl *Client) {
	s.Outside.Sleep(s.Between(0, time.Second))
	_, err := cl.Write(s.notes, StripeWidth, []byte{1})
	if errors.Is(err, cf.ErrRecalling) {
		return
	}
	s.Must(err)
	s.noted = 1
	s.Outside.Sleep(300 * time.Millisecond)
	file, err := cl.Create(fmt.Sprint("notes", s.Now()))
	s.Must(err)
	s.notes, s.noted = file, 0
}

func (s *lockStorm) run() {
	cl, writer := s.NewClient(0), s.NewClient(1)
	s.counter, s.notes, s.end = s.file, s.striped(cl, "notes"), s.Now()+stormTime
	_, err := cl.Truncate(s.counter, 0)
	_, failure := cl.Truncate(s.notes, 0)
	s.Must(errors.Join(err, failure))
	s.DB.LostAnswers = 0.05
	roles := []func(*Tenant){s.increment, s.increment, s.increment, s.cache, func(t *Tenant) { s.useRemoved(t, cl) }, func(*Tenant) { s.note(writer) }}
	tenants := make([]*Tenant, len(roles))
	sched.Each(s.Outside, len(roles)+1, func(i int) {
		if i == len(roles) {
			Storm{}.harass(s.Cluster, s.end)
			return
		}
		tenants[i] = s.NewTenant(fmt.Sprint("tenant", i), s.Nodes[i%len(s.Nodes)])
		for t := tenants[i]; s.Now() < s.end; s.rest(t) {
			roles[i](t)
			s.expect(t.Lost == 0, "tenant %d has lost state", i)
		}
	})
	s.AwaitHealth()
	s.idle(3*time.Second, tenants...)
	s.expect(s.count > 0 && s.number(tenants[0], s.counter) == s.count, "the counter is not %d", s.count)
	s.expect(len(s.claims()) == 0, "claims are left: %+v", s.claims())
	s.within(10*time.Second, func() error {
		names, err := cl.List()
		if usage, _ := cl.Usage(); err == nil && usage.Files != uint64(len(names))+1 {
			err = fmt.Errorf("%d files are left, under %d names", usage.Files, len(names))
		}
		return err
	}, tenants...)
	s.CheckCopies()
}

func TestLockStorms(t *testing.T) {
	for seed := *firstSeed; seed < *firstSeed+*seeds; seed++ {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			world := NewWorld(seed)
			if *trace {
				world.Trace = os.Stdout
			}
			if err := Play(world, threeNodes(), func(c *Cluster) { (&lockStorm{Workload: NewWorkload(c)}).run() }); err != nil {
				t.Errorf("%v\nreplay it with: go test ./tools/sim -run LockStorms -v -args -seed=%d -seeds=1 -trace", err, seed)
			}
		})
	}
}
