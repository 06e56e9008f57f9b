package wafl

import (
	"bytes"
	"errors"
	"runtime"
	"testing"
)

func TestLargeWritesReachTheDiskOnce(t *testing.T) {
	r := newRig(t, 1, 1<<30)
	const size = 64 * mib
	before := r.Stats().Written
	r.write(100, noise(1, size)) // not even aligned
	must(t, r.Checkpoint())
	if written := r.Stats().Written - before; written > size*105/100 {
		t.Errorf("%d bytes from the client became %d on disk", size, written)
	}
}

func TestALiveRecordDoesNotHoldTheLog(t *testing.T) {
	r, stuck := newRig(t, 1, 64*mib), noise(1, 20*BlockSize+5)
	staged, err := r.Stage(0, stuck)
	must(t, err)
	index := r.append(staged).Index
	// This goes round the log, and round the free space, several times.
	for n := range uint64(4 * minLogBlocks) {
		r.write(mib, noise(n, 40*BlockSize))
	}
	must(t, r.Checkpoint())
	r.cutPower()
	records := r.open()
	if len(records) != 1 || records[0].Index != index {
		t.Fatalf("%d records came back, want the live one", len(records))
	}
	for n := range uint64(100) {
		r.write(mib, noise(n, mib))
	}
	r.edit(nil, func(tx *Tx, in *Inode) error { return tx.Truncate(in, 0) })
	must(t, r.Volume(testKey).Apply(records[0], func(tx *Tx) error {
		tx.birth = r.index
		in, err := tx.Edit(testFile)
		if err != nil {
			return err
		}
		return tx.WriteStaged(in, 0, records[0].Data)
	}))
	r.cold()
	if got, err := r.read(r.Volume(testKey), testFile, mib); err != nil || !bytes.Equal(got, stuck) {
		t.Errorf("its blocks were not kept (error %v)", err)
	}
	r.verify()
}

func TestChangesGoOnDuringAConsistencyPoint(t *testing.T) {
	r := newRig(t, 1, 64*mib)
	r.write(0, []byte("frozen"))
	cp, err := r.freeze()
	must(t, err)
	r.write(0, []byte("melted"))
	must(t, errors.Join(r.writeBlocks(cp), r.writeRoot(cp)))
	r.finish(cp)
	r.cutPower()
	records := r.open()
	if got, _ := r.read(r.Volume(testKey), testFile, 9); string(got) != "frozen" || len(records) != 1 {
		t.Errorf("the image holds %q and the log %d records, want the first write and the second", got, len(records))
	}
}

func TestDeletingIsQuickAndFreesInTheBackground(t *testing.T) {
	r := newRig(t, 1, 1<<30)
	empty := r.Stats().Used
	r.write(0, noise(1, 100*mib))
	r.cold()
	reads := r.disk.Reads()
	r.edit(nil, func(tx *Tx, in *Inode) error { return tx.FreeInode(in) })
	if reads = r.disk.Reads() - reads; reads > 8 {
		t.Errorf("the delete itself took %d reads", reads)
	}
	if more, err := r.Reap(); err != nil || !more {
		t.Fatalf("one step did all the work (error %v)", err)
	}
	r.verify()
	r.cold()
	r.reapAll()
	r.verify()
	if used := r.Stats().Used; used > empty+r.regions()*BlockSize {
		t.Errorf("%d bytes are still in use, and %d were at first", used, empty)
	}
}

func TestReadAhead(t *testing.T) {
	const size, chunk = 32 * mib, 4 * BlockSize
	r, data := newRig(t, 1, 1<<30), noise(1, size)
	r.write(0, data)
	// waits reads the file in some order, and counts the reads that miss the cache.
	waits := func(offset func(n int) int) (waits int, bytesRead uint64) {
		r.cold()
		r.Start()
		before, buf := r.Stats().Read, make([]byte, chunk)
		for n := range size / chunk {
			read := func(reader *Reader) error {
				var in Inode
				err := reader.Inode(testFile, &in)
				if err == nil {
					_, err = reader.Read(&in, uint64(offset(n)), buf)
				}
				return err
			}
			if errors.Is(r.Volume(testKey).View(false, read), ErrWouldBlock) {
				waits++
				must(t, r.Volume(testKey).View(true, read))
			}
			if !bytes.Equal(buf, data[offset(n):][:chunk]) {
				t.Fatalf("wrong data at %d", offset(n))
			}
			for r.background.readingAhead.Load() > 0 {
				runtime.Gosched()
			}
		}
		return waits, r.Stats().Read - before
	}
	if waits, read := waits(func(n int) int { return n * chunk }); waits > 5 || read > size*102/100 {
		t.Errorf("in sequence, %d reads waited and %d bytes were read", waits, read)
	}
	if _, read := waits(func(n int) int { return n * 701 % (size / chunk) * chunk }); read > size*105/100 {
		t.Errorf("out of sequence, %d bytes were read", read)
	}
}

func TestAnImageYieldsItsSpaceToClients(t *testing.T) {
	r := newRig(t, 1, MinBytes)
	r.write(0, noise(1, 12*mib))
	image, err := r.Image()
	must(t, err)
	defer image.Release()
	r.write(0, noise(2, 6*mib))
	must(t, errors.Join(r.Checkpoint(), image.Err()))
	for n := range uint64(3) {
		r.write(0, noise(n, 12*mib))
	}
	if err := image.Err(); !errors.Is(err, ErrImageLost) {
		t.Errorf("the image says %v", err)
	}
}
