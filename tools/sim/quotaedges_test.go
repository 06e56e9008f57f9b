package sim

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/vldb"
	"github.com/sheafnas/sheaf/vldb/route"
)

// surveysIn returns how many surveys all leaders make while something runs.
func (w *Workload) surveysIn(run func()) int {
	before := w.onAllNodes("sheaf_quota_surveys_total")
	run()
	return int(w.onAllNodes("sheaf_quota_surveys_total") - before)
}

func (w *Workload) attrOf(cl *Client, file cf.FileID) cf.Attr {
	attr, err := cl.GetAttr(file)
	w.Must(err)
	return attr
}

func TestAnAllocationThatCannotFitAQuotaTakesNothing(t *testing.T) {
	for _, key := range []cf.QuotaKey{ann, staff} {
		t.Run(key.Kind.String(), func(t *testing.T) {
			play(t, threeNodes(), func(w *Workload, root *Client) {
				cl := w.staffMember(1, ann)
				file := w.emptyFileIn(cl, w.homesFor(root)[0], "f")
				w.limitTo(key, cf.QuotaLimits{HardBytes: 6 * mib})
				refused := func(offset, length, kept uint64) {
					w.expectQuota("allocate", cl.allocate(file, offset, length))
					attr := w.attrOf(cl, file)
					w.expect(attr.Size == kept && attr.Used == kept, "%d bytes at %d left the size %d, with %d used", length, offset, attr.Size, attr.Used)
				}
				refused(0, 7*mib, 0)
				w.Must(cl.allocate(file, 0, 4*mib))
				refused(4*mib, 3*mib, 4*mib)
				w.Must(cl.allocate(file, mib, 5*mib))
				w.Must(cl.allocate(file, 0, 6*mib))
				w.limitTo(key, cf.QuotaLimits{HardBytes: mib})
				w.Must(cl.allocate(file, 0, 6*mib))
			})
		})
	}
}

func TestAnAdministratorsChangeIsChargedButNotRefused(t *testing.T) {
	play(t, threeNodes(), func(w *Workload, root *Client) {
		cl, admin := w.staffMember(1, ann), w.NewClient(2)
		admin.Caller.Admin = true
		file := w.emptyFileIn(cl, w.homesFor(root)[0], "f")
		w.limitTo(ann, cf.QuotaLimits{HardBytes: StripeWidth})
		w.Must(cl.allocate(file, 0, StripeWidth))
		for i := range uint64(3) { // on each member
			_, err := root.Write(file, (i+1)*StripeWidth, w.Pattern(StripeWidth))
			w.expectQuota("root's write", err)
			_, err = admin.Write(file, (i+1)*StripeWidth, w.Pattern(StripeWidth))
			w.Must(err)
		}
		w.Must(admin.allocate(file, 4*StripeWidth, 3*StripeWidth))
		used := w.expectLedger(root, "over the limit")[ann]
		w.expect(used[cf.QuotaBytes] == 7*StripeWidth, "the owner is charged %v", used)
	})
}

func TestCopiesAndClonesStopAtAQuota(t *testing.T) {
	const size, limit = 9 * StripeWidth, 5 * StripeWidth
	play(t, threeNodes(), func(w *Workload, root *Client) {
		dirs, cl, data := w.homesFor(root), w.staffMember(1, ann), w.Pattern(size)
		original := w.newFileOn(root, 1, "original", data)
		w.mustChange(root, &cf.SetAttr{File: original, Attr: cf.NewAttr{Fields: cf.SetMode, Mode: 0o644}})
		w.limitTo(ann, cf.QuotaLimits{HardBytes: limit})
		for home, dir := range dirs { // so that pieces are shared on one, and written on the others
			for _, clone := range []bool{true, false} {
				file := w.emptyFileIn(cl, dir, "f")
				_, err := cl.copyFrom(cl, original, 0, file, 0, route.Copying{Clone: clone})
				w.expectQuota("the whole file", err)
				w.expect(w.attrOf(cl, file).Size == 0, "the refusal of a whole file has left some of it")

				var at uint64 = StripeWidth
				for err = nil; err == nil && at < size; {
					var done uint64
					if done, err = cl.copyFrom(cl, original, at, file, at, route.Copying{Clone: clone}); err == nil {
						got, _, err := cl.Read(file, at, int(min(done, StripeWidth)))
						w.expect(err == nil && bytes.Equal(got, data[at:][:min(done, StripeWidth)]), "a short copy has other bytes (%v)", err)
						at += done
					}
				}
				w.expectQuota("a range", err)
				used := w.expectLedger(root, "after a range")[ann]
				w.expect(used[cf.QuotaBytes] == limit, "at home %d a range has taken %v", home, used)
				w.mustChange(cl, &cf.Remove{Dir: dir, Name: []byte("f")})
			}
		}

		// A clone over as many blocks adds nothing.
		file := w.emptyFileIn(cl, dirs[0], "f")
		w.limitTo(ann, cf.QuotaLimits{HardBytes: size})
		for range 2 {
			w.Must(cl.clone(original, file))
		}
		w.CheckCopies()
	})
}

func TestWritersInTheirGraceTimeSeldomAsk(t *testing.T) {
	for _, hard := range []uint64{0, 512 * mib} {
		t.Run(fmt.Sprint("hard=", hard), func(t *testing.T) {
			play(t, threeNodes(), func(w *Workload, root *Client) {
				const grace = time.Hour
				cl := w.staffMember(1, ann)
				file := w.emptyFileIn(cl, w.homesFor(root)[0], "f")
				w.Must(w.Commit(&vldb.SetGrace{Volume: w.Volume().ID, Grace: grace}))
				w.limitTo(ann, cf.QuotaLimits{SoftBytes: cf.BlockSize, HardBytes: hard})
				grow := func(stripe int) error {
					_, err := cl.Write(file, uint64(stripe)*StripeWidth, w.Pattern(cf.BlockSize))
					return err
				}
				surveys := w.surveysIn(func() {
					for i := range 120 {
						w.Must(grow(i))
					}
				})
				w.expect(surveys <= 15, "120 writes took %d surveys", surveys)
				for _, n := range w.Nodes {
					n.Process.StepWall(2 * grace)
				}
				for i := range 3 {
					w.expectQuota("with credit from the grace time", grow(120+i))
				}
			})
		})
	}
}

func TestClientsThatInsistOnAFullQuotaArePaced(t *testing.T) {
	play(t, oneCopy(), func(w *Workload, root *Client) {
		const spell, beats = 500 * time.Millisecond, 25
		dir, other := w.homesFor(root)[0], w.staffMember(1, bob)
		w.emptyFileIn(w.staffMember(2, ann), dir, "only")
		w.limitTo(ann, cf.QuotaLimits{HardFiles: 1})
		w.limitTo(bob, cf.QuotaLimits{HardFiles: 10000})
		var alone int
		for _, clients := range []int{0, 1, 8} {
			end, refusals, made := w.Now()+spell, 0, 0
			surveys := w.surveysIn(func() {
				sched.Each(w.Outside, clients+1, func(i int) {
					for ; i == clients && w.Now() < end; made++ {
						w.emptyFileIn(other, dir, fmt.Sprint(end, "-", made))
					}
					for cl := w.staffMember(10*clients+i+3, ann); w.Now() < end; refusals++ {
						_, err := cl.Change(&cf.Create{Dir: dir, Name: []byte("second"), Type: cf.Regular})
						w.expectQuota("a second file", err)
					}
				})
			})
			alone = cmp.Or(alone, made)
			w.expect(refusals <= clients*(beats+2) && surveys <= 3*beats, "%d clients got %d refusals from %d surveys", clients, refusals, surveys)
			w.expect(made >= alone*3/4, "another user made %d files in the same directory, and %d alone", made, alone)
		}
	})
}

// A change that stayed in its member would keep others from directories, allocations and snapshots.
func TestAChangeThatNeedsADeadMembersShareIsSentBackAtOnce(t *testing.T) {
	play(t, oneCopy(), func(w *Workload, root *Client) {
		dir, cl, dead := w.homesFor(root)[0], w.staffMember(1, ann), w.Node(w.Volume().Members[2].Copies[0])
		w.limitTo(ann, cf.QuotaLimits{HardFiles: 3})
		w.Kill(dead)
		cl.Avoid = dead
		w.emptyFileIn(cl, dir, "first")
		w.emptyFileIn(cl, dir, "second")
		w.Outside.Sleep(time.Second) // for the attempts that the client gave up on
		var failure error
		surveys := w.surveysIn(func() {
			_, _ = send(cl, func(l *Life, v *vldb.Volume, call *cf.Call, res *cf.Outcome) error {
				failure = l.Router.Change(v, call, &cf.Create{Dir: dir, Name: []byte("third"), Type: cf.Regular}, false, res)
				return nil
			})
		})
		w.expect(errors.Is(failure, cf.ErrUnavailable) && surveys <= 2, "%v, after %d surveys", failure, surveys)
	})
}

func TestADeadMemberDoesNotPauseUsersWhoHaveWrittenBefore(t *testing.T) {
	play(t, oneCopy(), func(w *Workload, root *Client) {
		dir, cl, dead := w.homesFor(root)[0], w.staffMember(1, ann), w.Node(w.Volume().Members[2].Copies[0])
		w.limitTo(ann, cf.QuotaLimits{HardFiles: 1000, HardBytes: 64 * mib})
		cl.Avoid = dead
		_, err := cl.Write(w.emptyFileIn(cl, dir, "before"), 0, w.Pattern(100))
		w.Must(err)
		w.Outside.Sleep(15 * time.Second) // for which no credit lasts
		w.Kill(dead)
		for i := range 70 {
			w.emptyFileIn(cl, dir, fmt.Sprint(i))
			w.Outside.Sleep(100 * time.Millisecond)
		}
		w.expect(cl.LongestWait < time.Second, "a change waited %v", cl.LongestWait)
	})
}

func TestALedgerFromASnapshotIsKeptUp(t *testing.T) {
	play(t, threeNodes(), func(w *Workload, cl *Client) {
		w.limitTo(ann, cf.QuotaLimits{HardFiles: 1000})
		counted := w.Snapshot("counted")
		w.dropQuotas()
		w.Outside.Sleep(5 * time.Second)
		w.MustDo(&vldb.RestoreVolume{Volume: w.Volume().ID, Snapshot: counted})
		w.stirUsage(cl, cf.Root, "later", times(30))
		w.limitTo(ann, cf.QuotaLimits{HardFiles: 1000})
		w.expectLedger(cl, "after the restore")

		clone := cl.In(w.MustDo(&vldb.CloneVolume{Volume: w.Volume().ID, Snapshot: counted, Name: "clone"}).Target, 0)
		w.stirUsage(clone, cf.Root, "cloned", times(30))
		w.expectLedger(clone, "in a clone")
		w.Outside.Sleep(time.Second) // for the followers
		w.CheckCopies()
	})
}
