package routing

import (
	"errors"
	"fmt"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
)

// imaged is a member whose images are numbered from 1. The root is in those that holds picks.
type imaged struct {
	cf.Files
	cf.Xattrs
	cf.Claims
	cf.Stripes
	cf.Spans
	cf.Members
	cf.Snapshots
	cf.Paths
	cf.Census
	cf.Quotas
	images uint64
	holds  func(id uint64) bool
	calls  int
}

func (m *imaged) Blade(cf.NodeID) (cf.Blade, error) { return m, nil }

func (m *imaged) GetAttr(_ *cf.Call, file cf.FileID, res *cf.Attr) error {
	m.calls++
	*res = cf.Attr{ID: file, Type: cf.Directory}
	return nil
}

func (m *imaged) ReadDir(_ *cf.Call, dir cf.FileID, page cf.Page, res *cf.Listing) error {
	m.calls++
	for id := page.After + 1; id <= m.images && len(res.Entries) < page.Budget/page.EntryCost; id++ {
		entry := cf.Entry{Cookie: id}
		if m.holds(id) {
			entry.Attr = cf.Attr{ID: dir, Type: cf.Directory}
		}
		res.Entries = append(res.Entries, entry)
	}
	res.EOF = page.After+uint64(len(res.Entries)) >= m.images
	return nil
}

func addSnapshots(v *vldb.Volume, count int) {
	for id := 1; id <= count; id++ {
		v.Snapshots = append(v.Snapshots, &vldb.Snapshot{ID: cf.SnapshotID(id), Name: fmt.Sprint(id)})
	}
}

func TestAPageOfManySnapshotsTakesFewCalls(t *testing.T) {
	const snapshots = 16_000
	for every, mostCalls := range map[uint64]int{1: 3, 7: 8, snapshots: 1 + snapshots/imageBatch} {
		member := &imaged{images: snapshots, holds: func(id uint64) bool { return id%every == 0 }}
		fs, caller, root := stripedRoot(t, member)
		addSnapshots(root.volume, snapshots)
		page, next := cf.Page{After: dotDotCookie, Budget: 100 * (24 + 8), EntryCost: 24}, every
		for res := new(cf.Listing); !res.EOF; {
			member.calls = 0
			if err := fs.ReadDir(caller, root.in(listTree), page, res); err != nil || member.calls > mostCalls || len(res.Entries) == 0 {
				t.Fatalf("every %d: %d entries took %d calls: %v", every, len(res.Entries), member.calls, err)
			}
			for _, entry := range res.Entries {
				if string(entry.Name) != fmt.Sprint(next) {
					t.Fatalf("every %d: listed %s, want %d", every, entry.Name, next)
				}
				page.After, next = entry.Cookie, next+every
			}
		}
		if next <= snapshots {
			t.Errorf("every %d: the listing ended before %d", every, next)
		}
	}
}

type lagging struct{ atomic.Pointer[vldb.Map] }

func (l *lagging) Map() *vldb.Map { return l.Load() }

func TestASnapshotIsFoundThroughANodeWhoseMapLags(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		member := &imaged{images: 1, holds: func(uint64) bool { return true }}
		fs, caller, root := stripedRoot(t, member)
		old, ahead, maps := fs.volumes.Map(), *root.volume, new(lagging)
		old.Cluster.LastVolume = ahead.ID
		addSnapshots(&ahead, 1)
		fs.volumes, fs.current = maps, func() bool { return true }
		handle := make([]byte, maxHandleSize)
		root.in(1).PutHandle(handle)

		for _, try := range []struct {
			find    func() error
			missing error
		}{
			{func() error { _, err := fs.Resolve(caller, handle); return err }, cf.ErrStale},
			{func() error {
				_, err := fs.Lookup(caller, root.in(listTree), []byte("1"), new(cf.Found))
				return err
			}, cf.ErrNotFound},
		} {
			maps.Store(old)
			if err := try.find(); !errors.Is(err, try.missing) {
				t.Errorf("if the map never hears of it: got %v, want %v", err, try.missing)
			}
			time.AfterFunc(newsWait/2, func() { maps.Store(&vldb.Map{Cluster: old.Cluster, Volumes: []*vldb.Volume{&ahead}}) })
			if err := try.find(); err != nil {
				t.Errorf("if the map hears of it late: %v", err)
			}
		}
	})
}

func TestNumbersDifferBetweenTrees(t *testing.T) {
	wide, folded := map[uint64]bool{}, map[uint32]bool{}
	for _, tree := range []cf.SnapshotID{liveTree, 1, 2, 3, 1<<10 - 1, 1 << 30, cf.MaxSnapshotID, listTree} {
		for _, inode := range []uint64{1, 2, 3, 1 << 20, 1<<22 - 1, 1 << 31, 1<<32 - 1} {
			number := File{tree: tree}.Number(cf.FileID{Inode: inode})
			if wide[number] || tree == liveTree && number != inode {
				t.Errorf("inode %d of tree %d has the number %#x", inode, tree, number)
			}
			wide[number] = true
			if fold := uint32(number ^ number>>32); tree < 1<<10 && inode < 1<<22 {
				if folded[fold] {
					t.Errorf("folded, inode %d of tree %d has the number of another", inode, tree)
				}
				folded[fold] = true
			}
		}
	}
}
