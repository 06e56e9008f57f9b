package sim

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/sheafnas/sheaf/cf"
)

func (w *Workload) usageOfMembers() (parts []cf.Usage) {
	w.On(w.Nodes[0], time.Second, func(l *Life) {
		_, err := l.Router.Usage(w.Volume(), &parts)
		w.Must(err)
	})
	return parts
}

func (w *Workload) attr(cl *Client) cf.Attr {
	attr, err := cl.GetAttr(w.file)
	w.Must(err)
	return attr
}

func TestAFileLiesEvenlyAndIsCountedOnce(t *testing.T) {
	play(t, threeNodes(), func(w *Workload, cl *Client) {
		const size = 6 * mib
		w.write(cl, 0, w.Pattern(size))
		for i, part := range w.usageOfMembers() {
			w.expect(part.Used >= size/3 && part.Used < size/3+4*cf.BlockSize, "member %d holds %d bytes", i, part.Used)
		}
		usage, err := cl.Usage()
		w.Must(err)
		w.expect(usage.Files == 2 && usage.Used/mib == 6 && usage.Free < 512*mib, "the volume has %+v", usage)
		w.expect(w.attr(cl).Used == size, "the file uses %d bytes", w.attr(cl).Used)
		attr, err := cl.Truncate(w.file, mib)
		w.expect(err == nil && attr.Used == mib, "once cut, it uses %d bytes (%v)", attr.Used, err)
	})
}

func TestOneMemberMayUseTheWholeVolume(t *testing.T) {
	shape := threeNodes()
	shape.VolumeBytes = 6 * mib
	play(t, shape, func(w *Workload, cl *Client) {
		var err error
		var files int
		for ; err == nil; files++ {
			var file cf.FileID
			if file, err = cl.Create(fmt.Sprint(files)); err == nil {
				_, err = cl.Write(file, 0, w.Pattern(StripeWidth))
			}
		}
		w.expect(errors.Is(err, cf.ErrNoSpace) && files*StripeWidth > 5*mib+mib/2, "after %d files: %v", files, err)
		_, err = cl.Write(w.file, StripeWidth, w.Pattern(StripeWidth))
		w.expect(errors.Is(err, cf.ErrNoSpace), "another member's write gave %v", err)
		w.Must(errors.Join(cl.Remove("0"), cl.Remove("1")))
		w.write(cl, StripeWidth, w.Pattern(StripeWidth))
	})
}

func TestOtherMembersKeepTheHomesPermissions(t *testing.T) {
	play(t, threeNodes(), func(w *Workload, root *Client) {
		user := w.NewClient(1)
		user.Caller = cf.Credentials{UID: 7, GID: 7}
		chmod := func(mode cf.Mode) {
			_, err := root.Change(&cf.SetAttr{File: w.file, Attr: cf.NewAttr{Fields: cf.SetMode, Mode: mode}})
			w.Must(err)
		}
		chmod(0o600)
		w.write(root, StripeWidth, w.Pattern(8))
		_, _, readErr := user.Read(w.file, StripeWidth, 8)
		_, writeErr := user.Write(w.file, StripeWidth, w.Pattern(8))
		w.expect(errors.Is(readErr, cf.ErrAccess) && errors.Is(writeErr, cf.ErrAccess), "a stranger got %v and %v", readErr, writeErr)

		chmod(0o6777)
		w.write(user, StripeWidth, w.Pattern(8))
		w.expect(w.attr(root).Mode == 0o777, "a stranger's write left the mode %o", w.attr(root).Mode)
		chmod(0o6777)
		w.write(root, StripeWidth, w.Pattern(8))
		w.expect(w.attr(root).Mode == 0o6777, "root's write left the mode %o", w.attr(root).Mode)
	})
}

// cp -p sets the time right after its last write.
func TestARepeatedReportLeavesTheTimesAlone(t *testing.T) {
	play(t, threeNodes(), func(w *Workload, cl *Client) {
		w.write(cl, 0, w.Pattern(3*StripeWidth))
		set, err := cl.Change(&cf.SetAttr{File: w.file, Attr: cf.NewAttr{Fields: cf.SetMtime, Mtime: 42}})
		w.Must(err)
		for _, n := range w.Nodes {
			w.Kill(n)
			w.Start(n)
		}
		w.AwaitHealth()
		_, _, err = cl.Read(w.file, 0, 3*StripeWidth)
		w.expect(err == nil && w.attr(cl) == set.File.After, "%+v became %+v (%v)", set.File.After, w.attr(cl), err)
	})
}

func TestTruncateAndDeleteReachAMemberThatWasDown(t *testing.T) {
	shape := threeNodes()
	shape.Copies = 1
	play(t, shape, func(w *Workload, cl *Client) {
		const kept = StripeWidth + 100
		want, empty := w.Pattern(mib), w.usageOfMembers()
		doomed, err := cl.Create("doomed")
		w.Must(err)
		_, err = cl.Write(doomed, 0, want)
		w.Must(err)
		w.write(cl, 0, want)
		w.Kill(w.Nodes[1])
		w.Kill(w.Nodes[2])
		_, cutErr := cl.Truncate(w.file, kept)
		_, growErr := cl.Truncate(w.file, mib)
		w.Must(errors.Join(cutErr, growErr, cl.Remove("doomed")))
		w.CutPower(w.Nodes[0])
		for _, n := range w.Nodes {
			w.Start(n)
		}
		w.Outside.Sleep(time.Second)
		parts := w.usageOfMembers()
		left := parts[1].Used + parts[2].Used - empty[1].Used - empty[2].Used
		w.expect(left == cf.BlockSize+2*cf.InodeBytes, "with no client's help, the members still hold %d bytes", left)
		clear(want[kept:])
		w.expectData(cl, want)
	})
}
