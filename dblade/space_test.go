package dblade

import (
	"context"
	"errors"
	"fmt"
	"testing"

	"github.com/sheafnas/sheaf/cf"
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
	if used := r.Status().Used; used < 40*mib {
		t.Errorf("it was full at %d bytes", used)
	}
	err := r.CreateMember(context.Background(), cf.MemberSpec{ID: cf.MemberOf(3, 0)})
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
	must(t, errors.Join(r.DestroyMember(ctx, member1), r.DestroyMember(ctx, member1), r.powerCycle()))
	_, err := u.read(file, 0, 1)
	wantErr(t, "a read", err, cf.ErrStale)
	r.reapAll(t)
	if used := r.Status().Used; used > empty+64*kib {
		t.Errorf("%d bytes are in use, and %d were at first", used, empty)
	}
	if report, err := r.CheckMember(ctx, member2); err != nil || report.Faults > 0 {
		t.Errorf("the check gave %+v, %v", report, err)
	}
}
