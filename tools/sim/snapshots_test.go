package sim

import (
	"errors"
	"testing"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
)

func TestASnapshotIsReadClonedRestoredAndDeleted(t *testing.T) {
	play(t, threeNodes(), func(w *Workload, cl *Client) {
		old, later := w.Pattern(mib), w.Pattern(mib)
		w.write(cl, 0, old)
		id := w.Snapshot("first")
		w.write(cl, 0, later)
		w.expectData(cl.In(1, id), old)
		_, err := cl.In(1, id).Write(w.file, StripeWidth, later[:8])
		w.expect(errors.Is(err, cf.ErrReadOnly), "a write to a snapshot gave %v", err)

		clone := cl.In(w.MustDo(&vldb.CloneVolume{Volume: 1, Snapshot: id, Name: "clone"}).Target, 0)
		w.expectData(clone, old)
		w.write(clone, 0, later)
		w.MustDo(&vldb.RestoreVolume{Volume: 1, Snapshot: id})
		w.MustDo(&vldb.DeleteSnapshots{Volume: 1, Snapshots: []cf.SnapshotID{id}})
		w.expectData(cl, old)
		w.expectData(clone, later)
		_, err = cl.In(1, id).GetAttr(w.file)
		w.expect(errors.Is(err, cf.ErrStale), "a deleted snapshot gave %v", err)
		w.AwaitHealth()
		w.CheckCopies()
	})
}
