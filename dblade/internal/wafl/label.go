package wafl

import (
	"errors"
	"fmt"
	"slices"

	"github.com/zeebo/xxh3"

	"github.com/sheafnas/sheaf/dblade/internal/disk"
	"github.com/sheafnas/sheaf/dblade/internal/journal"
)

// The fixed places of an aggregate: a label and two roots, all three again a
// megabyte later so that one bad spot cannot take them, then the log.
const (
	labelAddr  disk.Addr = 0
	rootAddr   disk.Addr = 1
	copyOffset disk.Addr = 256
	logAddr    disk.Addr = 512

	minLogBlocks = 256
	maxLogBlocks = 16384
	// MinBytes is the size of the smallest aggregate.
	MinBytes = 32 << 20
)

// A label or root is a header: magic, version and checksum in front, and all of
// it within one sector.
const (
	labelMagic    = "SHEAFAGG"
	rootMagic     = "SHEAFFSI"
	headerVersion = 1
	headerSize    = 512

	atHeaderSum     = 8
	atHeaderVersion = 16
	atHeaderBody    = 24
)

// label says whose aggregate this is. It never changes.
type label struct {
	owner     [16]byte
	key       uint64 // random; keys the checksums of roots and of the log
	logBlocks uint64
}

// root is an fsinfo: the top of one consistency point.
type root struct {
	number uint64
	tail   journal.Position // the log before this is in the image or carried
	blocks uint64           // size of the disk
	trees
}

// trees are the files of the aggregate itself.
type trees struct {
	volumes, parents, queue, carried pointer
	carriedBytes                     uint64
	leaks                            uint64 // damaged blocks that the delete queue has met since the last Reclaim
}

func (t *trees) all() [4]*pointer { return [4]*pointer{&t.volumes, &t.parents, &t.queue, &t.carried} }

func (l *label) ring(d disk.Disk) journal.Ring {
	return journal.Ring{Disk: d, Start: logAddr, Blocks: l.logBlocks, Key: l.key}
}

func (l *label) firstData() disk.Addr { return logAddr + disk.Addr(l.logBlocks) }

func writeHeader(d disk.Disk, at disk.Addr, magic string, key uint64, body []byte) error {
	buf := disk.Buffer(1)
	copy(buf, magic)
	le.PutUint64(buf[atHeaderVersion:], headerVersion)
	copy(buf[atHeaderBody:headerSize], body)
	le.PutUint64(buf[atHeaderSum:], xxh3.HashSeed(buf[atHeaderVersion:headerSize], key))
	if err := d.Write(at, buf); err != nil {
		return err
	}
	return d.Write(at+copyOffset, buf)
}

// readHeader returns the body of the header in one block, or nil if there is none.
func readHeader(d disk.Disk, at disk.Addr, magic string, key uint64) ([]byte, error) {
	buf := disk.Buffer(1)
	if err := d.Read(at, buf); err != nil {
		return nil, &DamageError{Disk: d.Name(), Block: at, Cause: err}
	}
	if string(buf[:len(magic)]) != magic || le.Uint64(buf[atHeaderSum:]) != xxh3.HashSeed(buf[atHeaderVersion:headerSize], key) {
		return nil, nil
	}
	if v := le.Uint64(buf[atHeaderVersion:]); v != headerVersion {
		return nil, versionError(d.Name(), v, headerVersion)
	}
	return buf[atHeaderBody:headerSize], nil
}

// readHeaders returns the bodies of the whole headers at the given places and
// their copies. An unreadable block matters only if there are none.
func readHeaders(d disk.Disk, magic string, key uint64, places ...disk.Addr) (bodies [][]byte, err error) {
	var unreadable error
	for _, place := range places {
		for _, at := range []disk.Addr{place, place + copyOffset} {
			body, err := readHeader(d, at, magic, key)
			if _, damaged := errors.AsType[*DamageError](err); damaged {
				unreadable = err
			} else if err != nil {
				return nil, err
			} else if body != nil {
				bodies = append(bodies, body)
			}
		}
	}
	if len(bodies) == 0 {
		return nil, unreadable
	}
	return bodies, nil
}

func (l *label) write(d disk.Disk) error {
	body := le.AppendUint64(le.AppendUint64(slices.Clone(l.owner[:]), l.key), l.logBlocks)
	return writeHeader(d, labelAddr, labelMagic, 0, body)
}

func readLabel(d disk.Disk) (label, error) {
	if d.Blocks() >= uint64(logAddr) {
		bodies, err := readHeaders(d, labelMagic, 0, labelAddr)
		if err != nil {
			return label{}, err
		}
		if len(bodies) > 0 {
			b := bodies[0]
			return label{owner: [16]byte(b), key: le.Uint64(b[16:]), logBlocks: le.Uint64(b[24:])}, nil
		}
	}
	// Other systems keep their labels near the start or the end.
	buf := disk.Buffer(int(min(d.Blocks(), uint64(logAddr))))
	for _, at := range []uint64{0, d.Blocks() - uint64(len(buf))/BlockSize} {
		if len(buf) == 0 {
			break
		}
		if err := d.Read(disk.Addr(at), buf); err != nil {
			return label{}, err
		}
		if !allZero(buf) {
			return label{}, fmt.Errorf("%s holds data that is not a Sheaf aggregate; to use it anyway, first zero its first and last 2 MiB", d.Name())
		}
	}
	return label{}, fmt.Errorf("%s: %w", d.Name(), ErrBlank)
}

func allZero(b []byte) bool { return !slices.ContainsFunc(b, func(c byte) bool { return c != 0 }) }

const (
	atRootTrees = 32
	atRootLeaks = atRootTrees + 4*pointerSize
)

// write replaces the older root.
func (r *root) write(d disk.Disk, key uint64) error {
	body := make([]byte, atRootLeaks+8)
	le.PutUint64(body[atRootLeaks:], r.leaks)
	for i, word := range []uint64{r.number, uint64(r.tail), r.blocks, r.carriedBytes} {
		le.PutUint64(body[8*i:], word)
	}
	for i, p := range r.all() {
		p.store(body[atRootTrees+i*pointerSize:])
	}
	return writeHeader(d, rootAddr+disk.Addr(r.number%2), rootMagic, key, body)
}

// readRoot returns the newest whole root.
func readRoot(d disk.Disk, key uint64) (root, error) {
	bodies, err := readHeaders(d, rootMagic, key, rootAddr, rootAddr+1)
	if err != nil {
		return root{}, err
	}
	var newest root
	for _, b := range bodies {
		r := root{number: le.Uint64(b), tail: journal.Position(le.Uint64(b[8:])), blocks: le.Uint64(b[16:])}
		r.carriedBytes, r.leaks = le.Uint64(b[24:]), le.Uint64(b[atRootLeaks:])
		for i, p := range r.all() {
			*p = loadPointer(b[atRootTrees+i*pointerSize:])
		}
		if r.number > newest.number {
			newest = r
		}
	}
	if newest.number == 0 {
		return root{}, fmt.Errorf("%s has a label and no whole root: %w", d.Name(), ErrBlank)
	}
	return newest, nil
}

// Format makes an empty aggregate. Call it only after Open has said ErrBlank.
// The key should be random, and logBlocks zero unless a test wants a short log.
func Format(d disk.Disk, owner [16]byte, key, logBlocks uint64) error {
	potential := d.Blocks() + d.Room()
	if potential < MinBytes/BlockSize {
		return fmt.Errorf("%s has room for %d MiB, and an aggregate needs %d", d.Name(), potential*BlockSize>>20, MinBytes>>20)
	}
	if logBlocks == 0 {
		logBlocks = min(max(potential/16, minLogBlocks), maxLogBlocks)
	}
	l := label{owner: owner, key: key, logBlocks: logBlocks}
	if size := min(potential, uint64(l.firstData())+MinBytes/BlockSize); size > d.Blocks() {
		if err := d.Grow(size); err != nil {
			return err
		}
	}
	// The label goes first, so that an unfinished format is known to be ours.
	first := root{number: 1, blocks: d.Blocks()}
	for _, step := range []func() error{
		func() error { return l.write(d) },
		func() error { return journal.Format(l.ring(d)) },
		func() error { return first.write(d, key) },
	} {
		if err := errors.Join(step(), d.Flush()); err != nil {
			return err
		}
	}
	return nil
}
