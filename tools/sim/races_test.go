package sim

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"testing"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/vldb"
)

func oneCopy() Shape {
	shape := threeNodes()
	shape.Copies = 1
	return shape
}

// holder returns the node that should lead the member with a byte of the file.
func (w *Workload) holder(offset uint64) *Node {
	to, err := vldb.Locate(w.Volume(), w.file.Inode, offset, 0)
	w.Must(err)
	return w.Node(to.Member.Copies[0])
}

// holdNextAnswer delays the next answer that a home gives to a node.
func (w *Workload) holdNextAnswer(to *Node, d time.Duration) {
	w.Network.HoldReply = func(caller cf.NodeID, service cf.Service) time.Duration {
		if caller != to.ID || service != cf.ServiceStripes {
			return 0
		}
		w.Network.HoldReply = nil
		return d
	}
}

// strand has a stripe's member log a write, and cuts it off from the home before it can report.
// It returns the call, so that it can be sent again.
func (w *Workload) strand(offset uint64, data []byte) (again func() error) {
	n := w.holder(offset)
	to, _ := vldb.Locate(w.Volume(), w.file.Inode, offset, 0)
	request := cf.RequestID{Client: [16]byte{9}, Sequence: uint32(w.values)}
	write := func(l *Life) error {
		return l.Blade.Change(&cf.Call{Member: to.Member.ID, Request: request}, &cf.Write{File: w.file, Offset: offset, Data: data}, new(cf.Outcome))
	}
	_, before := w.Leader(to.Member.ID)
	var err error
	w.holdNextAnswer(n, 40*time.Millisecond) // to its question
	sched.Each(w.Outside, 2, func(i int) {
		if i == 0 {
			w.On(n, 5*time.Second, func(l *Life) { err = write(l) })
			return
		}
		w.Outside.Sleep(20 * time.Millisecond)
		w.Network.Cut(n.ID, w.holder(0).ID)
	})
	_, after := w.Leader(to.Member.ID)
	w.expect(errors.Is(err, cf.ErrUnavailable) && after.Applied > before.Applied, "the write was not stranded: %v", err)
	return func() (err error) {
		w.On(n, 5*time.Second, func(l *Life) { err = write(l) })
		return err
	}
}

func TestAWriteThatATruncationOvertakesStillMovesTheChangeAttribute(t *testing.T) {
	play(t, oneCopy(), func(w *Workload, cl *Client) {
		w.write(cl, 0, w.Pattern(3*StripeWidth))
		w.Outside.Sleep(500 * time.Millisecond)
		cached, fresh := w.attr(cl), w.Pattern(8)
		again := w.strand(StripeWidth, fresh)
		cl.Prefer(w.holder(0))
		w.Outside.Go(func() { w.Outside.Sleep(100 * time.Millisecond); w.Network.Heal() })
		cut, err := cl.Change(&cf.SetAttr{File: w.file, Attr: cf.NewAttr{Fields: cf.SetSize, Size: 2 * StripeWidth}})
		w.Must(err)
		w.Must(again())
		got, _, err := cl.Read(w.file, StripeWidth, 8)
		w.expect(err == nil && bytes.Equal(got, fresh), "the write is lost")
		w.expect(cut.File.Before.Change != cached.Change || w.attr(cl).Change != cut.File.After.Change,
			"the bytes changed, and the attributes say that only the truncation did: cached %d, wcc %d to %d, now %d",
			cached.Change, cut.File.Before.Change, cut.File.After.Change, w.attr(cl).Change)
	})
}

func TestALateWriteDoesNotRegrowAFile(t *testing.T) {
	play(t, oneCopy(), func(w *Workload, cl *Client) {
		w.write(cl, 0, w.Pattern(StripeWidth))
		w.strand(StripeWidth, w.Pattern(8))
		w.Kill(w.holder(StripeWidth))
		w.Network.Heal()
		_, err := cl.Truncate(w.file, 0)
		w.Must(err)
		w.write(cl, 0, w.Pattern(8))
		w.Outside.Sleep(time.Minute)
		w.Start(w.holder(StripeWidth))
		w.Outside.Sleep(5 * time.Second)
		w.expect(w.attr(cl).Size == 8, "a minute after it was rewritten with 8 bytes, the file has %d", w.attr(cl).Size)
	})
}

func TestDeletionsFreeLiveMembersWhileOneIsDown(t *testing.T) {
	play(t, oneCopy(), func(w *Workload, cl *Client) {
		const files = 64
		for i := range files {
			file, err := cl.Create(fmt.Sprint(i))
			w.Must(err)
			_, err = cl.Write(file, 0, w.Pattern(3*StripeWidth))
			w.Must(err)
		}
		w.Kill(w.Nodes[2])
		for i := range files {
			w.Must(cl.Remove(fmt.Sprint(i)))
		}
		w.Outside.Sleep(30 * time.Second)
		var usage cf.Usage
		w.On(w.Nodes[1], time.Second, func(l *Life) { w.Must(l.Blade.Usage(&cf.Call{Member: w.Volume().Members[1].ID}, &usage)) })
		w.expect(usage.Used < StripeWidth, "a live member still holds %d stripes of %d", usage.Used/StripeWidth, files)
	})
}

func TestTheSizeHoldsWhileAMemberIsDown(t *testing.T) {
	shape := oneCopy()
	shape.VolumeBytes = 6 * mib
	play(t, shape, func(w *Workload, cl *Client) {
		w.write(cl, 0, w.Pattern(5*mib))
		w.Kill(w.Nodes[2])
		w.Kill(w.Nodes[0])
		w.Start(w.Nodes[0])
		for i, err := 0, error(nil); err == nil; i++ {
			var file cf.FileID
			if file, err = cl.Create(fmt.Sprint(i)); err == nil {
				_, err = cl.Write(file, 0, w.Pattern(StripeWidth))
			}
		}
		w.Start(w.Nodes[2])
		usage, err := cl.Usage()
		w.expect(err == nil && usage.Used <= usage.Size+StripeWidth, "the volume has %+v", usage)
	})
}

func TestARefusalIsRepeatedOnEveryMember(t *testing.T) {
	play(t, oneCopy(), func(w *Workload, root *Client) {
		var answers [2]error
		for stripe := range uint64(2) {
			user := w.NewClient(int(stripe) + 1)
			user.Caller = cf.Credentials{UID: 7, GID: 7}
			for _, mode := range []cf.Mode{0o600, 0o666} {
				_, err := root.Change(&cf.SetAttr{File: w.file, Attr: cf.NewAttr{Fields: cf.SetMode, Mode: mode}})
				w.Must(err)
				user.request.Sequence = 0
				_, answers[stripe] = user.Write(w.file, stripe*StripeWidth, []byte("refused"))
			}
		}
		w.expect(errors.Is(answers[0], cf.ErrAccess) && errors.Is(answers[1], cf.ErrAccess), "a repeat of a refused write got %v at the home and %v elsewhere", answers[0], answers[1])
	})
}

func TestSetGIDIsDroppedAlikeOnEveryMember(t *testing.T) {
	play(t, oneCopy(), func(w *Workload, root *Client) {
		user := w.NewClient(1)
		user.Caller = cf.Credentials{UID: 7, GID: 7}
		var modes [2]cf.Mode
		for stripe := range uint64(2) {
			_, err := root.Change(&cf.SetAttr{File: w.file, Attr: cf.NewAttr{Fields: cf.SetMode, Mode: 0o2666}})
			w.Must(err)
			w.write(user, stripe*StripeWidth, w.Pattern(8))
			modes[stripe] = w.attr(root).Mode
		}
		w.expect(modes[0] == modes[1], "the home left %o and another member %o", modes[0], modes[1])
	})
}

func TestOddIOIsAnsweredAlikeOnEveryMember(t *testing.T) {
	play(t, threeNodes(), func(w *Workload, cl *Client) {
		link, err := cl.Change(&cf.Create{Dir: cf.Root, Name: []byte("l"), Type: cf.Symlink, Target: []byte("x")})
		w.Must(err)
		w.write(cl, 0, w.Pattern(3*StripeWidth))
		const top = cf.MaxFileSize
		offsets := []uint64{0, StripeWidth - 1, StripeWidth, 2 * StripeWidth, top - 3*StripeWidth, top - 2*StripeWidth, top - StripeWidth - 1, top - 2}
		for _, at := range offsets {
			for file, want := range []error{cf.ErrIsDir, cf.ErrInvalid} {
				id := []cf.FileID{cf.Root, link.File.After.ID}[file]
				_, _, readErr := cl.Read(id, at, 2)
				_, writeErr := cl.Write(id, at, []byte("ab"))
				w.expect(errors.Is(readErr, want) && errors.Is(writeErr, want), "at %d: %v and %v, not %v", at, readErr, writeErr, want)
			}
			before := w.attr(cl)
			_, err := send(cl, func(l *Life, v *vldb.Volume, c *cf.Call, res *cf.Outcome) error {
				return l.Router.Write(v, c, &cf.Write{File: w.file, Offset: at}, res)
			})
			w.expect(err == nil && w.attr(cl) == before, "an empty write at %d: %v", at, err)
			w.write(cl, at, []byte("ab"))
			got, _, err := cl.Read(w.file, at, mib)
			w.expect(err == nil && bytes.HasPrefix(got, []byte("ab")), "at %d: %v", at, err)
			_, _, err = cl.Read(w.file, at, 0)
			w.Must(err)
		}
		for _, at := range []uint64{top, top + 1, math.MaxUint64 - 2*StripeWidth, math.MaxUint64 - StripeWidth, math.MaxUint64} {
			got, res, err := cl.Read(w.file, at, mib)
			_, writeErr := cl.Write(w.file, at, []byte("a"))
			w.expect(err == nil && len(got) == 0 && res.EOF && errors.Is(writeErr, cf.ErrTooBig), "at %d: %v, %+v, %v", at, err, res, writeErr)
		}
		attr, err := cl.Truncate(w.file, 0)
		w.expect(err == nil && attr.Used <= cf.InodeBytes, "once empty it uses %d (%v)", attr.Used, err)
		w.CheckCopies()
	})
}

// The nth write fills n bytes with n, so the bytes of a read say what its size must be.
func TestBytesAndSizeAreOfOneMoment(t *testing.T) {
	play(t, oneCopy(), func(w *Workload, writer *Client) {
		const writes = 200
		acknowledged := 0
		sched.Each(w.Outside, 7, func(i int) {
			for i == 0 && acknowledged < writes {
				n := acknowledged + 1
				attr, err := writer.Write(w.file, StripeWidth, bytes.Repeat([]byte{byte(n)}, n))
				w.expect(err == nil && attr.Size == uint64(StripeWidth+n), "write %d left the size %d (%v)", n, attr.Size, err)
				acknowledged = n
			}
			for reader := w.NewClient(i); acknowledged < writes; {
				least := acknowledged
				got, _, err := reader.Read(w.file, StripeWidth, writes)
				w.expect(err == nil && len(got) >= least && (len(got) == 0 || int(got[0]) == len(got)), "after write %d, a read gave %v (%v)", least, got, err)
			}
		})
	})
}

func TestEveryPieceOfARepeatedWriteRunsOnce(t *testing.T) {
	play(t, oneCopy(), func(w *Workload, cl *Client) {
		first, second, late := w.Pattern(6*StripeWidth), w.Pattern(6*StripeWidth), w.NewClient(1)
		w.write(late, 0, first)
		w.expectData(cl, first)
		w.write(cl, 0, second)
		late.request.Sequence = 0
		w.write(late, 0, first)
		w.expectData(cl, second)
	})
}

// during runs meddle while the home's answer to a call on a stripe's leader is on its way.
func (w *Workload) during(offset uint64, delay time.Duration, call func(*Client), meddle func(*Client)) {
	w.Outside.Sleep(time.Second) // until the chores are done
	slow, quick := w.NewClient(1), w.NewClient(2)
	slow.Prefer(w.holder(offset))
	quick.Prefer(w.holder(0))
	w.holdNextAnswer(w.holder(offset), delay)
	sched.Each(w.Outside, 2, func(i int) {
		if i == 0 {
			call(slow)
			return
		}
		w.Outside.Sleep(5 * time.Millisecond)
		meddle(quick)
	})
}

func TestAWriteOfAnOldGenerationWaitsForTheNew(t *testing.T) {
	play(t, oneCopy(), func(w *Workload, cl *Client) {
		w.write(cl, 0, w.Pattern(2*StripeWidth))
		late := w.Pattern(8)
		w.during(StripeWidth, 500*time.Millisecond, func(cl *Client) { w.write(cl, StripeWidth, late) }, func(cl *Client) {
			_, err := cl.Truncate(w.file, 8)
			w.Must(err)
		})
		got, _, err := cl.Read(w.file, StripeWidth, 16)
		w.expect(err == nil && bytes.Equal(got, late), "the stripe holds %x (%v)", got, err)
	})
}

func TestAReadIsOfOneTerm(t *testing.T) {
	play(t, threeNodes(), func(w *Workload, cl *Client) {
		w.write(cl, StripeWidth, bytes.Repeat([]byte{1}, 8))
		n := w.holder(StripeWidth)
		w.RetransmitAfter = time.Minute
		w.during(StripeWidth, 8*time.Second, func(cl *Client) {
			got, _, err := cl.Read(w.file, StripeWidth, 16)
			w.expect(err == nil && len(got) == 8*int(got[0]), "the read gave %v (%v)", got, err)
		}, func(cl *Client) {
			w.partition(n, false)
			w.Outside.Sleep(2 * time.Second)
			w.write(cl, StripeWidth, bytes.Repeat([]byte{2}, 16))
			w.Network.Heal()
		})
	})
}
