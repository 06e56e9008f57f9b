package wafl

import (
	"context"
	"log/slog"
	"math/rand/v2"
	"testing"

	"github.com/sheafnas/sheaf/dblade/faulty"
)

const (
	mib      = 1 << 20
	testFile = 1
)

var (
	testOptions = Options{CacheBytes: MinCacheBytes, Log: slog.New(slog.DiscardHandler)}
	testKey     = VolumeKey{ID: 1}
)

// rig is an aggregate with one volume, which has one empty file.
type rig struct {
	*Aggregate
	t     testing.TB
	disk  *faulty.Disk
	rng   *rand.Rand
	index uint64
}

func newRig(t testing.TB, seed, bytes uint64) *rig {
	t.Helper()
	r := &rig{t: t, disk: faulty.New(0, bytes/BlockSize), rng: rand.New(rand.NewPCG(seed, 0)), index: 1}
	must(t, Format(r.disk, [16]byte{}, seed, minLogBlocks))
	r.open()
	t.Cleanup(func() { r.Abandon() })
	_, err := r.CreateVolume(testKey, Position{Index: 1}, func(tx *Tx) error {
		_, err := tx.NewInode(testFile)
		return err
	})
	must(t, err)
	must(t, r.Checkpoint())
	return r
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func (r *rig) open() []*Record {
	r.t.Helper()
	a, records, err := Open(r.disk, testOptions)
	must(r.t, err)
	r.Aggregate = a
	return records
}

func (r *rig) cutPower() {
	r.disk = r.disk.Reboot(r.rng)
	r.Abandon()
}

// cold starts again from a consistency point, with an empty cache.
func (r *rig) cold() {
	r.t.Helper()
	must(r.t, r.Checkpoint())
	r.cutPower()
	r.open()
}

func (r *rig) append(data *Staged) *Record {
	r.t.Helper()
	r.index++
	record := &Record{Position: Position{Index: r.index}, Data: data}
	must(r.t, r.Append([]*Record{record}))
	return record
}

// edit changes the test file in a transaction of its own.
func (r *rig) edit(data *Staged, change func(*Tx, *Inode) error) {
	r.t.Helper()
	must(r.t, r.Volume(testKey).Apply(r.append(data), func(tx *Tx) error {
		in, err := tx.Edit(testFile)
		if err != nil {
			return err
		}
		return change(tx, in)
	}))
}

func (r *rig) write(offset uint64, data []byte) {
	r.t.Helper()
	for len(data) > 0 {
		n := min(len(data), MaxWrite)
		claim, err := r.Admit(n, Grows)
		must(r.t, err)
		staged, err := r.Stage(offset, data[:n])
		must(r.t, err)
		r.edit(staged, func(tx *Tx, in *Inode) error { return tx.WriteStaged(in, offset, staged) })
		claim.Release()
		offset, data = offset+uint64(n), data[n:]
	}
}

func (r *rig) viewFile(v *Volume, inode uint64, read func(*Reader, *Inode) error) error {
	return v.View(true, func(reader *Reader) error {
		var in Inode
		if err := reader.Inode(inode, &in); err != nil {
			return err
		}
		return read(reader, &in)
	})
}

func (r *rig) read(v *Volume, inode uint64, length int) ([]byte, error) {
	buf := make([]byte, length)
	err := r.viewFile(v, inode, func(reader *Reader, in *Inode) (err error) {
		length, err = reader.Read(in, 0, buf)
		return err
	})
	return buf[:length], err
}

func (r *rig) reapAll() {
	r.t.Helper()
	for more := true; more; {
		var err error
		more, err = r.Reap()
		must(r.t, err)
	}
}

func (r *rig) faults() (faults []Fault) {
	r.t.Helper()
	image, err := r.Image()
	must(r.t, err)
	defer image.Release()
	_, err = image.Verify(context.Background(), testKey.ID, func(f Fault) { faults = append(faults, f) })
	must(r.t, err)
	return faults
}

func (r *rig) verify() {
	r.t.Helper()
	if faults := r.faults(); len(faults) > 0 {
		r.t.Fatalf("%d faults, the first %+v", len(faults), faults[0])
	}
}

func noise(seed uint64, n int) []byte {
	data := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8), byte(seed >> 16)}).Read(data)
	return data
}
