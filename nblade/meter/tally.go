package meter

import (
	"encoding/binary"
	"math/bits"
	"net/netip"
	"sync"
	"time"

	"github.com/sheafnas/sheaf/cf"
)

// Filter selects calls. A field that is zero selects all.
type Filter struct {
	Volume cf.VolumeID `json:"volume"`
	Client netip.Addr  `json:"client"`
}

func (f *Filter) hasClient(client netip.Addr) bool {
	return !f.Client.IsValid() || f.Client == client.WithZone("")
}

func (f *Filter) hasVolume(volume cf.VolumeID) bool { return f.Volume == 0 || f.Volume == volume }

// tables is some calls, sorted in each of four ways.
type tables struct {
	operations table[Op] // they all fit, so their sum is the total
	volumes    table[cf.VolumeID]
	clients    table[netip.Addr]
	files      table[File]
}

// rowsOf returns the rows that a call belongs in. It has none of a volume or a file unless it names one.
func (t *tables) rowsOf(client netip.Addr, sample *Sample, weight uint64, rows *[4]*Counts) []*Counts {
	address, f := client.As16(), &sample.File
	rows[0] = t.operations.row(sample.Op, mix(uint64(sample.Op)), weight)
	rows[1] = t.clients.row(client, mix(bits.RotateLeft64(mix(binary.BigEndian.Uint64(address[:])), 32)^binary.BigEndian.Uint64(address[8:])), weight)
	if f.Volume == 0 {
		return rows[:2]
	}
	rows[2] = t.volumes.row(f.Volume, mix(uint64(f.Volume)), weight)
	rows[3] = t.files.row(*f, mix(f.ID.Inode^mix(uint64(f.Volume)^uint64(f.Snapshot)<<10)), weight)
	return rows[:]
}

func (t *tables) add(other *tables) {
	t.operations.add(&other.operations)
	t.volumes.add(&other.volumes)
	t.clients.add(&other.clients)
	t.files.add(&other.files)
}

func (t *tables) reset() {
	t.operations.reset()
	t.volumes.reset()
	t.clients.reset()
	t.files.reset()
}

// tally counts for all the watchers that have one filter. So a call is counted in at most
// four tallies, however many watch.
type tally struct {
	filter Filter
	parts  []tallyPart // by shard, so that connections do not wait for each other
	spare  *tables     // guarded by Meter.mu
}

type tallyPart struct {
	mu     sync.Mutex
	tables *tables
	_      [cacheLine]byte
}

func newTally(filter Filter, shards int) *tally {
	t := &tally{filter: filter, parts: make([]tallyPart, shards), spare: new(tables)}
	for i := range t.parts {
		t.parts[i].tables = new(tables)
	}
	return t
}

func (t *tally) record(from *Source, samples []Sample, now Instant) {
	if !t.filter.hasClient(from.client) {
		return
	}
	var rows [4]*Counts
	part := &t.parts[from.shard]
	part.mu.Lock()
	defer part.mu.Unlock()
	for i := range samples {
		if sample := &samples[i]; t.filter.hasVolume(sample.File.Volume) {
			took := time.Duration(now - sample.Arrived)
			bucket := bucketOf(took)
			for _, row := range part.tables.rowsOf(from.client, sample, weightOf(sample, took), &rows) {
				row.count(sample, took, bucket)
			}
		}
	}
}

// drain lends out what each part has counted since the last drain. No call waits for more than a swap.
func (t *tally) drain(use func(*tables)) {
	for i := range t.parts {
		part := &t.parts[i]
		part.mu.Lock()
		part.tables, t.spare = t.spare, part.tables
		part.mu.Unlock()
		use(t.spare)
		t.spare.reset()
	}
}
