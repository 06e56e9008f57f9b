package sim

import (
	"fmt"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/tools/history/tree"
	"github.com/sheafnas/sheaf/vldb"
)

// TreeLoad is the history of all names in the first volume, which is empty at first.
type TreeLoad struct {
	*Cluster
	*tree.Recorder
	mounts   []*treeMount
	images   map[cf.SnapshotID]*tree.Image
	empty    cf.Usage
	lastTime int64
}

// NewTreeLoad starts the history. Its clock counts microseconds.
func NewTreeLoad(c *Cluster) *TreeLoad {
	l := &TreeLoad{Cluster: c, images: map[cf.SnapshotID]*tree.Image{}}
	l.Recorder = tree.NewRecorder(handleOf(cf.Root), l.micros)
	if c.Trace != nil {
		l.Noted = func(op tree.Op) { c.Tell("%v", op) }
	}
	var err error
	l.empty, err = l.mount(0).Usage()
	c.Must(err)
	return l
}

// micros never gives one time twice, or a call would seem to overlap the answer before it.
func (l *TreeLoad) micros() int64 {
	l.lastTime = max(l.lastTime+1, l.Now().Microseconds())
	return l.lastTime
}

// mount returns a new client, which sends a share of its changes twice.
func (l *TreeLoad) mount(echoes float64) *treeMount {
	m := &treeMount{Client: l.NewClient(len(l.mounts)), echoes: echoes}
	l.mounts = append(l.mounts, m)
	return m
}

func (l *TreeLoad) walk(cl *Client, snapshot cf.SnapshotID) *tree.Image {
	image, err := tree.Walk(&treeMount{Client: cl.In(cl.volume, snapshot)})
	if err != nil {
		l.Must(fmt.Errorf("walking snapshot %d: %w", snapshot, err))
	}
	return image
}

// look puts all of the live tree into the history. Nobody may be changing it.
func (l *TreeLoad) look(cl *Client) *tree.Image {
	began := l.micros()
	image := l.walk(cl, 0)
	l.Note(tree.Op{Client: administrator, Call: began, Return: l.micros(), Kind: tree.Snapshot, Image: image, Outcome: tree.Done})
	return image
}

// trySnapshot puts a snapshot into the history, if its job gets done.
func (l *TreeLoad) trySnapshot(cl *Client, name string) {
	asked := l.micros()
	j, err := l.Do(&vldb.CreateSnapshot{Volumes: []cf.VolumeID{cl.volume}, Name: name})
	if answered := l.micros(); err == nil {
		l.images[j.Attempt] = l.walk(cl, j.Attempt)
		l.Note(tree.Op{Client: administrator, Call: asked, Return: answered, Kind: tree.Snapshot, Image: l.images[j.Attempt], Outcome: tree.Done})
	}
}

// tryRestore does the same for a restore.
func (l *TreeLoad) tryRestore(id cf.SnapshotID) {
	asked := l.micros()
	if _, err := l.Do(&vldb.RestoreVolume{Volume: l.Volume().ID, Snapshot: id}); err == nil {
		l.Note(tree.Op{Client: administrator, Call: asked, Return: l.micros(), Kind: tree.Restore, Image: l.images[id], Outcome: tree.Done})
	}
}

// audit follows the last client and the last fault. The history must be linearizable, the snapshots
// unchanged and all copies sound. Then it removes the tree, and wants all inodes and all space back.
func (l *TreeLoad) audit() {
	l.AwaitHealth()
	l.Await(time.Minute, func() string {
		for _, m := range l.mounts {
			if m.echoing > 0 {
				return "a retransmission has no answer"
			}
		}
		return ""
	})
	m := l.mount(0)
	l.look(m.Client)
	l.Must(tree.Check(l.History(), time.Minute))
	for _, s := range l.Volume().Snapshots {
		if image := l.walk(m.Client, s.ID); !image.Equal(l.images[s.ID]) {
			l.Fail("snapshot %d had\n%v\nand has\n%v", s.ID, l.images[s.ID], image)
		}
	}
	l.AwaitImages()
	l.CheckCopies()
	l.Must(tree.Clear(m, m.Root()))
	l.dropQuotas()
	l.Await(time.Minute, func() string {
		root, err := m.GetAttr(cf.Root)
		l.Must(err)
		var parts uint64 // each is an inode, and lasts as long as the directory
		if root.Split.Parts != 0 {
			parts = uint64(root.Split.Parts - root.Split.RangeOf(root.Split.Frontier))
		}
		if usage, err := m.Usage(); err != nil || usage.Used != l.empty.Used+parts*cf.InodeBytes || usage.Files != l.empty.Files {
			l.Outside.Sleep(200 * time.Millisecond)
			return fmt.Sprintf("the empty volume has %+v, and had %+v at first (%v)", usage, l.empty, err)
		}
		return ""
	})
	l.DeleteEverything()
}
