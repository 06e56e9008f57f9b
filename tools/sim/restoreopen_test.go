package sim

import (
	"bytes"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/sheafnas/sheaf/cf"
)

// In these the source's home, which leads the restore, is member 1, and the name is on member 0.

func TestAnOpenFileOutlivesTheRestoreThatReplacesIt(t *testing.T) {
	play(t, oneCopy(), func(w *Workload, cl *Client) {
		data, old := w.numbered(3*StripeWidth), w.Pattern(3*StripeWidth)
		source := w.newFileOn(cl, 1, "source", data)
		snapshot, holder := w.Snapshot("s"), w.NewTenant("holder", w.Nodes[0])
		for home := range 3 {
			name := fmt.Sprint("victim", home)
			victim := w.newFileOn(cl, home, name, old)
			w.Must(holder.Open(victim, cf.Reading))
			w.MustDo(fileRequest(snapshot, source, name))
			w.expectFile(cl, name, data)
			w.idle(3*time.Second, holder)
			got, err := holder.Read(victim, 0, len(old))
			w.expect(err == nil && bytes.Equal(got, old), "%s has %d bytes that are not those it had: %v", name, len(got), err)
			attr, err := cl.GetAttr(victim)
			w.expect(err == nil && attr.Links == 0, "%s has %d links: %v", name, attr.Links, err)
			holder.Close(victim)
			w.awaitFreed(cl, victim, 5*time.Second, holder)
		}
		w.Outside.Sleep(time.Second) // for the last stripes to be dropped
		w.CheckCopies()
	})
}

func TestAnOpenFileMakesNoRoomForTheRestoreThatReplacesIt(t *testing.T) {
	for home := range 3 {
		t.Run(fmt.Sprint("member ", home), func(t *testing.T) {
			shape := oneCopy()
			shape.VolumeBytes = 16 * mib
			play(t, shape, func(w *Workload, cl *Client) {
				data := w.Pattern(6 * mib)
				source, victim := w.newFileOn(cl, 1, "source", data), w.newFileOn(cl, home, "victim", data)
				snapshot, holder := w.Snapshot("s"), w.NewTenant("holder", w.Nodes[0])
				w.Must(holder.Open(victim, cf.Reading))
				_, err := w.Do(fileRequest(snapshot, source, "victim"))
				usage, _ := cl.Usage()
				w.expect(strings.Contains(fmt.Sprint(err), "exceed its size"), "the restore gave %v, and left %d of %d bytes used", err, usage.Used, usage.Size)
				w.expect(w.mustFind(cl, "victim") == victim, "the refusal has replaced the file")
				holder.Close(victim)
				w.idle(2*time.Second, holder)
				w.MustDo(fileRequest(snapshot, source, "victim"))
			})
		})
	}
}
