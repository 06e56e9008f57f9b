package sim

import (
	"context"
	"encoding/binary"
	"log/slog"
	"slices"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
	"github.com/sheafnas/sheaf/vod"
)

func (c *Cluster) startVOD(n *Node, fabric cf.Fabric, log *slog.Logger) {
	db := replica{c.DB, n, n.Life}
	n.DB, n.VOD = db, vod.New(vod.Config{
		DB: db, Replica: db, Fabric: fabric, Self: n.ID, Sched: n.Process, Log: log, Random: c.fill,
		Up:  func(id cf.NodeID) bool { return c.reaches(n, c.Node(id)) },
		Now: func() cf.Time { return cf.Time(db.life.Process.Wall().UnixNano()) },
	})
	n.VOD.StartJobs(context.Background())
}

func (c *Cluster) fill(random []byte) {
	for some := range slices.Chunk(random, 8) {
		copy(some, binary.LittleEndian.AppendUint64(nil, c.Rand.Uint64()))
	}
}

// Commit sends a command to one node after another, until it takes effect or is refused.
func (c *Cluster) Commit(command vldb.Command) error {
	for ; ; c.Outside.Sleep(10 * time.Millisecond) {
		var err error
		n := c.Nodes[c.Rand.IntN(len(c.Nodes))]
		if !c.DB.inTouch(n) || n.Lagging {
			continue
		}
		if c.On(n, commitTimeout, func(l *Life) { _, err = l.DB.Commit(command) }) && (err == nil || vldb.IsRefusal(err)) {
			return err
		}
	}
}

// Submit makes one job of a request, or returns the refusal.
func (c *Cluster) Submit(r vldb.Request) (vldb.JobID, error) {
	stamp := r.Stamp()
	stamp.Now = cf.Time(c.Outside.Wall().UnixNano())
	c.fill(stamp.Token[:])
	if err := c.Commit(r); err != nil {
		return 0, err
	}
	return c.DB.truth.JobWith(stamp.Token).ID, nil
}

// AwaitJob returns a job's last record, at the first moment at which anybody could know it.
func (c *Cluster) AwaitJob(id vldb.JobID) *vldb.Job {
	changed := c.Outside.NewSignal()
	defer c.DB.watchers.add(changed)()
	for !c.DB.truth.Job(id).Finished() {
		if !changed.WaitFor(2 * time.Minute) {
			c.Fail("a job is stuck: %+v", c.DB.truth.Job(id))
		}
	}
	return c.DB.truth.Job(id)
}

// Do submits a request and awaits its job. It returns no error only if the job is done.
func (c *Cluster) Do(r vldb.Request) (*vldb.Job, error) {
	id, err := c.Submit(r)
	if err != nil {
		return nil, err
	}
	j := c.AwaitJob(id)
	return j, vod.Outcome(j)
}

// MustDo fails the run unless the request's job gets done.
func (c *Cluster) MustDo(r vldb.Request) *vldb.Job {
	j, err := c.Do(r)
	c.Must(err)
	return j
}

// Snapshot takes one of some volumes, or with none of the first.
func (c *Cluster) Snapshot(name string, volumes ...cf.VolumeID) cf.SnapshotID {
	if len(volumes) == 0 {
		volumes = []cf.VolumeID{c.Volume().ID}
	}
	return c.MustDo(&vldb.CreateSnapshot{Volumes: volumes, Name: name}).Attempt
}
