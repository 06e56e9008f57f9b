package sim

import (
	"fmt"
	"testing"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
)

// Reads pass the markers, and can make a member log and report after its image and before the home's.
func TestAClonesReportsAreNewerThanAnyInItsSnapshot(t *testing.T) {
	shape := oneCopy()
	shape.Stripes = 2
	play(t, shape, func(w *Workload, cl *Client) {
		files := make([]cf.FileID, 12)
		for i := range files {
			var err error
			files[i], err = cl.Create(fmt.Sprint(i))
			w.Must(err)
			_, err = cl.Write(files[i], StripeWidth, w.Pattern(cf.BlockSize))
			w.Must(err)
		}
		w.Outside.Sleep(time.Second)
		for _, file := range files { // the other member hears of this only when it next asks
			_, err := cl.Truncate(file, 2*StripeWidth)
			w.Must(err)
		}
		w.AtMoment = func(m Moment) {
			if m.Step == "TakeImage" && !m.After && m.Node == w.holder(0) {
				w.Outside.Sleep(100 * time.Millisecond)
				for _, file := range files {
					_, _, err := cl.Read(file, StripeWidth, 8)
					w.Must(err)
				}
			}
		}
		clone := cl.In(w.MustDo(&vldb.CloneVolume{Volume: 1, Snapshot: w.Snapshot("s"), Name: "clone"}).Target, 0)
		attr, err := clone.Write(files[len(files)-1], StripeWidth, w.Pattern(StripeWidth))
		w.expect(err == nil && attr.Used == StripeWidth, "the file uses %d bytes: %v", attr.Used, err)
		w.CheckCopies()
	})
}
