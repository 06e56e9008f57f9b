package sim

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/vldb"
)

var (
	ann   = cf.QuotaKey{Kind: cf.UserQuota, ID: 1001}
	bob   = cf.QuotaKey{Kind: cf.UserQuota, ID: 1002}
	staff = cf.QuotaKey{Kind: cf.GroupQuota, ID: 50}
)

type ledger map[cf.QuotaKey][cf.Resources]uint64

// staffMember returns a client of a user in the group staff.
func (w *Workload) staffMember(number int, user cf.QuotaKey) *Client {
	cl := w.NewClient(number)
	cl.Caller = cf.Credentials{UID: user.ID, GID: staff.ID}
	return cl
}

// limitTo returns once every node has the rule, and the files are counted.
func (w *Workload) limitTo(key cf.QuotaKey, limits cf.QuotaLimits) {
	if key.Kind == cf.TreeQuota { // these tests mark the files themselves
		w.edit(w.Volume().ID, func(v *vldb.Volume) {
			v.Quotas.Rules = slices.DeleteFunc(slices.Clone(v.Quotas.Rules), func(r *vldb.QuotaRule) bool { return r.Key == key })
			v.Quotas.Rules = append(v.Quotas.Rules, &vldb.QuotaRule{Key: key, Limits: limits, Tree: &vldb.QuotaTree{Marked: true}})
		})
	} else {
		w.Must(w.Commit(&vldb.SetQuota{Volume: w.Volume().ID, Key: key, Limits: limits}))
	}
	for _, n := range w.Nodes {
		n.learn(w.DB.truth)
	}
	w.AwaitCount(w.NewClient(90))
}

func (w *Workload) chargedTo(cl *Client, key cf.QuotaKey) cf.QuotaUsage {
	page, err := cl.QuotaUsage(cf.QuotaQuery{Keys: []cf.QuotaKey{key}})
	w.Must(err)
	return page.Rows[0]
}

// reported reads the usage of all keys, two at a time.
func (w *Workload) reported(cl *Client) ledger {
	all := ledger{}
	for kind := cf.UserQuota; kind <= cf.TreeQuota; kind++ {
		for page := (cf.QuotaPage{More: true, Next: cf.QuotaKey{Kind: kind}}); page.More; {
			var err error
			page, err = cl.QuotaUsage(cf.QuotaQuery{From: page.Next, Limit: 2})
			w.Must(err)
			for _, row := range page.Rows {
				_, twice := all[row.Key]
				w.expect(!twice && len(page.Rows) <= 2, "%v again, in %+v", row.Key, page)
				all[row.Key] = row.Used
			}
		}
	}
	return all
}

// du adds up what a client sees.
func (w *Workload) du(cl *Client) ledger {
	files := map[cf.FileID]bool{cf.Root: true}
	for _, f := range w.walk(cl) {
		files[f.ID] = true
	}
	all := ledger{}
	for _, id := range slices.SortedFunc(maps.Keys(files), func(a, b cf.FileID) int { return int(a.Inode) - int(b.Inode) }) {
		attr, err := cl.GetAttr(id)
		w.Must(err)
		for key := range attr.Owners().Keys {
			all[key] = [cf.Resources]uint64{cf.QuotaBytes: all[key][cf.QuotaBytes] + attr.Used, cf.QuotaFiles: all[key][cf.QuotaFiles] + 1}
		}
	}
	return all
}

// expectLedger leaves time only for what a client cannot see: orphans, and truncations on their way.
func (w *Workload) expectLedger(cl *Client, when string) ledger {
	w.AwaitCount(cl)
	var want ledger
	w.Await(30*time.Second, func() string {
		got := w.reported(cl)
		if want = w.du(cl); !maps.Equal(got, want) {
			w.Outside.Sleep(time.Second)
			return fmt.Sprintf("%s the members report\n%v\nand the files have\n%v", when, got, want)
		}
		return ""
	})
	return want
}

func chown(file cf.FileID, user cf.QuotaKey) *cf.SetAttr {
	return &cf.SetAttr{File: file, Attr: cf.NewAttr{Fields: cf.SetUID, UID: user.ID}}
}

func (w *Workload) markTree(cl *Client, from, to cf.TreeID, files ...cf.Attr) {
	_, err := send(cl, func(l *Life, v *vldb.Volume, _ *cf.Call, changed *int) (err error) {
		*changed, err = l.Router.SetTree(context.Background(), v, v.Restored.Era, from, to, files)
		return err
	})
	w.Must(err)
}

// stirUsage makes random changes of every kind that moves usage, to files of its own in a directory.
func (w *Workload) stirUsage(cl *Client, dir cf.FileID, prefix string, more func() bool) {
	var files []cf.FileID
	var names []string
	for n := 0; more(); n++ {
		name, i := fmt.Sprint(prefix, n, longName(0)), w.Rand.IntN(len(files)+1)
		owner := cf.NewAttr{Fields: cf.SetUID | cf.SetGID, UID: uint32(w.Rand.IntN(7)), GID: uint32(w.Rand.IntN(3))}
		if i == len(files) {
			files, names = append(files, w.mustChange(cl, &cf.Create{Dir: dir, Name: []byte(name), Type: cf.Regular, Attr: owner})), append(names, name)
			continue
		}
		var err error
		switch file, at := files[i], uint64(w.Rand.IntN(4*StripeWidth)); w.Rand.IntN(12) {
		case 0:
			_, err = cl.Change(&cf.SetAttr{File: file, Attr: owner})
		case 1:
			_, err = cl.Truncate(file, at)
		case 2:
			err = cl.deallocate(file, at, StripeWidth)
		case 3:
			err = cl.allocate(file, at, StripeWidth)
		case 4:
			_, err = cl.Change(&cf.SetXattr{File: file, Name: []byte("note"), Value: w.Pattern(1 + w.Rand.IntN(9000))})
		case 5:
			_, err = cl.Change(&cf.Create{Dir: dir, Name: []byte(name), Type: cf.Directory, Attr: owner})
		case 6:
			_, err = cl.Change(&cf.Link{File: file, Dir: dir, Name: []byte(name)})
		case 7:
			_, err = cl.Change(&cf.Remove{Dir: dir, Name: []byte(names[i])})
			files, names = slices.Delete(files, i, i+1), slices.Delete(names, i, i+1)
		case 8:
			if _, err = cl.Truncate(file, 0); err == nil && i > 0 {
				err = cl.clone(files[0], file)
			}
		case 9:
			_, err = cl.Write(file, 0, w.Pattern(100))
		default:
			_, err = cl.Write(file, at, w.Pattern(1+w.Rand.IntN(StripeWidth)))
		}
		w.Must(err)
	}
}

func times(n int) func() bool {
	return func() bool {
		n--
		return n >= 0
	}
}

func TestUsageEqualsARecountAfterCrashesClonesAndRestores(t *testing.T) {
	play(t, splittingEarly(threeNodes()), func(w *Workload, cl *Client) {
		dir := w.newDirOn(cl, 1, cf.Root, "work")
		kept := w.newFileOn(cl, 2, "kept", w.Pattern(5*StripeWidth))
		for i := range 3 * 128 { // so that a count takes several steps
			w.mustChange(cl, &cf.Create{Dir: cf.Root, Name: fmt.Append(nil, i), Type: cf.FIFO})
		}
		w.stirUsage(cl, dir, "early", times(100))
		uncounted, early := w.Snapshot("uncounted"), w.du(cl)

		end := w.Now() + 8*time.Second
		sched.Each(w.Outside, 5, func(role int) {
			switch role {
			case 3:
				w.Must(w.Commit(&vldb.SetQuota{Volume: w.Volume().ID, Key: ann}))
			case 4:
				(&treeStorm{TreeLoad: &TreeLoad{Cluster: w.Cluster}, end: end}).crash()
			default:
				w.stirUsage(w.NewClient(role+1), dir, fmt.Sprint("late", role), func() bool {
					w.Outside.Sleep(w.Between(0, 20*time.Millisecond))
					return w.Now() < end
				})
			}
		})
		w.AwaitHealth()
		w.expect(w.splitOf(cl, dir).Parts != 0, "the directory has not split")
		w.mustChange(cl, chown(dir, bob))
		late := w.expectLedger(cl, "after the crashes")
		counted := w.Snapshot("counted")

		w.Must(cl.Remove("kept"))
		w.MustDo(fileRequest(counted, kept, "again"))
		w.stirUsage(cl, dir, "last", times(30))
		w.expectLedger(cl, "after the restore of a file")
		for id, want := range []ledger{early, late} {
			snapshot := []cf.SnapshotID{uncounted, counted}[id]
			clone := cl.In(w.MustDo(&vldb.CloneVolume{Volume: w.Volume().ID, Snapshot: snapshot, Name: fmt.Sprint("clone", id)}).Target, 0)
			w.expect(maps.Equal(w.expectLedger(clone, "in a clone"), want), "the clone of snapshot %d has other files", snapshot)
			w.MustDo(&vldb.RestoreVolume{Volume: w.Volume().ID, Snapshot: snapshot})
			w.expect(maps.Equal(w.expectLedger(cl, "after a restore"), want), "snapshot %d came back with other files", snapshot)
		}
		w.CheckCopies()
	})
}

func TestTreesAreInheritedAndKeptApart(t *testing.T) {
	play(t, splittingEarly(threeNodes()), func(w *Workload, cl *Client) {
		tree := vldb.TreeKey(7)
		top, outside := w.newDirOn(cl, 1, cf.Root, "top"), w.newDirOn(cl, 2, cf.Root, "outside")
		old := w.newFileIn(cl, 2, top, "old", w.Pattern(4*StripeWidth))
		w.growUntilSplit(cl, top)
		w.limitTo(tree, cf.QuotaLimits{HardBytes: mib})
		refused := func(what string, change cf.Change) {
			_, err := cl.Change(change)
			w.expect(errors.Is(err, cf.ErrCrossVolume), "%s: %v", what, err)
		}
		move := func(dir cf.FileID, name string, to cf.FileID) *cf.Rename {
			return &cf.Rename{Dir: dir, Name: []byte(name), ToDir: to, ToName: []byte(name + "2")}
		}

		w.markTree(cl, 0, 7, cf.Attr{ID: top, Type: cf.Directory})
		refused("renaming what is not marked yet", move(top, "old", top))
		var inside []cf.Attr
		for _, f := range w.walk(cl) {
			if f.dir == top {
				inside = append(inside, f.Attr)
			}
		}
		slices.SortFunc(inside, func(a, b cf.Attr) int { return int(a.ID.Inode) - int(b.ID.Inode) })
		w.markTree(cl, 0, 7, inside...)
		w.mustChange(cl, move(top, "old", top))
		for i := range 9 { // in every part, and with every home
			sub := w.newDirOn(cl, i%3, top, fmt.Sprint("sub", i))
			attr, err := cl.GetAttr(w.mustChange(cl, &cf.Create{Dir: sub, Name: []byte("f"), Type: cf.Regular}))
			w.expect(err == nil && attr.Tree == 7, "a new file is in tree %d (%v)", attr.Tree, err)
			refused("renaming out", move(sub, "f", outside))
			refused("renaming in", move(cf.Root, "shared", sub))
			refused("linking out", &cf.Link{File: attr.ID, Dir: outside, Name: []byte("l")})
			refused("linking in", &cf.Link{File: w.file, Dir: sub, Name: []byte("l")})
			w.mustChange(cl, &cf.Link{File: old, Dir: sub, Name: []byte("l")})
		}
		w.mustChange(cl, move(cf.Root, "top", outside))
		used := w.expectLedger(cl, "in a tree")[tree]
		w.expect(used[cf.QuotaFiles] == uint64(1+len(inside)+18), "the tree has %v, with %d old files", used, len(inside))

		_, err := cl.Write(old, 4*StripeWidth, w.Pattern(mib))
		w.expect(errors.Is(err, cf.ErrQuota), "root fills the tree: %v", err)
		w.write(cl, 0, w.Pattern(mib))
		w.CheckCopies()
	})
}
