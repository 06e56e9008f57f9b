package wafl

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/bits"

	"github.com/sheafnas/sheaf/dblade/internal/disk"
)

// maxTallies bounds the memory with which Verify compares counts.
const maxTallies = 1 << 20

// Fault is something that Verify found wrong.
type Fault struct {
	Volume VolumeKey // zero in the aggregate's own files
	InFile bool
	Inode  uint64
	Offset uint64
	// InXattrs says that the offset is in the file's extended attributes.
	InXattrs bool
	Err      error
}

// tally compares the pointers to a range of blocks with the block map's counts.
// Each pointer adds a hash of its address and each counted parent takes one
// away, so any difference shows without a counter for every block.
type tally struct {
	hash     uint64
	pointers int64
}

type verifier struct {
	ctx     context.Context
	image   *Image
	r       *Reader
	report  func(Fault)
	tallies []tally
	shift   int      // from an address to its tally
	seen    blockSet // shared blocks that have been read
	buffers [][]byte // for each depth of the walk
	leaves  []byte
	// These are told of each pointer and each count that goes into the tallies.
	onPointer func(*pointer)
	onCount   func(addr disk.Addr, parents uint32)

	where    Fault
	withData bool
	blocks   uint64
	partial  bool // some pointers or counts could not be read
}

// Verify reads the image from the disk, never from the cache, and reports each
// fault. It checks the data of one volume and its snapshots, and the pointers, counts
// and leaks of the whole aggregate. It returns the number of blocks read.
func (im *Image) Verify(ctx context.Context, id uint64, report func(Fault)) (uint64, error) {
	v := im.newVerifier(ctx)
	v.report = report
	if v.walkAll(func(key VolumeKey) bool { return key.ID == id || key == VolumeKey{} }) != nil {
		v.partial = true // the walk of the table has said why
	}
	v.compareTallies()
	return v.blocks, v.err()
}

func (im *Image) newVerifier(ctx context.Context) *verifier {
	shift := max(6, bits.Len64(im.root.blocks/maxTallies))
	return &verifier{
		ctx: ctx, image: im, r: im.reader(), seen: blockSet{}, leaves: disk.Buffer(fanout),
		shift: shift, tallies: make([]tally, im.root.blocks>>shift+1),
		onPointer: func(*pointer) {}, onCount: func(disk.Addr, uint32) {},
	}
}

// walkAll walks every tree, with the data of the chosen volumes. The zero key
// stands for the carried records. It fails if it could not list the volumes.
func (v *verifier) walkAll(chosen func(VolumeKey) bool) (err error) {
	top := &v.image.root
	// The chosen go first, so that blocks that they share are read for their sake,
	// and of those the live one, so that damage is reported where it matters most.
	turn := func(key VolumeKey) int {
		switch {
		case !chosen(key) || key.Snapshot >= Temporary:
			return 2
		case key.Snapshot != 0:
			return 1
		default:
			return 0
		}
	}
	for now := range 3 {
		v.withData = now < 2
		err = cmp.Or(err, v.r.eachVolume(&top.volumes, func(key VolumeKey, _ uint64, root volumeRoot) {
			if turn(key) == now {
				v.where = Fault{Volume: key}
				for i, file := range root.files() {
					v.walk(file, firstInodes[i]/inodesPerBlock, 0)
				}
			}
		}))
	}
	v.where = Fault{}
	for _, tree := range top.all() {
		v.withData = tree == &top.carried && chosen(VolumeKey{})
		v.walk(tree, 0, 0)
	}
	return err
}

func (v *verifier) err() error {
	if err := v.ctx.Err(); err != nil {
		return err
	}
	return v.image.Err()
}

func (v *verifier) fault(leaf uint64, err error) {
	f := v.where
	f.Offset, f.Err = leaf*BlockSize, err
	if damage, ok := errors.AsType[*DamageError](err); ok {
		damage.Volume = f.Volume
	}
	if f.InXattrs {
		leaf += xattrLeaves
	}
	if f.InFile {
		f.Err = atLeaf(err, f.Inode, leaf)
	}
	v.report(f)
}

func (v *verifier) faultf(p *pointer, leaf uint64, format string, args ...any) {
	v.fault(leaf, &DamageError{Disk: v.image.agg.disk.Name(), Block: p.addr, Cause: fmt.Errorf(format, args...)})
}

func (v *verifier) tally(addr disk.Addr, n int64) {
	h := uint64(addr) * 0x9e3779b97f4a7c15
	h = (h ^ h>>32) * 0xd6e8feb86659fd93
	t := &v.tallies[addr>>v.shift]
	t.hash += uint64(n) * (h ^ h>>29 | 1)
	t.pointers += n
}

// note counts a pointer, and reports whether it can be followed.
func (v *verifier) note(p *pointer, base uint64) bool {
	switch {
	case p.isHole():
		if p.count != 0 {
			v.faultf(p, base, "a hole counts %d", p.count)
		}
		return false
	case p.addr < v.image.agg.label.firstData() || uint64(p.addr) >= v.image.root.blocks:
		v.faultf(p, base, "it lies outside the aggregate's data")
		return false
	case p.pending || p.level > maxLevel || p.kind > kindVolumes:
		v.faultf(p, base, "its pointer is malformed")
		return false
	}
	v.tally(p.addr, +1)
	v.onPointer(p)
	return true
}

func (v *verifier) isFirstVisit(p *pointer) bool {
	if v.seen.has(p.addr) {
		return false
	}
	if parents, err := v.r.parents(&v.image.root.parents, p.addr); err != nil || parents > 1 {
		v.seen.add(p.addr)
	}
	return true
}

func (v *verifier) walk(p *pointer, base uint64, depth int) {
	if !v.note(p, base) || v.err() != nil || p.isContent() && !v.withData {
		return
	}
	if p.kind != kindParents && !v.isFirstVisit(p) {
		return
	}
	if depth == len(v.buffers) {
		v.buffers = append(v.buffers, disk.Buffer(1))
	}
	data := (*block)(v.buffers[depth])
	if !v.read([]pointer{*p}, []uint64{base}, data[:]) {
		v.partial = v.partial || p.slots() != nil || p.kind == kindParents
		return
	}
	var count uint64
	if p.level > 0 {
		count = v.walkIndirect(p, data, base, depth)
	} else {
		count = v.walkLeaf(p, data, base, depth)
	}
	if count != p.count {
		v.faultf(p, base, "it holds %d, and its pointer counts %d", count, p.count)
	}
}

// read verifies a run of blocks, whose places in their file are given.
func (v *verifier) read(run []pointer, places []uint64, buf []byte) (ok bool) {
	a := v.image.agg
	v.blocks += uint64(len(run))
	check := a.verify
	if a.disk.Read(run[0].addr, buf[:len(run)*BlockSize]) != nil {
		check = a.read // one by one, to learn which cannot be read
	}
	ok = true
	for i := range run {
		if err := check(&run[i], (*block)(buf[i*BlockSize:])); err != nil {
			v.fault(places[i], err)
			ok = false
		}
	}
	return ok
}

func (v *verifier) walkIndirect(p *pointer, data *block, base uint64, depth int) (count uint64) {
	var leaves []pointer
	var places []uint64
	for i, at := range everySlot {
		child, place := loadPointer(data[at:]), base+uint64(i)*span(p.level-1)
		count += child.count
		switch {
		case child.level != p.level-1 || !child.isHole() && child.kind != p.kind:
			v.faultf(p, place, "slot %d has the wrong level or kind", i)
		case child.birth > p.birth:
			v.faultf(p, place, "slot %d was born after its parent", i)
		}
		if p.level > 1 || p.kind > kindTable {
			v.walk(&child, place, depth+1)
		} else if v.note(&child, place) && v.withData && v.isFirstVisit(&child) {
			leaves, places = append(leaves, child), append(places, place)
		}
	}
	for len(leaves) > 0 {
		n := firstRun(leaves, pointer.address)
		v.read(leaves[:n], places, v.leaves)
		leaves, places = leaves[n:], places[n:]
	}
	return count
}

func (v *verifier) walkLeaf(p *pointer, data *block, index uint64, depth int) (count uint64) {
	switch p.kind {
	case kindData, kindTable:
		return 1
	case kindInodes:
		outside := v.where
		for _, at := range inodeSlots {
			v.where.InFile, v.where.Inode = true, index*inodesPerBlock+uint64(at/inodeSize)
			v.where.InXattrs = at%inodeSize == atInodeXattrs
			child := loadPointer(data[at:])
			if child.birth > p.birth || data[at/inodeSize*inodeSize] == 0 && !child.isHole() {
				v.faultf(p, 0, "an inode is newer than its block, or is free and has data")
			}
			v.walk(&child, 0, depth+1)
		}
		v.where = outside
		return recordsInUse(data, inodeSize)
	case kindVolumes:
		return recordsInUse(data, volumeSize) // Verify walks the volumes itself
	case kindQueue:
		for _, at := range everySlot {
			if child := loadPointer(data[at:]); !child.isHole() {
				v.walk(&child, 0, depth+1)
				count++
			}
		}
	case kindParents:
		for addr := disk.Addr(index * regionBlocks); regionOf(addr) == index; addr++ {
			parents := le.Uint32(data[entryOffset(addr):])
			if parents == 0 {
				continue
			}
			if count++; uint64(addr) < v.image.root.blocks {
				v.tally(addr, -int64(parents))
				v.onCount(addr, parents)
			} else {
				v.faultf(p, index, "it counts block %d, past the end", addr)
			}
		}
	}
	return count
}

func recordsInUse(data *block, size int) (n uint64) {
	for at := 0; at < BlockSize; at += size {
		if data[at] != 0 {
			n++
		}
	}
	return n
}

func (v *verifier) compareTallies() {
	if v.partial || v.err() != nil {
		return // what could not be read would look like a leak
	}
	for i, t := range v.tallies {
		if t == (tally{}) {
			continue
		}
		what := "the block map counts the wrong blocks"
		if t.pointers < 0 {
			what = fmt.Sprintf("leaked: the block map counts %d parents that do not exist", -t.pointers)
		} else if t.pointers > 0 {
			what = fmt.Sprintf("the block map lacks %d parents", t.pointers)
		}
		v.fault(0, fmt.Errorf("%s: blocks %d to %d: %s", v.image.agg.disk.Name(), i<<v.shift, (i+1)<<v.shift-1, what))
	}
}
