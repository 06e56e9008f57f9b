package dblade

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"testing"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade/faulty"
	"github.com/sheafnas/sheaf/dblade/internal/disk"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
	"github.com/sheafnas/sheaf/vldb"
)

func (u *user) usage() (usage cf.Usage) {
	u.t.Helper()
	must(u.t, u.rig.Usage(&u.call, &usage))
	return usage
}

// fillUp appends to a new file, and then creates small ones, until there is no space.
func (u *user) fillUp() (big cf.FileID, small int) {
	u.t.Helper()
	big = u.fill("big", nil)
	for _, chunk := range [][]byte{noise(1, mib), noise(2, 4*kib)} {
		var err error
		for err == nil {
			err = u.try(&cf.Write{File: big, Offset: u.attr(big).Size, Data: chunk})
		}
		wantErr(u.t, "a write", err, cf.ErrNoSpace)
	}
	for ; ; small++ {
		if err := u.try(creation(cf.Root, fmt.Sprint(small), cf.Regular, 0)); err != nil {
			wantErr(u.t, "a create", err, cf.ErrNoSpace)
			return big, small
		}
	}
}

func TestFullVolume(t *testing.T) {
	r := newRig(t, 256*mib)
	r.volumes.Volumes[0].Size = 10 * mib
	u := r.as(t, 0, 0)
	empty := u.usage()
	big, small := u.fillUp()
	if full := u.usage(); full.Used > full.Size || full.Free >= 4*kib {
		t.Errorf("when full, the usage is %+v", full)
	}
	u.do(&cf.Write{File: big, Data: noise(3, mib)}) // an overwrite takes no more
	size := u.attr(big).Size

	// The limit is the one in the log, whatever it is at the replay.
	r.volumes.Volumes[0].Size = mib
	must(t, r.powerCycle())
	if got := u.attr(big).Size; got != size {
		t.Errorf("the size is %d after a replay, want %d", got, size)
	}
	u.do(removal(cf.Root, "big"))
	for n := range small {
		u.do(removal(cf.Root, fmt.Sprint(n)))
	}
	if got := u.usage(); got.Used != empty.Used || got.Files != 1 {
		t.Errorf("when empty again, the usage is %+v", got)
	}
	must(t, r.check())
}

func TestFullAggregate(t *testing.T) {
	r := newRig(t, 48*mib)
	u := r.as(t, 0, 0)
	const files = 20000
	dir := u.create(cf.Root, "d", cf.Directory, 0o777)
	for n := range files {
		u.create(dir, fmt.Sprint(n), cf.Regular, 0)
	}
	big, _ := u.fillUp()
	if used := r.Status().Used; used < 39*mib { // all but labels, log, room for a replay, reserve and one claim
		t.Errorf("it was full at %d bytes", used)
	}
	r.volumes.Volumes, r.followed = append(r.volumes.Volumes, newVolume(3, "three")), nil
	err := r.CreateMember(context.Background(), cf.MemberOf(3, 0))
	wantErr(t, "a new member", err, cf.ErrNoSpace)

	// Their replies must not eat the reserve, and these free nothing.
	u.call.Request.Client[0] = 1
	for range files {
		u.call.Request.Sequence++
		u.do(renaming(cf.Root, "big", cf.Root, "open and deleted"))
		u.call.Request.Sequence++
		u.do(renaming(cf.Root, "open and deleted", cf.Root, "big"))
	}
	u.call.Request = cf.RequestID{}
	must(t, r.powerCycle())
	for n := range files {
		u.do(removal(dir, fmt.Sprint(n)))
	}
	size := u.attr(big).Size
	u.do(removal(cf.Root, "big"))
	// Nothing has worked off the delete queue, so the writes have to.
	u.fill("again", noise(1, int(size)+8*mib))
	must(t, r.check())
}

func TestDestroyingAMemberReturnsItsSpace(t *testing.T) {
	r, ctx := newRig(t, 256*mib), context.Background()
	u, empty := r.as(t, 0, 0), r.Status().Used
	file := u.fill("f", noise(1, 20*mib))
	r.volumes.Volumes[0].State, r.followed = vldb.Deleting, nil
	must(t, errors.Join(r.DestroyMember(ctx, member1), r.DestroyMember(ctx, member1), r.powerCycle()))
	_, err := u.read(file, 0, 1)
	wantErr(t, "a read", err, cf.ErrUnavailable)
	r.reapAll(t)
	if used := r.Status().Used; used > empty+64*kib {
		t.Errorf("%d bytes are in use, and %d were at first", used, empty)
	}
	if report, err := r.CheckMember(ctx, cf.CheckOrder{Member: member2, Budget: cf.SnapshotBudget}); err != nil || report.Faults > 0 {
		t.Errorf("the check gave %+v, %v", report, err)
	}
}

func (u *user) leaveFree(bytes uint64) (ballast cf.FileID) {
	ballast, chunk := u.fill("ballast", nil), noise(1, mib)
	for u.rig.Status().Free > bytes {
		u.do(&cf.Write{File: ballast, Offset: u.attr(ballast).Size, Data: chunk})
	}
	must(u.t, u.rig.agg.Checkpoint())
	return ballast
}

// A replay starts cold, so many of its transactions are undone and tried again.
func TestAReplayNeedsNoMoreSpaceThanTheFirstRun(t *testing.T) {
	r := newRoomyRig(t, 128*mib)
	u := r.as(t, 0, 0)
	var files []cf.FileID
	for n := range 12000 {
		if file := u.create(cf.Root, fmt.Sprint(n), cf.Regular, 0); n%8 == 0 {
			u.do(&cf.Write{File: file, Data: noise(1, 8*kib)})
			files = append(files, file)
		}
	}
	u.leaveFree(20 * mib)
	for _, file := range files {
		u.do(&cf.Write{File: file, Offset: 10, Data: []byte("hello")})
	}
	must(t, r.powerCycle())
	if written := r.agg.Stats().Written; written > 64*kib {
		t.Errorf("the replay ran out of space, and wrote %d bytes", written)
	}
	must(t, r.check())
}

// To log its votes, the node first has to carry the whole log over a consistency point.
func TestStartWithAFullLogOnAFullAggregate(t *testing.T) {
	r := newRoomyRig(t, 128*mib)
	u := r.as(t, 0, 0)
	file := u.leaveFree(3 * mib)
	for r.agg.Stats().LogUsed < 8*mib {
		u.do(&cf.Write{File: file, Data: noise(1, 28*kib)})
	}
	must(t, r.powerCycle())
	u.do(removal(cf.Root, "ballast"))
	must(t, r.check())
}

func TestRenamesLeaveRoomForDeletes(t *testing.T) {
	u := newRig(t, 48*mib).as(t, 0, 0)
	const files = 12000
	dir := u.create(cf.Root, "d", cf.Directory, 0o777)
	for n := range files {
		u.create(dir, fmt.Sprint(n), cf.Regular, 0)
	}
	big, _ := u.fillUp()
	var err error
	for n := 0; n < files && err == nil; n++ {
		err = u.try(renaming(dir, fmt.Sprint(n), dir, fmt.Sprintf("%0250d", n)))
	}
	wantErr(t, "the renames to longer names", err, cf.ErrNoSpace)
	u.do(&cf.SetAttr{File: big, Attr: cf.NewAttr{Fields: cf.SetSize, Size: mib}})
	u.do(removal(cf.Root, "big"))
}

// forgetful drops large writes, so that a test can make gigabytes of them.
type forgetful struct{ *faulty.Disk }

func (d forgetful) Write(at disk.Addr, buffers ...[]byte) error {
	if bytes.HasPrefix(buffers[0], []byte("forget")) {
		return nil
	}
	return d.Disk.Write(at, buffers...)
}

func TestOverwritesDoNotGrowTheDiskWithoutBound(t *testing.T) {
	r := newRoomyRig(t, 20<<30)
	r.wrap = func(d *faulty.Disk) disk.Disk { return forgetful{d} }
	must(t, r.powerCycle())
	u := r.as(t, 0, 0)
	write := &cf.Write{File: u.fill("f", nil), Data: bytes.Repeat([]byte("forget it all..."), mib/16)}
	for range 1500 {
		u.do(write)
	}
	if size := r.disk.Blocks() * disk.BlockSize; size > 600*mib {
		t.Errorf("one file of 1 MiB grew the disk to %d MiB", size/mib)
	}
}

func TestConcurrentClaimsGrowTheDisk(t *testing.T) {
	r := newRig(t, 1<<30)
	// If a claim waited for the others to end, this would never return.
	for range 100 {
		claim, err := r.agg.Admit(mib, wafl.Grows)
		must(t, err)
		defer claim.Release()
	}
	if size := r.disk.Blocks() * disk.BlockSize; size < 200*mib {
		t.Errorf("a disk of %d MiB was promised to 100 large writes", size/mib)
	}
}
