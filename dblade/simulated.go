package dblade

import (
	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade/faulty"
	"github.com/sheafnas/sheaf/dblade/internal/member"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

// Simulated is a D-blade on a disk in memory. It starts no goroutine of its own:
// its tasks are its Scheduler's, and the aggregate's background work waits for Sweep.
type Simulated struct{ *Blade }

// Simulate is Open for the simulator. With Config.Create it formats the disk first,
// with a log of the given blocks.
func Simulate(config Config, d *faulty.Disk, logBlocks uint64) (Simulated, error) {
	if config.Create {
		if err := wafl.Format(d, config.Cluster, uint64(config.Node), logBlocks); err != nil {
			return Simulated{}, err
		}
	}
	b, err := open(config, d)
	if err == nil {
		b.tasks.Go(b.keepUp)
	}
	return Simulated{b}, err
}

// Sweep frees what was deleted, and takes a consistency point.
func (s Simulated) Sweep() error {
	for {
		if more, err := s.agg.Reap(); err != nil {
			return err
		} else if !more {
			return s.agg.Checkpoint()
		}
	}
}

// Images returns the snapshots of a member that the aggregate holds, whatever the member lists.
func (s Simulated) Images(id cf.MemberID) (held []cf.SnapshotID) {
	for _, v := range s.agg.Volumes() {
		if key := v.Key(); key.ID == uint64(id) && key.Snapshot != 0 && key.Snapshot < wafl.Temporary {
			held = append(held, cf.SnapshotID(key.Snapshot))
		}
	}
	return held
}

// Pins counts the temporary volumes of checks and of catch-ups.
func (s Simulated) Pins() (n int) {
	for _, v := range s.agg.Volumes() {
		if v.Key().Snapshot >= wafl.Temporary {
			n++
		}
	}
	return n
}

// LoseImage destroys an image behind its member's back.
func (s Simulated) LoseImage(id cf.MemberID, snapshot cf.SnapshotID) error {
	return s.agg.DestroyVolume(s.agg.Volume(member.ImageKey(id, snapshot)))
}

// Discard frees the memory of a blade whose tasks will never run again.
func (s Simulated) Discard() { s.agg.Abandon() }
