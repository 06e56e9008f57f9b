package holders

import (
	"context"
	"errors"
	"log/slog"
	"net/netip"
	"sync"
	"testing"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/vldb"
)

// Leases and failover are tested in the simulator, which has a clock of its own.

type database struct {
	mu sync.Mutex
	m  *vldb.Map
}

func (d *database) Map() *vldb.Map {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.m
}

func (d *database) Commit(c vldb.Command) (*vldb.Map, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	next, err := d.m.After(c)
	if err == nil {
		d.m = next
	}
	return next, err
}

type quiet struct{ Agent }

func (quiet) Ended(Ending) {}

var server = netip.MustParseAddr("198.18.0.51")

func attached(t *testing.T) (*Table, *Client) {
	db := &database{m: &vldb.Map{Cluster: vldb.Cluster{ID: [16]byte{1}}}}
	table := Start(Config{Node: 1, DB: db, Scheduler: sched.System{}, Lease: time.Hour, Log: slog.New(slog.DiscardHandler)})
	t.Cleanup(table.Close)
	c, err := table.Attach(vldb.ClientProfile{ClientKey: vldb.ClientKey{Protocol: vldb.Sessions, Server: server}}, quiet{})
	if err != nil {
		t.Fatal(err)
	}
	return table, c
}

func TestOpensAreBoundedAndListedInPages(t *testing.T) {
	table, c := attached(t)
	for inode := range uint64(MaxClientFiles) {
		if err := c.Open(cf.FileRef{Volume: 1, File: cf.FileID{Inode: inode}}, cf.Reading); err != nil {
			t.Fatal(err)
		}
	}
	if err := c.Open(cf.FileRef{Volume: 2}, cf.Reading); !errors.Is(err, ErrTooManyOpens) {
		t.Errorf("one more file: %v", err)
	}
	seen, listed, pages := map[uint64]bool{}, 0, 0
	for q := (cf.OpenFilesQuery{Volume: 1}); pages == 0 || q.From != 0; pages++ {
		page, _ := table.OpenFiles(context.Background(), q)
		for _, inode := range page.Inodes {
			seen[inode] = true
		}
		q.From, listed = page.Next, listed+len(page.Inodes)
	}
	if len(seen) != MaxClientFiles || listed != len(seen) || pages < 2 {
		t.Errorf("%d pages list %d files, %d of them different", pages, listed, len(seen))
	}
}

func TestAClientOfADroppedAddressLeavesDoubt(t *testing.T) {
	table, c := attached(t)
	q := cf.OpenQuery{FileRef: cf.FileRef{Volume: 1, File: cf.Root}}
	if err := errors.Join(c.Open(q.FileRef, cf.Reading|cf.Writing), c.Open(q.FileRef, cf.Reading)); err != nil {
		t.Fatal(err)
	}
	c.Close(q.FileRef, cf.Reading|cf.Writing)
	if got, _ := table.Openers(context.Background(), q); got != (cf.Openers{Use: cf.Reading}) {
		t.Errorf("after one close: %+v", got)
	}
	table.DropAddress(server)
	if got, _ := table.Openers(context.Background(), q); got != (cf.Openers{Doubt: true}) || c.Renew() || c.Ending() != Displaced {
		t.Errorf("without the address: %+v, and the ending is %d", got, c.Ending())
	}
}

func TestTheClientOfANodeThatIsCutOffHasAWholeLeaseAfterItsLastRenewal(t *testing.T) {
	const lease, staleness = time.Millisecond, time.Second
	db := &database{m: &vldb.Map{Cluster: vldb.Cluster{ID: [16]byte{1}}}}
	profile := vldb.ClientProfile{ClientKey: vldb.ClientKey{Protocol: vldb.Sessions, Server: server}, Node: 2, Lease: lease}
	if _, err := db.Commit(&vldb.AttachClient{ClientProfile: profile}); err != nil {
		t.Fatal(err)
	}
	began := time.Now()
	t.Cleanup(Start(Config{Node: 1, DB: db, Scheduler: sched.System{}, Lease: lease, Staleness: staleness, Log: slog.New(slog.DiscardHandler)}).Close)
	for !db.Map().Clients[0].Lapsed && time.Since(began) < time.Minute {
		time.Sleep(10 * time.Millisecond)
	}
	if took := time.Since(began); took < lease+staleness || !db.Map().Clients[0].Lapsed {
		t.Errorf("after %v: %+v", took, db.Map().Clients[0])
	}
}

func TestANodeWithAnOldMapAnswersWithDoubt(t *testing.T) {
	db := &database{m: &vldb.Map{Cluster: vldb.Cluster{ID: [16]byte{1}}}}
	table := Start(Config{Node: 1, DB: db, Scheduler: sched.System{}, Lease: time.Hour, Current: func() bool { return false }})
	t.Cleanup(table.Close)
	one, _ := table.Openers(context.Background(), cf.OpenQuery{})
	all, _ := table.OpenFiles(context.Background(), cf.OpenFilesQuery{})
	if !one.Doubt || !all.Doubt {
		t.Errorf("it answers %+v and %+v", one, all)
	}
}
