package dblade

import (
	"fmt"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade/internal/member"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

func TestChangeAndCtimeAlwaysGrow(t *testing.T) {
	r := newRig(t, 256*mib)
	u := r.as(t, 0, 0)
	file := u.fill("f", nil)
	last := u.attr(file)
	for _, step := range []time.Duration{0, 0, -time.Hour, time.Second, 2 * time.Hour} {
		r.clock.Add(int64(step))
		must(t, r.powerCycle())
		delta := u.do(&cf.Write{File: file, Offset: last.Size, Data: []byte("x")}).File
		if want := (cf.Stamp{Size: last.Size, Change: last.Change, Mtime: last.Mtime, Ctime: last.Ctime}); delta.Before != want {
			t.Errorf("before is %+v, want %+v", delta.Before, want)
		}
		now := delta.After
		if now.Change <= last.Change || now.Ctime <= last.Ctime || now.Mtime <= last.Mtime || now.Size != last.Size+1 {
			t.Errorf("after a clock step of %v, %+v follows %+v", step, now, last)
		}
		last = now
	}
	if last.Mtime != r.time() {
		t.Error("the times did not return to the clock")
	}
}

func TestAReusedInodeHasANewHandle(t *testing.T) {
	u := newRig(t, 256*mib).as(t, 0, 0)
	old := u.fill("f", []byte("old"))
	u.do(removal(cf.Root, "f"))
	if reused := u.fill("f", nil); reused.Inode != old.Inode {
		t.Fatalf("inode %d was not reused", old.Inode)
	}
	_, err := u.read(old, 0, 3)
	wantErr(t, "the old handle", err, cf.ErrStale)
}

func TestExclusiveCreate(t *testing.T) {
	r := newRig(t, 256*mib)
	u := r.as(t, 1, 1)
	exclusive := func(verifier uint64) *cf.Create {
		return &cf.Create{Dir: cf.Root, Name: []byte("lock"), Type: cf.Regular, IfExists: cf.ReuseIfVerified, Verifier: verifier}
	}
	first := u.do(exclusive(42)).File.After
	must(t, r.powerCycle())
	if again := u.do(exclusive(42)).File.After; again != first || first.Atime != r.time() || first.Mtime != r.time() {
		t.Errorf("the repeat gave %+v, and the first %+v", again, first)
	}
	wantErr(t, "another verifier", u.try(exclusive(43)), cf.ErrExists)
	u.do(chmod(first.ID, 0o644))
	wantErr(t, "the same verifier once the client has gone on", u.try(exclusive(42)), cf.ErrExists)
}

func TestListingWhileDeleting(t *testing.T) {
	r := newRig(t, 256*mib)
	u, seen := r.as(t, 0, 0), map[string]int{}
	const names = 5000 // long ones, so that the directory has three levels
	for n := range names {
		u.create(cf.Root, fmt.Sprintf("%0255d", n), cf.FIFO, 0)
	}
	var listing cf.Listing
	must(t, r.ReadDir(&u.call, cf.Root, cf.Page{Budget: 13, EntryCost: 10}, &listing))
	if len(listing.Entries) > 0 || listing.EOF {
		t.Errorf("with no room the listing is %+v", listing)
	}
	for page := (cf.Page{After: 2, Budget: 3000, EntryCost: 10}); !listing.EOF; page.WithAttrs = !page.WithAttrs {
		must(t, r.ReadDir(&u.call, cf.Root, page, &listing))
		for _, e := range listing.Entries {
			if e.Cookie <= page.After || e.Cookie >= 1<<63 || e.Attr.Valid() != page.WithAttrs {
				t.Fatalf("after cookie %d comes %+v", page.After, e)
			}
			page.After = e.Cookie
			seen[string(e.Name)]++
			u.do(removal(cf.Root, string(e.Name)))
		}
		if r.rng.IntN(2) == 0 { // then no replay warms the cache
			must(t, r.agg.Checkpoint())
		}
		must(t, r.powerCycle())
	}
	must(t, r.check())
	if len(seen) != names || u.attr(cf.Root).Used != 0 {
		t.Errorf("%d names were listed, and the directory uses %d bytes", len(seen), u.attr(cf.Root).Used)
	}
}

func TestRepliesAreKeptForATime(t *testing.T) {
	r := newRig(t, 256*mib)
	u := r.as(t, 0, 0)
	u.call.Request = cf.RequestID{Client: [16]byte{1}, Sequence: 7, Checksum: 1}
	mkdir := creation(cf.Root, "d", cf.Directory, 0o755)
	first := u.do(mkdir)
	age := func(minutes int) {
		for range minutes {
			r.clock.Add(int64(member.AgingInterval))
			must(t, r.replica(member1).member().Age(r.time()))
		}
	}

	r.clock.Add(int64(24 * time.Hour)) // a long outage is one minute to the cache
	must(t, r.powerCycle())
	age(4)
	if again := u.do(mkdir); again != first {
		t.Errorf("the retransmission got %+v, want %+v", again, first)
	}
	other := *u
	other.call.Request.Client[0]++
	wantErr(t, "another client with the same xid", other.try(mkdir), cf.ErrExists)

	age(10)
	logged := r.agg.Stats().Logged
	if age(3); r.agg.Stats().Logged != logged {
		t.Error("an idle member with no replies still writes its log")
	}
	wantErr(t, "after the reply has expired", u.try(mkdir), cf.ErrExists)
	u.call.Request.Checksum++
	u.do(creation(cf.Root, "e", cf.Directory, 0o755)) // the same xid, with other arguments
}

func TestCachedReadsNeitherWaitNorAllocate(t *testing.T) {
	r := newRig(t, 256*mib)
	u := r.as(t, 0, 0)
	file := u.fill("f", noise(1, mib))
	must(t, r.agg.Checkpoint())
	must(t, r.powerCycle())
	name, buf, found, data := []byte("f"), make([]byte, 8*kib), new(cf.Found), new(cf.Data)
	reads := func() error {
		if err := r.Lookup(&u.call, cf.Root, name, found); err != nil {
			return err
		}
		return r.Read(&u.call, file, 100*kib, buf, data)
	}
	u.call.NoWait = true
	before := r.disk.Reads()
	if wantErr(t, "a cold read", reads(), cf.ErrWouldBlock); r.disk.Reads() != before {
		t.Error("it went to the disk")
	}
	u.call.NoWait = false
	must(t, reads())
	u.call.NoWait = true
	if n := testing.AllocsPerRun(100, func() { must(t, reads()) }); n > 0 {
		t.Errorf("%v allocations", n)
	}
}

// Copies will differ in their caches, disks and consistency points, and must still agree.
func TestResultsDependOnlyOnTheLog(t *testing.T) {
	history := func(r *rig, meddle func()) (outcomes []cf.Outcome, listing cf.Listing) {
		c, err := newClient(r, member1, 0)
		must(t, err)
		for range 1500 {
			must(t, c.step(256*kib))
			var again cf.Outcome
			_ = r.Change(&c.call, &cf.Link{}, &again) // the reply cache has the answer, or the refusal
			outcomes = append(outcomes, again)
			meddle()
		}
		must(t, r.ReadDir(&c.call, c.root.id, cf.Page{Budget: mib, WithAttrs: true}, &listing))
		return outcomes, listing
	}
	calm, busy := newRoomyRig(t, 1<<30), newRig(t, 256*mib)
	wantOutcomes, wantListing := history(calm, func() {})
	outcomes, listing := history(busy, func() {
		if busy.rng.IntN(5) == 0 {
			busy.reapAll(t)
			must(t, busy.agg.Checkpoint())
		}
	})
	valid := slices.ContainsFunc(outcomes, func(o cf.Outcome) bool { return o.ToDir.After.Valid() })
	if !valid || !slices.Equal(outcomes, wantOutcomes) || !reflect.DeepEqual(listing, wantListing) {
		t.Error("the same commands gave other results")
	}
}

func TestAMemberGivesOutOnlyItsOwnInodeNumbers(t *testing.T) {
	r := newRoomyRig(t, 1<<30)
	r.volumes.Volumes[0].Allotments[0].Members = []int{0, 0, 0} // it takes the first turn only
	u := r.as(t, 0, 0)
	// Filling the chunk in the engine takes a fraction of the time of 65,000 creates.
	volume := r.replica(member1).volume
	for first := cf.Root.Inode + 1; first < cf.InodeChunk; first += 1024 {
		record := &wafl.Record{Position: volume.Applied()}
		must(t, r.agg.Append([]*wafl.Record{record}))
		must(t, volume.Apply(record, func(tx *wafl.Tx) (err error) {
			for n := first; n < min(first+1024, cf.InodeChunk) && err == nil; n++ {
				_, err = tx.NewInode(n)
			}
			return err
		}))
	}
	last := u.create(cf.Root, "next", cf.Regular, 0)
	if last.Inode != 3*cf.InodeChunk {
		t.Errorf("the first file past a chunk got the number %d", last.Inode)
	}
}
