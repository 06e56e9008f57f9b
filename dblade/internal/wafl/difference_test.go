package wafl

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/zeebo/xxh3"
	"golang.org/x/sync/errgroup"
)

func chunksOf(pin *Volume, since uint64, size int) (chunks [][]byte, err error) {
	buf := make([]byte, size)
	for at, done := (Cursor{}), false; !done; {
		var n int
		if n, at, done, err = pin.Difference(Since{since, since}, at, buf); err != nil {
			return nil, err
		}
		chunks = append(chunks, bytes.Clone(buf[:n]))
	}
	return chunks, nil
}

func (r *rig) pinned() *Volume {
	r.t.Helper()
	pin, err := r.Volume(testKey).Pin()
	must(r.t, err)
	return pin
}

func (r *rig) draft(empty bool) *Volume {
	r.t.Helper()
	v, base := r.Volume(testKey), Base{}
	if !empty {
		base = Base{Files: v, Private: true}
	}
	draft, err := v.Draft(base)
	must(r.t, err)
	return draft
}

// transferAll brings one copy to where another is, and returns the pin and the bytes sent.
func transferAll(t *testing.T, to, from *rig, empty bool) (pin *Volume, sent int) {
	t.Helper()
	pin, draft := from.pinned(), to.draft(empty)
	chunks, err := chunksOf(pin, draft.Since().Files, MaxChunk)
	must(t, err)
	for _, chunk := range chunks {
		must(t, draft.Absorb(chunk))
		if sent += len(chunk); to.Stats().Dirty > (to.dirtyLimit+2*absorbBlocks)*BlockSize {
			t.Fatalf("%d bytes are dirty", to.Stats().Dirty)
		}
	}
	must(t, errors.Join(to.Volume(testKey).Install(draft, nil), to.Checkpoint()))
	to.index = from.index
	return pin, sent
}

func TestACopyReceivesAboutWhatItMissed(t *testing.T) {
	const size, files, fileSize = 20 * mib, 1000, 5 * BlockSize
	from, to := newRig(t, 1, 128*mib), newRig(t, 2, 128*mib)
	writeFile := func(inode uint64, exists bool) {
		data := noise(from.index, fileSize)
		change := onInode(inode, exists, func(tx *Tx, in *Inode, _ *Staged) error { return tx.Write(in, 0, data) })
		from.apply(func(tx *Tx) error { return change(tx, nil) })
	}
	from.write(0, noise(1, size))
	for i := range uint64(files) {
		writeFile(10+i, false)
	}
	from.cold()
	reads := from.disk.Reads()
	_, whole := transferAll(t, to, from, true)
	if reads = from.disk.Reads() - reads; whole > (size+files*fileSize)*102/100 || reads > whole/BlockSize/8 {
		t.Errorf("the whole volume took %d bytes, in %d reads", whole, reads)
	}

	for range size / BlockSize / 100 {
		from.write(from.rng.Uint64N(size/BlockSize)*BlockSize, noise(from.index, BlockSize))
	}
	for range files / 100 {
		writeFile(10+from.rng.Uint64N(files), true)
	}
	from.cold()
	to.cold()
	read, written := from.Stats().Read, to.Stats().Written
	pin, sent := transferAll(t, to, from, false)
	read, written = from.Stats().Read-read, to.Stats().Written-written
	t.Logf("of %d bytes, %d were sent, %d read and %d written", whole, sent, read, written)
	if sent > whole*12/1000 || int(max(read, written)) > whole*2/100 {
		t.Error("that is too much for a copy that missed 1%")
	}
	wantSame(t, to.Volume(testKey), pin)
	to.verify()
}

// Both aggregates work in the background, the source is being written, and the copy is being read.
func TestCatchUpBesideClients(t *testing.T) {
	const size = 2 * mib
	from, to := newRig(t, 1, 128*mib), newRig(t, 2, 128*mib)
	from.Start()
	to.Start()
	v, source := to.Volume(testKey), from.Volume(testKey)
	ctx, stop := context.WithCancel(t.Context())
	clients, ctx := errgroup.WithContext(ctx)
	defer func() {
		stop()
		must(t, clients.Wait())
	}()
	clients.Go(func() (err error) {
		for index := uint64(2); ctx.Err() == nil && err == nil; index++ {
			record, data := &Record{Position: Position{Index: index}}, bytes.Repeat([]byte{byte(index)}, 3*BlockSize)
			if err = from.Append([]*Record{record}); err == nil {
				err = source.Apply(record, onInodeNow(testFile, func(tx *Tx, in *Inode) error {
					return errors.Join(tx.Write(in, 0, data), tx.Write(in, size-uint64(len(data)), data))
				}))
			}
		}
		return err
	})
	clients.Go(func() error {
		for ctx.Err() == nil {
			if got, err := to.read(v, testFile, size); err != nil || len(got) > 0 && got[0] != got[len(got)-1] {
				return errors.Join(errors.New("a reader saw half of a catch-up"), err)
			}
		}
		return nil
	})
	for round := 0; round < 20 || v.Applied().Index < 100 && ctx.Err() == nil; round++ {
		pin, _ := transferAll(t, to, from, round%5 == 4)
		wantSame(t, v, pin)
		must(t, from.DestroyVolume(pin))
	}
	to.verify()
	from.verify()
}

func TestChunksDoNotDependOnTheCache(t *testing.T) {
	r := filled(t, 1)
	dirty, err := chunksOf(r.pinned(), 0, 5*BlockSize)
	must(t, err)
	r.cold()
	cold, err := chunksOf(r.pinned(), 0, 5*BlockSize)
	if err != nil || !slices.EqualFunc(dirty, cold, bytes.Equal) {
		t.Errorf("the chunks differ (error %v)", err)
	}
}

func TestTransfersThatDoNotFitAreRefused(t *testing.T) {
	from, to, buf := filled(t, 1), newRig(t, 2, 64*mib), make([]byte, MinChunk)
	pin, v, draft := from.pinned(), to.Volume(testKey), to.draft(false)
	differenceError := func(v *Volume, since uint64, buf []byte) error {
		_, _, _, err := v.Difference(Since{since, since}, Cursor{}, buf)
		return err
	}
	wantText(t, differenceError(from.Volume(testKey), 0, buf), "needs a pin")
	wantText(t, differenceError(pin, 0, buf[:100]), "under the minimum")
	wantText(t, differenceError(pin, 99, buf), "no difference since")

	chunks, err := chunksOf(pin, 1, MaxChunk)
	must(t, err)
	late, err := chunksOf(pin, 3, MaxChunk)
	must(t, err)
	flipped := bytes.Clone(chunks[0])
	flipped[5000] ^= 1
	wantText(t, v.Absorb(chunks[0]), "not a draft")
	wantText(t, draft.Absorb(flipped), "wrong checksum")
	wantText(t, draft.Absorb([]byte{9}), "version 9")
	wantText(t, draft.Absorb(late[0]), "does not fit a draft at index 1")
	wantText(t, draft.Absorb(chunks[1]), "a chunk is missing")
	must(t, draft.Absorb(chunks[0]))
	wantText(t, draft.Absorb(late[0]), "another difference")
	wantText(t, v.Install(draft, nil), "last chunk")
	wantText(t, v.Install(to.pinned(), nil), "not a draft")
	must(t, draft.Absorb(chunks[1]))

	// This copy has another history, which it takes to index 3 and then past the draft.
	to.write(0, noise(2, 9000))
	to.apply(func(*Tx) error { return nil })
	if err := to.draft(false).Absorb(late[0]); !errors.Is(err, ErrDiverged) {
		t.Errorf("a copy with another history gave %v", err)
	}
	to.write(0, noise(4, 9000))
	to.write(0, noise(5, 9000))
	wantText(t, v.Install(draft, nil), "cannot go back")
	to.verify()
}

// Whatever a chunk says, the draft stays a sound tree that can be freed.
func FuzzAbsorb(f *testing.F) {
	history := func(r *rig) {
		r.write(0, noise(1, 5000))
		r.write(70*mib, []byte("far"))
	}
	from := newRig(f, 1, 64*mib)
	history(from)
	from.edit(nil, func(tx *Tx, in *Inode) error { return tx.Truncate(in, 100) })
	from.apply(func(tx *Tx) error {
		in, err := tx.NewInode(Private + 3000)
		if err != nil {
			return err
		}
		return tx.Put(in, 1, []byte("value"))
	})
	for _, since := range []uint64{0, 3} {
		chunks, err := chunksOf(from.pinned(), since, MaxChunk)
		must(f, err)
		_, edits, err := decodeChunk(chunks[0])
		must(f, err)
		f.Add(chunks[0], uint(0), uint8(0))
		// Most of a chunk is leaves, so the seeds point at what is between them.
		at := atChunkEdits
		for _, e := range edits {
			f.Add(chunks[0], uint(at+from.rng.IntN(6)), uint8(1+from.rng.IntN(3)))
			at += len(e.append(nil))
		}
	}
	f.Fuzz(func(t *testing.T, chunk []byte, at uint, flip uint8) {
		if len(chunk) < atChunkEdits {
			return
		}
		chunk = bytes.Clone(chunk)
		chunk[at%uint(len(chunk))] ^= flip
		le.PutUint64(chunk[atChunkSum:], xxh3.Hash(chunk[atChunkHeader:]))
		if _, _, err := decodeChunk(chunk); err != nil {
			return
		}
		r := newRig(t, 1, 64*mib)
		history(r)
		before, draft := describe(t, r.Volume(testKey)), r.draft(false)
		if err := draft.Absorb(chunk); err != nil && strings.Contains(err.Error(), "broken invariant") {
			t.Fatal(err)
		}
		r.verify()
		if !slices.Equal(before, describe(t, r.Volume(testKey))) {
			t.Fatal("the volume changed with its draft")
		}
		must(t, errors.Join(r.DestroyVolume(draft), r.DestroyVolume(r.Volume(testKey))))
		r.wantEmpty()
	})
}
