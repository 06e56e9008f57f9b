package sim

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/vldb"
)

// orchard is a volume with a tree of directories under /in, and some files beside it.
type orchard struct {
	*Workload
	cl   *Client
	top  cf.FileID
	dirs []cf.FileID
}

func playOrchard(t *testing.T, story func(*orchard)) {
	play(t, splittingEarly(threeNodes()), func(w *Workload, cl *Client) {
		o := &orchard{Workload: w, cl: cl}
		o.top = o.make(cf.Root, "in", cf.Directory)
		o.dirs = []cf.FileID{o.make(cf.Root, "out", cf.Directory), o.top}
		for i := range 24 {
			dir := o.make(o.dirs[1+w.Rand.IntN(len(o.dirs)-1)], fmt.Sprint("d", i), cf.Directory)
			o.dirs = append(o.dirs, dir)
			o.make(dir, "f", cf.Regular)
		}
		_, err := cl.Write(o.make(o.top, "striped", cf.Regular), 0, w.Pattern(3*StripeWidth))
		w.Must(err)
		w.growUntilSplit(cl, o.dirs[2])
		story(o)
	})
}

func (o *orchard) make(dir cf.FileID, name string, kind cf.FileType) cf.FileID {
	return o.mustChange(o.cl, &cf.Create{Dir: dir, Name: []byte(name), Type: kind})
}

func (o *orchard) plant() cf.TreeID {
	o.Must(o.Commit(&vldb.SetTreeQuota{Volume: 1, Path: []byte("in"), Top: o.top}))
	return o.Volume().Quotas.LastTree
}

func (o *orchard) awaitTrees(volume cf.VolumeID) {
	if j := o.DB.truth.TreeJob(volume); j != nil {
		o.expect(o.AwaitJob(j.ID).State == vldb.Done, "job %d has not ended well", j.ID)
	}
	o.AwaitHealth()
	o.Outside.Sleep(time.Second) // for every node's map
}

// expectMarks wants exactly the files under /in to have an id, and the members' recount to agree.
func (o *orchard) expectMarks(volume cf.VolumeID, id cf.TreeID) {
	o.awaitTrees(volume)
	for path, file := range o.walk(o.cl.In(volume, 0)) {
		want := id
		if !strings.HasPrefix(path+"/", "/in/") {
			want = 0
		}
		o.expect(file.Tree == want, "%.60s is in tree %d, want %d", path, file.Tree, want)
	}
	o.CompareMembers(volume)
}

// stir creates and moves files and directories, in the tree and across its edge, for as long as the job runs.
func (o *orchard) stir(cl *Client) (moved int) {
	for i := 0; o.DB.truth.TreeJob(1) != nil; i++ {
		from, to := o.dirs[o.Rand.IntN(len(o.dirs))], o.dirs[o.Rand.IntN(len(o.dirs))]
		name := fmt.Appendf(nil, "n%d-%d", cl.request.Client[15], i)
		var change cf.Change = &cf.Create{Dir: to, Name: name, Type: cf.Regular}
		page, err := cl.ReadDir(from, cf.Page{After: 2, Budget: 1024})
		if o.Must(err); i%4 != 0 && len(page.Entries) > 0 {
			change = &cf.Rename{Dir: from, Name: slices.Clone(page.Entries[o.Rand.IntN(len(page.Entries))].Name), ToDir: to, ToName: name}
		}
		_, err = cl.Change(change)
		if _, renames := change.(*cf.Rename); err == nil && renames {
			moved++
		}
		o.expect(err == nil || errors.Is(err, cf.ErrCrossVolume) || errors.Is(err, cf.ErrInvalid) || errors.Is(err, cf.ErrNotFound), "%+v: %v", change, err)
	}
	return moved
}

// amidStirring runs three clients and a fault beside the job.
func (o *orchard) amidStirring(fault func()) {
	moved := 0
	sched.Each(o.Outside, 4, func(i int) {
		if i == 0 {
			fault()
		} else {
			n := o.stir(o.NewClient(i + 10*int(o.DB.truth.Cluster.LastJob))) // first, since the others add meanwhile
			moved += n
		}
	})
	o.expect(moved > 0, "nothing was renamed during the job")
}

// cutRunner strikes once the job is some way down the tree.
func (o *orchard) cutRunner() {
	for ; ; o.Outside.Sleep(100 * time.Microsecond) {
		j := o.DB.truth.TreeJob(1)
		if o.expect(j != nil, "the job ended before the fault"); j.Walk != nil && j.Walk.Seen > 0 {
			n := o.Node(j.Runner.Node)
			o.CutPower(n)
			o.Outside.Sleep(300 * time.Millisecond)
			o.Start(n)
			return
		}
	}
}

func TestATreeIsMarkedAndUnmarkedUnderRenames(t *testing.T) {
	for name, fault := range map[string]func(*orchard){"calm": func(*orchard) {}, "power cut": (*orchard).cutRunner} {
		t.Run(name, func(t *testing.T) {
			playOrchard(t, func(o *orchard) {
				for range 4 {
					id := o.plant()
					o.amidStirring(func() { fault(o) })
					o.expectMarks(1, id)
					o.Must(o.Commit(&vldb.RemoveQuota{Volume: 1, Key: vldb.TreeKey(id)}))
					o.amidStirring(func() {})
					o.expectMarks(1, 0)
				}
			})
		})
	}
}

func TestTreesFollowTheirRulesThroughRestoresAndClones(t *testing.T) {
	playOrchard(t, func(o *orchard) {
		bare, first := o.Snapshot("bare"), o.plant()
		o.awaitTrees(1)
		marked := o.Snapshot("marked")
		o.MustDo(&vldb.RestoreVolume{Volume: 1, Snapshot: bare})
		o.expectMarks(1, first)

		o.Must(o.Commit(&vldb.RemoveQuota{Volume: 1, Key: vldb.TreeKey(first)}))
		o.MustDo(&vldb.RestoreVolume{Volume: 1, Snapshot: marked}) // while it is being unmarked
		o.expectMarks(1, 0)

		second := o.plant()
		o.expectMarks(o.MustDo(&vldb.CloneVolume{Volume: 1, Snapshot: marked, Name: "clone"}).Target, second)
	})
}

// In such a snapshot, directories with the mark have files without it, and nothing holds those directories still.
func TestASnapshotFromDuringTheMarkingIsMarkedInFull(t *testing.T) {
	playOrchard(t, func(o *orchard) {
		first := o.plant()
		o.awaitTrees(1)
		for _, dir := range o.dirs[2:] {
			found, err := o.cl.LookupIn(dir, "f")
			o.Must(err)
			o.markTree(o.cl, first, 0, found.File)
		}
		partial := o.Snapshot("partial")
		o.edit(1, func(v *vldb.Volume) {
			rule := *v.Quotas.Rules[0]
			rule.Tree = new(*rule.Tree)
			rule.Tree.Since, v.Quotas.Rules = partial, []*vldb.QuotaRule{&rule}
		})
		for range 2 { // the second time its marks are those of a retired id
			o.MustDo(&vldb.RestoreVolume{Volume: 1, Snapshot: partial})
			o.amidStirring(func() {})
			o.expectMarks(1, o.Volume().Quotas.LastTree)
		}
	})
}

func TestAFileWithANameOutsideCountsForTheTreeUntilThatIsRemoved(t *testing.T) {
	playOrchard(t, func(o *orchard) {
		file := o.make(o.top, "twice", cf.Regular)
		o.mustChange(o.cl, &cf.Link{File: file, Dir: o.dirs[0], Name: []byte("link")})
		id := o.plant()
		o.awaitTrees(1)
		o.mustChange(o.cl, &cf.Remove{Dir: o.top, Name: []byte("twice")})
		attr, err := o.cl.GetAttr(file)
		o.expect(err == nil && attr.Tree == id, "it is in tree %d: %v", attr.Tree, err)
		o.Must(o.Commit(&vldb.RemoveQuota{Volume: 1, Key: vldb.TreeKey(id)}))
		o.expectMarks(1, 0)
	})
}

// There are more directories than a round takes, and more owners than a page holds.
func TestAWideTreeIsMarkedAndReportedInPages(t *testing.T) {
	const owners = cf.MaxQuotaRows + 50
	shape := threeNodes()
	shape.Copies = 1
	play(t, shape, func(w *Workload, cl *Client) {
		o := &orchard{Workload: w, cl: cl}
		o.top = o.make(cf.Root, "in", cf.Directory)
		want := []uint32{0}
		for i := range uint32(owners) {
			kind := map[bool]cf.FileType{true: cf.Directory, false: cf.Regular}[i%3 == 0]
			made := w.mustChange(cl, &cf.Create{Dir: o.top, Name: fmt.Append(nil, i), Type: kind, Attr: cf.NewAttr{Fields: cf.SetUID, UID: 2*i + 2}})
			if want = append(want, 2*i+2); kind == cf.Directory {
				o.make(made, "f", cf.Regular)
			}
		}
		ruled := []uint32{1, 4, 2*owners - 1, 3 * owners} // of which only 4 has a file
		for _, id := range ruled {
			w.Must(w.Commit(&vldb.SetQuota{Volume: 1, Key: cf.QuotaKey{Kind: cf.UserQuota, ID: id}}))
		}
		o.expectMarks(1, o.plant())
		for i, want := range [][]uint32{ruled, slices.Compact(slices.Sorted(slices.Values(append(want, ruled...))))} {
			var got []uint32
			w.On(w.Nodes[0], time.Minute, func(l *Life) {
				counted, err := l.VOD.EachQuota(t.Context(), w.Volume(), cf.UserQuota, i == 1, time.Second, func(q *vldb.QuotaState) bool {
					got = append(got, q.Key.ID)
					w.expect(q.Key.ID != 4 || q.Files.Used == 1, "user 4 has %d files", q.Files.Used)
					return true
				})
				w.expect(counted && err == nil, "counted: %t, %v", counted, err)
			})
			w.expect(slices.Equal(got, want), "got %d users, want %d", len(got), len(want))
		}
	})
}
