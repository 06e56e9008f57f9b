package sim

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/vldb"
)

func (w *Workload) onAllNodes(metric string) (sum float64) {
	for _, n := range w.Nodes {
		if n.Up() {
			sum += w.metric(n, metric)
		}
	}
	return sum
}

// homesFor makes a directory on each member in which anybody may create files.
func (w *Workload) homesFor(root *Client) (dirs []cf.FileID) {
	for m := range w.Stripes {
		dirs = append(dirs, w.newDirOn(root, m, cf.Root, fmt.Sprint("home", m)))
		w.mustChange(root, &cf.SetAttr{File: dirs[m], Attr: cf.NewAttr{Fields: cf.SetMode, Mode: 0o777}})
	}
	return dirs
}

func (w *Workload) emptyFileIn(cl *Client, dir cf.FileID, name string) cf.FileID {
	return w.mustChange(cl, &cf.Create{Dir: dir, Name: []byte(name), Type: cf.Regular})
}

// appendUntilRefused writes pieces of one size, and returns where the refused one began.
func (w *Workload) appendUntilRefused(cl *Client, file cf.FileID, at uint64, piece int) uint64 {
	for data := w.Pattern(piece); ; at += uint64(piece) {
		if _, err := cl.Write(file, at, data); err != nil {
			w.expect(errors.Is(err, cf.ErrQuota), "at offset %d: %v", at, err)
			return at
		}
		w.expect(at < 64*mib, "no quota stops the writes")
	}
}

func (w *Workload) expectQuota(what string, err error) {
	w.expect(errors.Is(err, cf.ErrQuota), "%s: %v", what, err)
}

// race has twelve writers on three nodes fill a quota of bytes and of files, and returns its usage.
func (w *Workload) race(key cf.QuotaKey, dirs []cf.FileID, pause time.Duration) [cf.Resources]uint64 {
	sched.Each(w.Outside, 12, func(i int) {
		cl, dir := w.staffMember(i+1, ann), dirs[i/3%len(dirs)]
		if key == staff {
			cl.Caller.UID += uint32(i)
		}
		file, at := w.emptyFileIn(cl, dir, fmt.Sprint("big", i)), uint64(0)
		for n, full := 0, [cf.Resources]bool{}; !full[cf.QuotaBytes] || !full[cf.QuotaFiles]; n++ {
			w.Outside.Sleep(w.Between(0, pause))
			_, err := cl.Change(&cf.Create{Dir: dir, Name: fmt.Append(nil, i, "-", n), Type: []cf.FileType{cf.Regular, cf.Directory}[n%2]})
			if full[cf.QuotaFiles] = errors.Is(err, cf.ErrQuota); !full[cf.QuotaFiles] {
				w.Must(err)
			}
			piece := cf.BlockSize * (1 + w.Rand.IntN(24))
			if _, err = cl.Write(file, at, w.Pattern(piece)); errors.Is(err, cf.ErrQuota) {
				at, full[cf.QuotaBytes] = w.appendUntilRefused(cl, file, at+uint64(piece), cf.BlockSize), true
			} else {
				w.Must(err)
				at += uint64(piece)
			}
		}
	})
	return w.chargedTo(w.NewClient(91), key).Used
}

func TestWritersOnThreeNodesFillAQuotaExactly(t *testing.T) {
	for _, key := range []cf.QuotaKey{ann, staff} {
		t.Run(key.Kind.String(), func(t *testing.T) {
			play(t, threeNodes(), func(w *Workload, root *Client) {
				dirs := w.homesFor(root)
				w.limitTo(key, cf.QuotaLimits{HardBytes: 8 * mib, HardFiles: 150})
				used := w.race(key, dirs, 0)
				w.expect(used == [...]uint64{8 * mib, 150}, "%v has %v", key, used)
				w.expect(w.onAllNodes("sheaf_quota_recalls_total") > 0 && w.onAllNodes("sheaf_quota_refusals_total") >= 24, "the metrics missed it")
				w.expectLedger(root, "at the limit")
			})
		})
	}
}

// No outage here lasts as long as a survey's patience, and no failure may let usage pass the limit.
func TestQuotaStorms(t *testing.T) {
	for seed := *firstSeed; seed < *firstSeed+max(*seeds/8, 1); seed++ {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			shape := threeNodes()
			shape.Copies = []int{1, 3}[seed%2]
			if err := Play(seeded(seed), shape, func(c *Cluster) { NewWorkload(c).quotaStorm() }); err != nil {
				t.Errorf("%v\nreplay it with: go test ./tools/sim -run QuotaStorms -v -args -seed=%d -seeds=1 -trace", err, seed)
			}
		})
	}
}

func (w *Workload) quotaStorm() {
	root, over := w.NewClient(0), false
	dirs, limits := w.homesFor(root), [...]uint64{uint64(2+w.Rand.IntN(4)) * mib, uint64(40 + w.Rand.IntN(60))}
	w.limitTo(ann, cf.QuotaLimits{HardBytes: limits[cf.QuotaBytes], HardFiles: limits[cf.QuotaFiles]})
	sched.Each(w.Outside, 2, func(role int) {
		if role == 0 {
			w.race(ann, dirs, 100*time.Millisecond)
			over = true
			return
		}
		for w.Outside.Sleep(w.Between(0, 400*time.Millisecond)); !over; w.Outside.Sleep(w.Between(400*time.Millisecond, 600*time.Millisecond)) {
			if n := w.Nodes[w.Rand.IntN(len(w.Nodes))]; w.Chance(0.6) {
				w.blackOut(n)
				w.Outside.Sleep(w.Between(0, time.Second))
				w.Start(n)
			} else {
				w.partition(n, w.Chance(0.5))
				w.Outside.Sleep(w.Between(0, 2*time.Second))
				w.Network.Heal()
			}
			w.AwaitHealth()
		}
	})
	used := w.expectLedger(root, "after the storm")[ann]
	w.expect(used == limits, "the limits are %v, and the files have %v", limits, used)
	w.CheckCopies()
}

func TestWhatAFullQuotaAllows(t *testing.T) {
	play(t, threeNodes(), func(w *Workload, root *Client) {
		dirs, cl := w.homesFor(root), w.staffMember(1, ann)
		own := w.newDirOn(cl, 0, dirs[0], "own")
		big, small, empty := w.emptyFileIn(cl, dirs[1], "big"), w.emptyFileIn(cl, own, "small"), w.emptyFileIn(cl, dirs[2], "empty")
		gift := w.newFileOn(root, 2, "gift", w.Pattern(4*StripeWidth))
		_, err := cl.Write(small, 0, w.Pattern(4*StripeWidth))
		w.Must(err)
		w.limitTo(ann, cf.QuotaLimits{HardBytes: 2 * mib, HardFiles: 4})
		end := w.appendUntilRefused(cl, big, w.appendUntilRefused(cl, big, 0, StripeWidth), cf.BlockSize)
		full := w.chargedTo(root, ann).Used
		w.expect(full == [...]uint64{2 * mib, 4}, "a full quota has %v", full)

		_, err = root.Change(chown(gift, ann))
		w.expectQuota("chown", err)
		for i := range 3 { // on each member in turn
			_, err = cl.Change(&cf.Create{Dir: dirs[0], Name: []byte("d"), Type: cf.Directory})
			w.expectQuota("mkdir", err)
			_, err = root.Write(big, end+uint64(i)*StripeWidth, w.Pattern(cf.BlockSize))
			w.expectQuota("root's write", err)
			w.expectQuota("allocate", cl.allocate(big, end+uint64(i)*StripeWidth, cf.BlockSize))
		}
		_, err = cl.Change(&cf.SetXattr{File: big, Name: []byte("note"), Value: w.Pattern(2000)})
		w.expectQuota("an extended attribute", err)
		w.expectQuota("a clone", cl.clone(small, empty))
		w.expect(w.expectLedger(root, "after refusals")[ann] == full, "a refusal took something")

		w.limitTo(ann, cf.QuotaLimits{HardBytes: mib, HardFiles: 1})
		surveys := w.onAllNodes("sheaf_quota_surveys_total")
		_, err = cl.Write(big, 100, w.Pattern(mib))
		w.Must(err)
		w.mustChange(cl, &cf.Rename{Dir: own, Name: []byte("small"), ToDir: own, ToName: []byte(".nfs0001")})
		w.mustChange(cl, &cf.Link{File: big, Dir: dirs[0], Name: []byte("link")})
		w.Must(cl.deallocate(big, 1000, 3*StripeWidth))
		_, err = cl.Truncate(big, end+mib)
		w.Must(err)
		w.expect(w.onAllNodes("sheaf_quota_surveys_total") == surveys, "changes that add nothing have asked for credit")

		// Whichever member frees space, any other can use it at once.
		w.limitTo(ann, cf.QuotaLimits{HardBytes: 2 * mib})
		w.appendUntilRefused(cl, empty, 0, cf.BlockSize)
		for what, free := range []cf.Change{
			&cf.Remove{Dir: own, Name: []byte(".nfs0001")}, &cf.SetAttr{File: big, Attr: cf.NewAttr{Fields: cf.SetSize, Size: mib}}, chown(big, bob),
		} {
			w.mustChange(root, free)
			at := uint64(what+1) * 4 * mib
			w.expect(w.appendUntilRefused(cl, empty, at, StripeWidth) >= at+4*StripeWidth, "%T has freed too little", free)
		}
		_, err = cl.Truncate(empty, 0)
		w.Must(err)
		w.mustChange(root, chown(gift, ann))
		for n := range 8 { // each takes as much as the gift
			err = cl.clone(gift, w.emptyFileIn(cl, dirs[n%3], fmt.Sprint("clone", n)))
			w.expect(n < 7 && err == nil || n == 7 && errors.Is(err, cf.ErrQuota), "clone %d: %v", n, err)
		}
		w.expectLedger(root, "at the end")
		w.CheckCopies()
	})
}

func TestASoftLimitHoldsAfterItsGrace(t *testing.T) {
	play(t, threeNodes(), func(w *Workload, root *Client) {
		const soft, grace = 8 * StripeWidth, time.Hour
		dirs, cl := w.homesFor(root), w.staffMember(1, ann)
		w.Must(w.Commit(&vldb.SetGrace{Volume: w.Volume().ID, Grace: grace}))
		w.limitTo(ann, cf.QuotaLimits{SoftBytes: soft, HardBytes: 4 * soft})
		file, stripes := w.emptyFileIn(cl, dirs[1], "f"), uint64(0)
		grow := func() error {
			_, err := cl.Write(file, stripes*StripeWidth, w.Pattern(StripeWidth))
			stripes++
			return err
		}
		skip := func(d time.Duration) {
			for _, n := range w.Nodes {
				n.Process.StepWall(d)
			}
		}
		since := func() cf.Time {
			usage := w.chargedTo(root, ann)
			return usage.OverSince(cf.QuotaBytes, soft)
		}
		for range 8 {
			w.Must(grow())
		}
		w.expect(since() == 0, "the grace runs at the limit")
		w.Must(grow())
		first := since()
		w.expect(first != 0, "no grace runs over the limit")

		sched.Each(w.Outside, len(w.Nodes), func(i int) {
			w.CutPower(w.Nodes[i])
			w.Start(w.Nodes[i])
		})
		w.AwaitHealth()
		skip(grace - 5*time.Minute) // the clocks differ by minutes
		for range 3 {
			w.Must(grow())
		}
		w.expect(since() == first, "the grace began at %d, and now at %d", first, since())
		skip(10 * time.Minute)
		for range 3 {
			w.expectQuota("after the grace", grow())
		}

		_, err := cl.Truncate(file, soft)
		w.Must(err)
		w.expect(since() == 0, "the grace runs after a truncation")
		stripes = w.appendUntilRefused(cl, file, soft, StripeWidth) / StripeWidth
		w.expect(stripes == 32 && since() > first, "a second grace, since %d, lets the file have %d stripes", since(), stripes)
	})
}

func TestADeadMemberStopsOnlyUsersNearTheirQuota(t *testing.T) {
	play(t, oneCopy(), func(w *Workload, root *Client) {
		dirs, dead := w.homesFor(root), w.Node(w.Volume().Members[2].Copies[0])
		w.limitTo(ann, cf.QuotaLimits{HardFiles: 30})
		w.limitTo(bob, cf.QuotaLimits{HardFiles: 30})
		w.Kill(dead)
		cl, other := w.staffMember(1, ann), w.staffMember(2, bob)
		cl.Avoid, other.Avoid = dead, dead
		for i := range 20 {
			w.emptyFileIn(cl, dirs[i%2], fmt.Sprint(i))
		}
		w.emptyFileIn(other, dirs[0], "bob")
		w.expect(cl.LongestWait < 6*time.Second && other.LongestWait < time.Second, "they waited %v and %v", cl.LongestWait, other.LongestWait)
		w.expect(w.onAllNodes("sheaf_quota_guesses_total") > 0, "no guess was counted")

		made := 20
		sched.Each(w.Outside, 2, func(role int) {
			if role == 0 {
				w.Outside.Sleep(10 * time.Second)
				w.expect(made == 20, "%d files took the dead member's share", made)
				w.Start(dead)
				return
			}
			for ; made < 30; made++ {
				w.emptyFileIn(cl, dirs[made%2], fmt.Sprint(made))
			}
		})
		_, err := cl.Create("more")
		w.expectQuota("one more", err)
	})
}

func TestWritersFarBelowTheirQuotaSeldomAsk(t *testing.T) {
	play(t, threeNodes(), func(w *Workload, root *Client) {
		dirs, cl := w.homesFor(root), w.staffMember(1, ann)
		w.limitTo(ann, cf.QuotaLimits{HardBytes: 512 * mib, HardFiles: 10000})
		for i := range 60 {
			_, err := cl.Write(w.emptyFileIn(cl, dirs[i%3], fmt.Sprint(i)), StripeWidth-100, w.Pattern(200))
			w.Must(err)
		}
		surveys, repeated := w.onAllNodes("sheaf_quota_surveys_total"), w.onAllNodes("sheaf_quota_changes_repeated_total")
		w.expect(surveys == 2*3 && repeated == 0, "%v surveys, and %v changes logged twice", surveys, repeated)
	})
}

func TestAShortOutageLetsNobodyPassAQuota(t *testing.T) {
	play(t, oneCopy(), func(w *Workload, root *Client) {
		dirs, cl, away := w.homesFor(root), w.staffMember(1, ann), w.Node(w.Volume().Members[2].Copies[0])
		w.limitTo(ann, cf.QuotaLimits{HardFiles: 30})
		for i := range 30 {
			w.emptyFileIn(cl, dirs[2], fmt.Sprint(i))
		}
		w.Kill(away)
		w.Outside.Go(func() {
			w.Outside.Sleep(3 * time.Second)
			w.Start(away)
		})
		_, err := cl.Create("more")
		w.expectQuota("on a member that has never heard of those files", err)
	})
}

func TestAStripeThatItsHomeHasNotHeardOfCounts(t *testing.T) {
	play(t, oneCopy(), func(w *Workload, root *Client) {
		gift := w.newFileOn(root, 0, "gift", w.Pattern(12*StripeWidth))
		w.mustChange(root, chown(w.file, ann))
		w.limitTo(ann, cf.QuotaLimits{HardBytes: 12*StripeWidth + cf.BlockSize})
		w.write(root, StripeWidth, w.Pattern(cf.BlockSize)) // which leaves that member credit to spare
		w.Outside.Sleep(time.Second)
		w.strand(StripeWidth+cf.BlockSize, w.Pattern(cf.BlockSize))
		w.Network.Heal()
		_, err := root.Change(chown(gift, ann))
		w.expectQuota("a gift that fits only without the stripe", err)
	})
}
