package wafl

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/zeebo/xxh3"
)

// entry is a change that any copy can apply.
type entry struct {
	offset uint64
	data   []byte
	change func(*Tx, *Staged) error
}

// group is copies of one volume, each somewhere in a random history.
type group struct {
	t       *testing.T
	rng     *rand.Rand
	copies  []*rig
	entries []entry // the first has index firstEntry
	isTable map[uint64]bool
	// What the last snapshot has, and its index.
	snapshotTables map[uint64]bool
	snapshot       uint64
}

const firstEntry = 2

func newGroup(t *testing.T, seed uint64) *group {
	g := &group{t: t, rng: rand.New(rand.NewPCG(seed, 1)), isTable: map[uint64]bool{testFile: false}}
	for i := range uint64(3) {
		g.copies = append(g.copies, newRig(t, seed*3+i, 1<<30))
	}
	return g
}

func (g *group) oneOf(numbers ...uint64) uint64 { return numbers[g.rng.IntN(len(numbers))] }

func (g *group) anyInode() uint64 {
	return g.oneOf(0, 0, Foreign, Private) + g.oneOf(1, 2, 3, 9, 10, 2000, 300000, 1<<45)
}

func (g *group) anyOffset() uint64 {
	return g.oneOf(0, 0, 0, 0, 64*mib-9000, 1<<50) + g.rng.Uint64N(g.oneOf(100, 20000, mib))
}

func onInode(number uint64, exists bool, change func(*Tx, *Inode, *Staged) error) func(*Tx, *Staged) error {
	return func(tx *Tx, data *Staged) error {
		in, err := tx.openInode(number, !exists)
		if err != nil {
			return err
		}
		in.Change, in.Cut = tx.birth, in.Cut+1
		return change(tx, in, data)
	}
}

// restore brings back the last snapshot.
func (g *group) restore() entry {
	index := g.snapshot
	maps.DeleteFunc(g.isTable, func(inode uint64, _ bool) bool { return inode < Private })
	for inode, isTable := range g.snapshotTables {
		if inode < Private {
			g.isTable[inode] = isTable
		}
	}
	return entry{change: func(tx *Tx, _ *Staged) error { return tx.Restore(tx.agg.volumes[VolumeKey{testKey.ID, index}], 0, 0) }}
}

func (g *group) invent() entry {
	inode, other, offset := g.anyInode(), g.anyInode(), g.anyOffset()
	isTable, exists := g.isTable[inode]
	otherIsTable, otherExists := g.isTable[other]
	if !exists {
		isTable = g.rng.IntN(4) == 0
	}
	n := g.rng.IntN(100)
	if n < 2 && g.snapshot != 0 {
		return g.restore()
	}
	g.isTable[inode] = isTable
	e := entry{offset: offset}
	change := func(tx *Tx, in *Inode, data *Staged) error { return tx.WriteStaged(in, offset, data) }
	switch {
	case n < 18:
		delete(g.isTable, inode)
		change = func(tx *Tx, in *Inode, _ *Staged) error { return tx.FreeInode(in) }
	case n < 26 && otherExists && other != inode:
		g.isTable[inode] = otherIsTable
		change = func(tx *Tx, in *Inode, _ *Staged) error {
			var from Inode
			if err := tx.Inode(other, &from); err != nil {
				return err
			}
			if n%2 == 0 {
				if err := tx.CloneXattrs(in, &from); err != nil {
					return err
				}
			}
			return tx.CloneData(in, &from)
		}
	case g.rng.IntN(4) == 0:
		change = g.changeXattr()
	case isTable:
		first, keys, value := g.rng.Uint64N(60), g.rng.Uint64N(60), noise(g.rng.Uint64(), g.rng.IntN(MaxValue))
		change = func(tx *Tx, in *Inode, _ *Staged) (err error) {
			for key := first; key < first+keys && err == nil; key++ {
				if n%2 == 0 {
					err = tx.Put(in, key, value)
				} else {
					err = tx.Delete(in, key)
				}
			}
			return err
		}
	case g.rng.IntN(3) == 0:
		change = g.changeRange(offset, other, otherExists && !otherIsTable)
	case n < 45:
		size := offset * g.oneOf(0, 1, 1)
		change = func(tx *Tx, in *Inode, _ *Staged) error { return tx.Truncate(in, size) }
	default:
		e.data = noise(g.rng.Uint64(), 1+g.rng.IntN(int(g.oneOf(50, 9000, 9000, 80000))))
	}
	e.change = onInode(inode, exists, change)
	return e
}

func (g *group) last() uint64 { return firstEntry + uint64(len(g.entries)) - 1 }

func (r *rig) applied() uint64 { return r.Volume(testKey).Applied().Index }

func (g *group) log(r *rig, index uint64) *Record {
	record, e := &Record{Position: Position{index, index / 7}}, g.entries[index-firstEntry]
	if e.data != nil {
		var err error
		record.Data, err = r.Stage(e.offset, e.data)
		must(g.t, err)
	}
	must(g.t, r.Append([]*Record{record}))
	return record
}

func (g *group) apply(r *rig, record *Record) {
	must(g.t, r.Volume(testKey).Apply(record, func(tx *Tx) error { return g.entries[record.Index-firstEntry].change(tx, record.Data) }))
}

// advance applies the history up to an index.
func (g *group) advance(r *rig, to uint64) {
	for r.applied() < to {
		g.apply(r, g.log(r, r.applied()+1))
	}
}

// takeSnapshot is applied by all copies, since a difference would not bring it.
func (g *group) takeSnapshot() {
	index := g.last() + 1
	g.entries = append(g.entries, entry{change: func(tx *Tx, _ *Staged) error { return tx.Snapshot(VolumeKey{testKey.ID, index}) }})
	g.snapshot, g.snapshotTables = index, maps.Clone(g.isTable)
	for _, r := range g.copies {
		g.advance(r, index)
	}
}

func (g *group) restart(r *rig) {
	r.cutPower()
	for _, record := range r.open() {
		if record.Index == r.applied()+1 {
			g.apply(r, record)
		} else {
			g.t.Fatalf("a copy at index %d has record %d", r.applied(), record.Index)
		}
	}
	for _, v := range r.Volumes() {
		if v.key.Snapshot >= Temporary {
			g.t.Fatalf("volume %v outlived a restart", v.key)
		}
	}
}

// describe lists all of a volume but its addresses, without the help of Difference.
func describe(t testing.TB, v *Volume) (lines []string) {
	t.Helper()
	v.lock.RLock()
	defer v.lock.RUnlock()
	r := &Reader{agg: v.agg, root: &v.root, onMiss: fetchMiss}
	var walk func(p pointer, place string)
	walk = func(p pointer, place string) {
		if p.isHole() {
			return
		}
		b, err := r.block(&p)
		must(t, err)
		defer r.release(b)
		data := *b.Data
		for _, at := range p.slots() {
			child := p.child(b.Data, at)
			if !child.isHole() {
				walk(child, fmt.Sprint(place, "/", at))
			}
			(&pointer{addr: min(child.addr, 1), level: child.level, kind: child.kind, birth: child.birth, count: child.count}).store(data[at:])
		}
		lines = append(lines, fmt.Sprintf("%s %+v %x", place, p.shape(), xxh3.Hash(data[:])))
	}
	for i, file := range v.root.files() {
		walk(*file, fmt.Sprint(i))
		lines = append(lines, fmt.Sprintf("%+v", file.shape()))
	}
	return append(lines, fmt.Sprint(v.root.applied, v.root.blocks))
}

func wantSame(t testing.TB, got, want *Volume) {
	t.Helper()
	have, wanted := describe(t, got), describe(t, want)
	for i := range min(len(have), len(wanted)) {
		if have[i] != wanted[i] {
			t.Fatalf("the copy has %s, and its source %s", have[i], wanted[i])
		}
	}
}

// catchUp brings a copy to where another is, unless the power goes first. The source goes on meanwhile.
func (g *group) catchUp(to, from *rig) {
	t, empty := g.t, g.rng.IntN(6) == 0
	if g.rng.IntN(3) == 0 {
		from.cold()
		to.cold()
	}
	pin, err := from.Volume(testKey).Pin()
	must(t, err)
	defer func() { must(t, from.DestroyVolume(pin)) }()
	draft := to.draft(empty)
	since := draft.Since().Files
	since -= g.rng.Uint64N(since+1) * g.oneOf(0, 0, 1)
	var overtaken []*Record
	if to.applied() < from.applied() {
		overtaken = append(overtaken, g.log(to, to.applied()+1))
	}
	if g.rng.IntN(4) == 0 {
		to.disk.CutPowerAfter(g.rng.IntN(25))
	}

	buf, volume := make([]byte, g.oneOf(MinChunk, 30000, MaxChunk)), to.Volume(testKey)
	for at, done := (Cursor{}), false; !done && err == nil; {
		n, next, last, failure := pin.Difference(Since{since, since}, at, buf)
		must(t, failure)
		err = draft.Absorb(buf[:n])
		switch n := g.rng.IntN(40); {
		case n == 0:
			continue // the same chunk again
		case n < 3:
			err = errors.Join(err, to.Checkpoint())
		case n < 6:
			g.advance(from, min(g.last(), from.applied()+1))
		case n == 6 && !to.disk.Off():
			if image, err := to.Image(); err == nil {
				image.Release()
				to.verify()
			}
		}
		at, done = next, last
	}
	if err == nil {
		err = errors.Join(volume.Install(draft, overtaken), to.Checkpoint())
	}
	if to.disk.Off() {
		g.restart(to)
		return
	}
	must(t, err)
	to.disk.CutPowerAfter(-1)
	wantSame(t, volume, pin)
	if g.rng.IntN(4) == 0 {
		g.restart(to)
		wantSame(t, to.Volume(testKey), pin)
	}
}

func TestCopiesCatchUpByDifference(t *testing.T) {
	for seed := range uint64(4) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			// The witness applies every entry, and takes no difference.
			g, witness := newGroup(t, seed), newRig(t, seed, 1<<30)
			for round := range 30 {
				for range g.oneOf(1, 3, 10, 30) {
					g.entries = append(g.entries, g.invent())
				}
				if round%12 == 3 {
					g.takeSnapshot()
				}
				g.rng.Shuffle(len(g.copies), func(i, j int) { g.copies[i], g.copies[j] = g.copies[j], g.copies[i] })
				g.advance(g.copies[0], g.last()-g.oneOf(0, 1))
				pair := slices.Clone(g.copies[g.rng.IntN(2):][:2])
				slices.SortFunc(pair, func(a, b *rig) int { return int(a.applied() - b.applied()) })
				g.catchUp(pair[0], pair[1])
			}
			g.advance(witness, g.last())
			for _, r := range g.copies {
				g.advance(r, g.last())
				wantSame(t, r.Volume(testKey), witness.Volume(testKey))
				r.verify()
				for _, v := range r.Volumes() {
					must(t, r.DestroyVolume(v))
				}
				r.wantEmpty()
			}
		})
	}
}

// wantEmpty fails unless only the block map is left: a leaf for each region, and its root.
func (r *rig) wantEmpty() {
	r.t.Helper()
	r.reapAll()
	r.verify()
	if used := r.trees.parents.count; used > r.regions()+1 {
		r.t.Errorf("%d blocks are in use after all volumes are gone", used)
	}
}
