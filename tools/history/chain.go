package history

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math"
	"math/rand/v2"
)

// Dir is the root directory of a volume, or of a snapshot of one.
type Dir interface {
	Create(name string) (File, error)
	// Open returns nil if there is no such name.
	Open(name string) (File, error)
	Remove(name string) error
	Rename(name, to string) error
}

// File is a file in a Dir.
type File interface {
	Write(offset uint64, data []byte) error
	Truncate(size uint64) error
	Size() (uint64, error)
	Read(offset uint64, length int) (data []byte, eof bool, err error)
}

// recordLengths has an entry for each stripe that a chain's file can reach. A record
// begins its stripe. One is large, since large writes take another path to the disk.
var recordLengths = [...]int{8, 104, 8, 36 << 10}

// contents is all that there is to know of a name.
type contents struct {
	exists  bool
	size    uint64
	records [len(recordLengths)]uint64
}

// MaxVolumes bounds the volumes of a Chain.
const MaxVolumes = 2

// holdings is the two names that a chain has in each volume.
type holdings [MaxVolumes][2]contents

// Chain is a writer that begins each change when its last was acknowledged. Nobody else
// changes its files, so it knows every state that they have had, and when they can have had it.
type Chain struct {
	id     int
	stripe uint64
	random *rand.Rand
	clock  func() int64
	dirs   []Dir
	files  [MaxVolumes][2]File
	links  []link
}

// link is a change and the state that it left.
type link struct {
	what         string
	call, answer int64
	state        holdings
}

// NewChain returns a writer in some volumes with the given stripe width. All chains share a clock.
func NewChain(id int, seed, stripe uint64, clock func() int64, volumes ...Dir) *Chain {
	return &Chain{
		id: id, stripe: stripe, random: rand.New(rand.NewPCG(seed, uint64(id))), clock: clock, dirs: volumes,
		links: []link{{what: "the start", call: math.MinInt64, answer: math.MinInt64}},
	}
}

// Changes returns how many the chain has made.
func (c *Chain) Changes() int { return len(c.links) - 1 }

func (c *Chain) name(n int) string { return fmt.Sprintf("chain%d%c", c.id, 'a'+n) }

// Step makes one random change. After an error the chain is of no use.
func (c *Chain) Step() (err error) {
	next := link{state: c.links[len(c.links)-1].state, call: c.clock()}
	v, n := c.random.IntN(len(c.dirs)), c.random.IntN(2)
	dir, name, files, now := c.dirs[v], c.name(n), &c.files[v], &next.state[v][n]
	slot := c.random.IntN(len(recordLengths))
	switch choice := c.random.IntN(20); {
	case !now.exists:
		next.what, now.exists = "create", true
		files[n], err = dir.Create(name)
	case choice == 0:
		next.what, *now = "remove", contents{}
		err = dir.Remove(name)
	case choice == 1:
		next.what, next.state[v][1-n], *now, files[1-n] = "rename", *now, contents{}, files[n]
		err = dir.Rename(name, c.name(1-n))
	case choice <= 4: // which may also grow the file, and must then uncover nothing
		next.what, now.size = fmt.Sprint("truncate at stripe ", slot), uint64(slot)*c.stripe
		clear(now.records[slot:])
		err = files[n].Truncate(now.size)
	default:
		if end := int((now.size + c.stripe - 1) / c.stripe); choice <= 10 && end < len(recordLengths) {
			slot = end // an append
		}
		offset, value := uint64(slot)*c.stripe, uint64(c.id+1)<<32|uint64(len(c.links))
		next.what, now.records[slot] = fmt.Sprint("write to stripe ", slot), value
		now.size = max(now.size, offset+uint64(recordLengths[slot]))
		err = files[n].Write(offset, record(value, slot))
	}
	next.what, next.answer = fmt.Sprintf("%s of %s in volume %d", next.what, name, v), c.clock()
	if c.links = append(c.links, next); err != nil {
		return fmt.Errorf("%s: %w", next.what, err)
	}
	return nil
}

func record(value uint64, slot int) []byte {
	return bytes.Repeat(binary.LittleEndian.AppendUint64(nil, value), recordLengths[slot]/8)
}

// look may be called while the chain is at work.
func (c *Chain) look(volumes []Dir) (seen holdings, err error) {
	for v, dir := range volumes {
		for n := range seen[v] {
			if seen[v][n], err = c.lookAt(dir, c.name(n)); err != nil {
				return seen, fmt.Errorf("%s in volume %d: %w", c.name(n), v, err)
			}
		}
	}
	return seen, nil
}

func (c *Chain) lookAt(dir Dir, name string) (seen contents, err error) {
	file, err := dir.Open(name)
	if err != nil || file == nil {
		return seen, err
	}
	seen.exists = true
	if seen.size, err = file.Size(); err != nil {
		return seen, err
	}
	for slot, length := range recordLengths {
		offset := uint64(slot) * c.stripe
		data, eof, err := file.Read(offset, length)
		if err != nil {
			return seen, err
		}
		var want []byte
		if offset < seen.size && len(data) >= 8 {
			seen.records[slot] = binary.LittleEndian.Uint64(data)
			want = record(seen.records[slot], slot)
		}
		if !bytes.Equal(data, want) || offset < seen.size && len(data) == 0 || eof != (offset+uint64(length) >= seen.size) {
			return seen, fmt.Errorf("%w: its size is %d, and a read of %d bytes at %d gave %d, eof %t: %.16x", ErrNoInstant, seen.size, length, offset, len(data), eof, data)
		}
	}
	return seen, nil
}
