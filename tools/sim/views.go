package sim

import (
	"fmt"
	"reflect"
	"slices"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/tools/history"
	"github.com/sheafnas/sheaf/vldb"
)

// administrator is the client that snapshots and restores have in a history.
const administrator = 99

// view is all that can be seen of the workload's names, and of its file.
type view [2][]history.Op

func (w *Workload) look(cl *Client) (v view) {
	for i := range names {
		v[0] = append(v[0], w.try(administrator, cl, history.Lookup, i)...)
	}
	for i := range cells {
		v[1] = append(v[1], w.try(administrator, cl, history.Read, i)...)
	}
	v[1] = append(v[1], w.try(administrator, cl, history.GetAttr, 0)...)
	for _, parts := range v {
		for i := range parts {
			parts[i].Call, parts[i].Return = 0, 0
		}
	}
	return v
}

func (w *Workload) note(kind history.Kind, v view, asked, answered time.Duration) {
	for _, parts := range v {
		op := history.Op{
			Client: administrator, Call: int64(asked), Return: int64(answered), Kind: kind, Object: parts[0].Object, Outcome: history.Done, Parts: parts,
		}
		w.Tell("%v", op)
		w.History = append(w.History, op)
	}
}

func (w *Workload) expectView(cl *Client, of cf.SnapshotID) {
	if got := w.look(cl); !reflect.DeepEqual(got, w.views[of]) {
		w.Fail("volume %d at snapshot %d has\n%v\nand snapshot %d had\n%v", cl.volume, cl.snapshot, got, of, w.views[of])
	}
}

// TrySnapshot takes one of the first volume, and puts it into the history. It returns zero if the job does not get done.
func (w *Workload) TrySnapshot(cl *Client, name string) cf.SnapshotID {
	asked, volume := w.Now(), w.Volume().ID
	j, err := w.Do(&vldb.CreateSnapshot{Volumes: []cf.VolumeID{volume}, Name: name})
	answered := w.Now()
	if exists := w.Volume().SnapshotNamed(name) != nil; j == nil || exists != (err == nil) {
		w.Fail("snapshot %s ended with %v, and exists: %t", name, err, exists)
	}
	if err != nil {
		return 0
	}
	w.views[j.Attempt] = w.look(cl.In(volume, j.Attempt))
	w.note(history.Snapshot, w.views[j.Attempt], asked, answered)
	return j.Attempt
}

// TryRestore takes the first volume back to what TrySnapshot took, and reports whether the job got done.
func (w *Workload) TryRestore(id cf.SnapshotID) bool {
	asked := w.Now()
	j, err := w.Do(&vldb.RestoreVolume{Volume: w.Volume().ID, Snapshot: id})
	if j == nil {
		w.Must(err)
	}
	if err == nil {
		w.note(history.Restore, w.views[id], asked, w.Now())
	}
	return err == nil
}

// TryClone clones what TrySnapshot took, and returns a client of the clone, or nil if there is none.
func (w *Workload) TryClone(cl *Client, id cf.SnapshotID, name string) *Client {
	j, err := w.Do(&vldb.CloneVolume{Volume: w.Volume().ID, Snapshot: id, Name: name})
	if err != nil {
		if v := w.DB.Map().VolumeNamed(name); v != nil && v.State != vldb.Deleting {
			w.Fail("clone %s is %s after %v", name, v.State, err)
		}
		return nil
	}
	clone := cl.In(j.Target, 0)
	w.expectView(clone, id)
	return clone
}

// RereadSnapshots fails the run unless the first volume's snapshots are as TrySnapshot saw them.
func (w *Workload) RereadSnapshots(cl *Client) {
	for _, s := range w.Volume().Snapshots {
		w.expectView(cl.In(w.Volume().ID, s.ID), s.ID)
	}
}

// DeleteSnapshots deletes all that there are.
func (c *Cluster) DeleteSnapshots() {
	for _, v := range c.DB.Map().Volumes {
		for some := range slices.Chunk(snapshotsOf(v), cf.MaxImages) {
			c.MustDo(&vldb.DeleteSnapshots{Volume: v.ID, Snapshots: some})
		}
	}
}

func snapshotsOf(v *vldb.Volume) (ids []cf.SnapshotID) {
	for _, s := range v.Snapshots {
		ids = append(ids, s.ID)
	}
	return ids
}

// DeleteVolume returns when the volume has left the map.
func (c *Cluster) DeleteVolume(id cf.VolumeID) {
	refusal := c.Commit(&vldb.SetState{Volume: id, State: vldb.Deleting}) // of a repetition, if it is gone by then
	c.Await(time.Minute, func() string {
		if v := c.DB.Map().Volume(id); v != nil {
			return fmt.Sprintf("volume %s is %s (%v)", v.Name, v.State, refusal)
		}
		return ""
	})
}

// AwaitImages waits until no job is left, and every copy has the images of its volume's snapshots and no others.
func (c *Cluster) AwaitImages() {
	c.AwaitHealth()
	c.Await(time.Minute, func() string {
		m := c.DB.Map()
		if len(m.Jobs) > 0 {
			return fmt.Sprintf("a job is left: %+v", m.Jobs[0])
		}
		for _, v := range m.Volumes {
			for _, member := range v.Members {
				for _, n := range c.Nodes {
					var want []cf.SnapshotID
					if slices.Contains(member.Copies, n.ID) {
						want = snapshotsOf(v)
					}
					if held := n.Blade.Images(member.ID); !slices.Equal(held, want) {
						return fmt.Sprintf("n%d has the images %v of member %#x, and should have %v", n.ID, held, member.ID, want)
					}
				}
			}
		}
		return ""
	})
	c.Outside.Sleep(300 * time.Millisecond) // for followers to apply the last change
}

// tableBytes bounds the tables of an aggregate without volumes. Its block map keeps the leaves that it has grown.
const tableBytes = 16 * cf.BlockSize

// DeleteEverything deletes the snapshots, which must leave no image and no block that a check
// cannot reach, and then the volumes, which must leave each aggregate nothing but its tables.
func (c *Cluster) DeleteEverything() {
	c.DeleteSnapshots()
	c.AwaitImages()
	c.CheckCopies()
	for _, v := range c.DB.Map().Volumes {
		c.DeleteVolume(v.ID)
	}
	for _, n := range c.Nodes {
		c.Await(time.Minute, func() string {
			c.On(n, time.Minute, func(l *Life) { _ = l.Blade.Sweep() }) // the node's own sweeps report errors
			if used := n.Blade.Status().Used; used > tableBytes {
				return fmt.Sprintf("without volumes, n%d uses %d blocks", n.ID, used/cf.BlockSize)
			}
			return ""
		})
	}
}
