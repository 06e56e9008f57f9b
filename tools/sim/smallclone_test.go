package sim

import (
	"testing"
	"time"

	"github.com/sheafnas/sheaf/vldb"
	"github.com/sheafnas/sheaf/vldb/route"
)

// In a volume this small the target's home compares figures between its read and its write, and a frozen member holds that up.
func TestASmallCloneCarriesNothingAcrossARestore(t *testing.T) {
	shape := oneCopy()
	shape.VolumeBytes = 16 * mib
	play(t, shape, func(w *Workload, cl *Client) {
		w.DB.MapDelay = time.Millisecond
		source, target := w.newFileOn(cl, 1, "source", []byte("restored")), w.newFileOn(cl, 0, "target", nil)
		snapshot := w.Snapshot("s")
		_, err := cl.Write(source, 0, []byte("replaced"))
		w.Must(err)
		cl.Prefer(w.Nodes[0])
		cloned := w.Outside.NewSignal()
		w.AtMoment = func(m Moment) {
			if m.Step != "CommitRestore" || m.After {
				return
			}
			resume := w.Nodes[2].Process.Pause(false)
			w.Outside.Go(func() {
				w.Outside.Sleep(300 * time.Millisecond)
				resume()
			})
			w.Outside.Go(func() {
				defer cloned.Notify()
				_, err := cl.copyFrom(cl, source, 0, target, 0, route.Copying{Clone: true})
				w.Must(err)
			})
			w.Outside.Sleep(20 * time.Millisecond)
		}
		w.MustDo(&vldb.RestoreVolume{Volume: 1, Snapshot: snapshot})
		w.expect(cloned.WaitFor(time.Minute), "the clone did not end")
		got, _, err := cl.Read(target, 0, mib)
		w.expect(err == nil && (len(got) == 0 || string(got) == "restored"), "the target has %q: %v", got, err)
	})
}
