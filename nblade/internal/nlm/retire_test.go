package nlm

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/nblade/holders"
	"github.com/sheafnas/sheaf/nblade/internal/routing"
	"github.com/sheafnas/sheaf/vldb"
)

// database is a VLDB in memory.
type database struct {
	mu sync.Mutex
	m  *vldb.Map
}

func (db *database) Map() *vldb.Map {
	db.mu.Lock()
	defer db.mu.Unlock()
	return db.m
}

func (db *database) Commit(c vldb.Command) (*vldb.Map, error) {
	db.mu.Lock()
	defer db.mu.Unlock()
	next, err := db.m.After(c)
	if err == nil {
		db.m = next
	}
	return next, err
}

var quiet = slog.New(slog.DiscardHandler)

func startTable(t *testing.T) (*holders.Table, *database) {
	db := &database{m: &vldb.Map{Cluster: vldb.Cluster{ID: [16]byte{1}}}}
	table := holders.Start(holders.Config{Node: 1, DB: db, Scheduler: sched.System{}, Lease: time.Minute, Log: quiet})
	t.Cleanup(table.Close)
	return table, db
}

func hostNumber(i int) host {
	return host{netip.MustParseAddr("192.0.2.9"), netip.MustParseAddr("192.0.2.1"), fmt.Sprint("host", i)}
}

func mustAdmit(t *testing.T, hs *hosts, i int) *vldb.Client {
	record, err := hs.admit(hostNumber(i), 5)
	if err != nil {
		t.Error(err)
	}
	return record
}

func TestOnlyIdleHostsAreRetired(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		table, _ := startTable(t)
		hs := newHosts(table, newMetrics(table), quiet)
		holder, caller, parked, idle := mustAdmit(t, hs, 0), mustAdmit(t, hs, 1), mustAdmit(t, hs, 2), mustAdmit(t, hs, 3)
		time.Sleep(minAge)
		searches := 0
		go hs.retireWhenCrowded(t.Context(), func(context.Context) (map[cf.ClientID]bool, error) {
			if searches++; searches == 1 {
				return nil, cf.ErrUnavailable
			}
			// These two take locks in a member that has been searched.
			if mustAdmit(t, hs, 1); hs.confirm(parked) != nil {
				t.Error("a lapsed record was not saved")
			}
			return map[cf.ClientID]bool{holder.ID: true}, nil
		})
		for i := 4; i < addressCrowd; i++ {
			mustAdmit(t, hs, i)
		}
		time.Sleep(lapseNotice + restFor)
		if left := len(table.Map().Clients); left != addressCrowd {
			t.Errorf("%d records are left after a search that failed", left)
		}
		mustAdmit(t, hs, addressCrowd)
		time.Sleep(2 * lapseNotice)
		m := table.Map()
		if m.Client(idle.ID) != nil || len(m.Clients) != addressCrowd || m.Client(caller.ID).Lapsed {
			t.Errorf("%d records are left, and the idle one is %v", len(m.Clients), m.Client(idle.ID))
		}
		if err := hs.confirm(idle); !errors.Is(err, cf.ErrFenced) {
			t.Errorf("a lock under a retired record: %v", err)
		}
	})
}

func TestAnOlderStateNeverReplacesARecord(t *testing.T) {
	table, _ := startTable(t)
	hs := newHosts(table, newMetrics(table), quiet)
	record := mustAdmit(t, hs, 0)
	// An N-blade whose map is behind would get this far.
	if _, err := hs.enrol(hostNumber(0), 3); !errors.Is(err, cf.ErrUnavailable) || table.Map().Client(record.ID) == nil {
		t.Errorf("got %v, and the records are %v", err, table.Map().Clients)
	}
}

func TestAWaiterThatStopsAskingIsForgotten(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		table, db := startTable(t)
		s := New(routing.New(db, nil, func() bool { return false }), table, 0, quiet)
		defer s.Close()
		record, lock := mustAdmit(t, s.hosts, 0), &target{party: party{host: hostNumber(0)}}
		for range 2 {
			if err := (&request{Server: s}).wait(lock, record); err != nil {
				t.Fatal(err)
			}
			time.Sleep(forgetAfter - pollEvery)
		}
		count := func() int {
			s.mu.Lock()
			defer s.mu.Unlock()
			return len(s.queues) + len(s.waiting) + len(s.gates)
		}
		if count() == 0 {
			t.Error("it was forgotten although it asked again")
		}
		if time.Sleep(3*pollEvery + pollEvery/2); count() != 0 {
			t.Errorf("it left %v, %v and %v", s.queues, s.waiting, s.gates)
		}
	})
}
