package wafl

import (
	"bytes"
	"errors"
	"strings"
	"testing"

	"github.com/sheafnas/sheaf/dblade/faulty"
	"github.com/sheafnas/sheaf/dblade/internal/disk"
)

func wantText(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("got %v, want an error that says %q", err, text)
	}
}

func (r *rig) openError() error {
	a, _, err := Open(r.disk, testOptions)
	if err == nil {
		a.Abandon()
	}
	return err
}

// Every block in use is damaged in turn. Verify must name it, and a read must
// give the right bytes or an error.
func TestEveryDamagedBlockIsFoundAndNeverReturned(t *testing.T) {
	r, data := newRig(t, 1, 64*mib), noise(1, 130*BlockSize)
	r.write(0, data)
	r.append(nil) // so that there is a carried record
	r.cold()
	must(t, r.Checkpoint())
	reader, damaged := Reader{agg: r.Aggregate, onMiss: fetchMiss}, 0
	for addr := r.label.firstData(); uint64(addr) < r.space.blocks; addr++ {
		if parents, err := reader.parents(&r.trees.parents, addr); err != nil || parents == 0 {
			must(t, err)
			continue
		}
		damaged++
		bit := r.rng.IntN(BlockSize * 8)
		r.disk.FlipBit(addr, bit)
		faults := r.faults()
		if len(faults) != 1 {
			t.Fatalf("block %d: the faults are %+v, want one", addr, faults)
		}
		if damage, ok := errors.AsType[*DamageError](faults[0].Err); !ok || damage.Block != addr {
			t.Fatalf("block %d: the fault is %v", addr, faults[0].Err)
		}
		r.cache.Drop(addr)
		got, err := r.read(r.Volume(testKey), testFile, len(data))
		if faults[0].Volume == testKey && !errors.Is(err, errChecksum) || err == nil && !bytes.Equal(got, data) {
			t.Fatalf("block %d: the read gave error %v", addr, err)
		}
		r.disk.FlipBit(addr, bit)
	}
	if damaged < 136 {
		t.Errorf("only %d blocks were in use", damaged)
	}
}

func TestVerifyFindsWrongCounts(t *testing.T) {
	for want, harm := range map[string]func(*Tx, *Inode) error{
		"leaked": func(tx *Tx, in *Inode) error { return tx.share(in.data) },
		"lacks 1 parents": func(tx *Tx, in *Inode) error {
			twin, err := tx.NewInode(testFile + 1)
			twin.data, twin.size = in.data, in.size
			return err
		},
		"its pointer counts": func(_ *Tx, in *Inode) error { in.data.count++; return nil },
	} {
		r := newRig(t, 1, 64*mib)
		r.write(0, noise(1, BlockSize))
		r.verify()
		r.edit(nil, harm)
		faults := r.faults()
		if len(faults) != 1 {
			t.Fatalf("the faults are %+v, want one that says %q", faults, want)
		}
		wantText(t, faults[0].Err, want)
	}
}

func TestDamageInTheLogIsNotTakenForItsEnd(t *testing.T) {
	r := newRig(t, 1, 64*mib)
	first := logAddr + disk.Addr(r.log.head)
	r.write(0, []byte("first"))
	r.write(5, []byte("second"))
	r.cutPower()
	r.disk.FlipBit(first, 400)
	wantText(t, r.openError(), "holds acknowledged changes")
	r.disk.FlipBit(first, 400)
	r.disk.FlipBit(first+1, 400)
	if records := r.open(); len(records) != 1 {
		t.Errorf("with a torn last frame there are %d records, want 1", len(records))
	}
}

func TestRootsAndLabelHaveSpares(t *testing.T) {
	r := newRig(t, 1, 64*mib)
	r.write(0, []byte("kept"))
	must(t, r.Checkpoint())
	newest := rootAddr + disk.Addr(r.durable.number%2)
	r.cutPower()
	r.disk.FlipBit(labelAddr, 300)
	r.disk.FlipBit(newest, 300)
	if records := r.open(); len(records) != 0 {
		t.Error("it fell back to the older root")
	}
	r.cutPower()
	r.disk.FlipBit(newest, 300) // the start has mended it
	r.disk.FlipBit(newest+copyOffset, 300)
	wantText(t, r.openError(), "both copies of root")
}

func TestOpenRefusesWhatIsNotItsOwn(t *testing.T) {
	r := &rig{disk: faulty.New(MinBytes/BlockSize, MinBytes/BlockSize)}
	if err := r.openError(); !errors.Is(err, ErrBlank) {
		t.Errorf("a blank disk gave %v", err)
	}
	for _, at := range []disk.Addr{16, MinBytes/BlockSize - 1} {
		r.disk.FlipBit(at, 0)
		wantText(t, r.openError(), "not a Sheaf aggregate")
		r.disk.FlipBit(at, 0)
	}
	must(t, Format(r.disk, [16]byte{7}, 1, 0))
	wantText(t, r.openError(), "another cluster")
	wantText(t, Format(faulty.New(100, 100), [16]byte{}, 1, 0), "needs 32")
}

func TestFormatSurvivesAPowerCut(t *testing.T) {
	r := newRig(t, 1, 64*mib)
	for cut := range 200 {
		r.disk = faulty.New(0, 64*mib/BlockSize)
		r.disk.CutPowerAfter(cut % 10)
		_ = Format(r.disk, [16]byte{}, 1, minLogBlocks)
		r.disk = r.disk.Reboot(r.rng)
		if err := r.openError(); err != nil && !errors.Is(err, ErrBlank) {
			t.Fatalf("cut after %d: %v", cut%10, err)
		}
	}
}

func TestAFailedFlushTakesTheDiskOutOfService(t *testing.T) {
	r := newRig(t, 1, 64*mib)
	r.write(0, []byte("kept"))
	r.disk.FailNextFlush()
	for what, err := range map[string]error{
		"the append":          r.Append([]*Record{{}}),
		"the next append":     r.Append([]*Record{{}}),
		"a consistency point": r.Checkpoint(),
	} {
		if !errors.Is(err, faulty.ErrFlush) {
			t.Errorf("%s gave %v", what, err)
		}
	}
	r.cutPower()
	if records := r.open(); len(records) != 1 || string(records[0].Data.head) != "kept" {
		t.Errorf("the log has %d records, want the one that was acknowledged", len(records))
	}
}

func TestABrokenInvariantNeverReachesTheDisk(t *testing.T) {
	r, data := newRig(t, 1, 64*mib), noise(1, 3*BlockSize)
	r.write(0, data)
	err := r.Volume(testKey).Apply(r.append(nil), func(tx *Tx) error {
		in, _ := tx.Edit(testFile)
		_ = tx.Write(in, 100, noise(2, 5*BlockSize))
		_, err := tx.NewInode(testFile)
		return err
	})
	wantText(t, err, "broken invariant")
	r.cold()
	if got, err := r.read(r.Volume(testKey), testFile, mib); err != nil || !bytes.Equal(got, data) {
		t.Errorf("the file has changed (error %v)", err)
	}
	r.verify()
}

func FuzzDecodeRecords(f *testing.F) {
	f.Add((&Record{Body: []byte("body"), Data: &Staged{head: []byte("h"), blocks: []writtenBlock{{9, 1}, {3, 2}}}}).append(nil))
	f.Fuzz(func(t *testing.T, input []byte) {
		records, err := decodeRecords(input)
		if err != nil {
			return
		}
		for _, r := range records {
			encoded := r.append(nil)
			again, err := decodeRecords(encoded)
			if err != nil || len(encoded) > r.maxSize() || !bytes.Equal(again[0].append(nil), encoded) {
				t.Fatalf("%+v does not survive encoding (error %v)", r, err)
			}
		}
	})
}

func TestDamageDoesNotStopDeletesOrAllocation(t *testing.T) {
	r := newRig(t, 1, MinBytes)
	r.write(0, noise(1, 9*mib))
	r.cold()
	reader := Reader{agg: r.Aggregate, root: &r.Volume(testKey).root, onMiss: fetchMiss}
	var in Inode
	must(t, reader.Inode(testFile, &in))
	indirect, err := reader.find(&in.data, 0, 1)
	must(t, err)
	r.disk.FlipBit(indirect.addr, 0)
	r.edit(nil, func(tx *Tx, in *Inode) error { return tx.Truncate(in, 0) })
	r.reapAll()
	if used := r.trees.parents.count; used < fanout || used > fanout+20 {
		t.Errorf("%d blocks are in use, want only those below the damaged one", used)
	}

	// The leaked blocks are all that this leaf of the block map counts.
	r.cold()
	reader = Reader{agg: r.Aggregate, onMiss: fetchMiss}
	var leaf pointer
	must(t, reader.eachLeaf(&r.trees.parents, 0, r.regions(), func(_ uint64, p pointer) bool {
		leaf = p
		return p.count != fanout
	}))
	r.disk.FlipBit(leaf.addr, 0)
	r.cache.Drop(leaf.addr)
	for n := range uint64(10) {
		r.write(0, noise(n, 16*mib))
	}
	if r.Stats().DamagedBlocks == 0 {
		t.Error("the damaged leaf was never met")
	}
}
