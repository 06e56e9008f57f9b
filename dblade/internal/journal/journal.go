// Package journal is the ring of checksummed frames that stands in for NVRAM.
//
// A frame takes whole blocks, so writing one never endangers another, and only
// one is ever unflushed. Its position counts blocks since the ring was made and
// is part of the checksum, so a frame of an earlier lap is never taken for a new
// one. The checksum is keyed, so users' data cannot pose as a frame.
//
// Each frame names the position up to which a flush had finished. After a crash,
// the first place with no valid frame is the torn tail, unless a later frame says
// that this place had been flushed. Then it is corruption, and Open refuses to
// throw the rest away.
package journal

import (
	"encoding/binary"
	"fmt"

	"github.com/zeebo/xxh3"

	"github.com/sheafnas/sheaf/dblade/internal/disk"
)

// A frame's header. The checksum covers all that follows it, up to the end of the payload.
const (
	magic   = 0x474f4c53 // "SLOG"
	version = 1

	atSum        = 0
	atMagic      = 8
	atVersion    = 12
	atLength     = 16
	atPosition   = 24
	atFlushed    = 32
	atCheckpoint = 40
	headerSize   = 48
)

const maxFrameBlocks = 512

var le = binary.LittleEndian

// Position counts the blocks ever written to a ring.
type Position uint64

// Ring says where a journal is.
type Ring struct {
	Disk   disk.Disk
	Start  disk.Addr
	Blocks uint64
	Key    uint64
}

// Frame is one append, as found by Open.
type Frame struct {
	Position   Position
	Checkpoint uint64 // the last consistency point that was durable when it was written
	Payload    []byte
}

// Journal appends to a ring. It is not safe for concurrent use.
type Journal struct {
	ring Ring
	head Position
	buf  []byte
}

// Format writes the whole ring, so that later flushes have no file system
// metadata to wait for. The caller flushes.
func Format(ring Ring) error {
	zeros := disk.Buffer(maxFrameBlocks)
	for at := uint64(0); at < ring.Blocks; at += maxFrameBlocks {
		n := min(maxFrameBlocks, ring.Blocks-at)
		if err := ring.Disk.Write(ring.Start+disk.Addr(at), zeros[:n*disk.BlockSize]); err != nil {
			return err
		}
	}
	return nil
}

// Open returns the frames from tail on, and a journal that appends after them.
func Open(ring Ring, tail Position) (*Journal, []Frame, error) {
	image := disk.Buffer(int(ring.Blocks))
	if err := ring.transfer(ring.Disk.Read, tail, image); err != nil {
		return nil, nil, err
	}
	j := &Journal{ring: ring, head: tail, buf: disk.Buffer(int(min(maxFrameBlocks, ring.Blocks/4)))}
	var frames []Frame
	for at := tail; at < tail+Position(ring.Blocks); {
		frame := ring.frameAt(image[(at-tail)*disk.BlockSize:], at)
		if frame == nil {
			at++
			continue
		}
		if v := le.Uint32(frame[atVersion:]); v != version {
			return nil, nil, fmt.Errorf("%s: the log has version %d, and this release reads version %d", ring.Disk.Name(), v, version)
		}
		if Position(le.Uint64(frame[atFlushed:])) > j.head {
			return nil, nil, fmt.Errorf("%s: the log is damaged at block %d, which holds acknowledged changes",
				ring.Disk.Name(), ring.addr(j.head))
		}
		if at != j.head {
			break
		}
		frames = append(frames, Frame{at, le.Uint64(frame[atCheckpoint:]), frame[headerSize:]})
		at += Position(disk.BlocksFor(len(frame)))
		j.head = at
	}
	return j, frames, nil
}

// frameAt returns the valid frame that starts buf, or nil.
func (r *Ring) frameAt(buf []byte, at Position) []byte {
	length := le.Uint64(buf[atLength:])
	if le.Uint32(buf[atMagic:]) != magic || Position(le.Uint64(buf[atPosition:])) != at ||
		length > uint64(len(buf)-headerSize) {
		return nil
	}
	frame := buf[:headerSize+length]
	if le.Uint64(frame[atSum:]) != xxh3.HashSeed(frame[atMagic:], r.Key) {
		return nil
	}
	return frame
}

func (r *Ring) addr(at Position) disk.Addr { return r.Start + disk.Addr(uint64(at)%r.Blocks) }

func (r *Ring) transfer(io func(disk.Addr, ...[]byte) error, at Position, buf []byte) error {
	beforeWrap := min(uint64(len(buf)), (r.Blocks-uint64(at)%r.Blocks)*disk.BlockSize)
	if err := io(r.addr(at), buf[:beforeWrap]); err != nil || beforeWrap == uint64(len(buf)) {
		return err
	}
	return io(r.Start, buf[beforeWrap:])
}

// Head returns where the next frame goes.
func (j *Journal) Head() Position { return j.head }

// Rewind makes the next frame replace the last one that Open found.
func (j *Journal) Rewind(last Frame) { j.head = last.Position }

// Rewrite writes a frame that Open found again, without a flush.
func (j *Journal) Rewrite(f Frame) error {
	buf := disk.Buffer(int(BlocksFor(f.Payload)))
	if err := j.ring.transfer(j.ring.Disk.Read, f.Position, buf); err != nil {
		return err
	}
	return j.ring.transfer(j.ring.Disk.Write, f.Position, buf)
}

// Payload returns an empty buffer whose capacity is the largest payload. A
// payload that is built in it is not copied again.
func (j *Journal) Payload() []byte { return j.buf[headerSize:headerSize] }

// BlocksFor returns the room that a payload needs in the ring.
func BlocksFor(payload []byte) uint64 { return uint64(disk.BlocksFor(headerSize + len(payload))) }

// Append writes one frame and flushes the disk. The caller has made sure that
// it does not overtake the tail.
func (j *Journal) Append(payload []byte, checkpoint uint64) error {
	blocks := BlocksFor(payload)
	frame, padded := j.buf[:headerSize+len(payload)], j.buf[:blocks*disk.BlockSize]
	copy(frame[headerSize:], payload)
	clear(padded[len(frame):])
	le.PutUint32(frame[atMagic:], magic)
	le.PutUint32(frame[atVersion:], version)
	le.PutUint64(frame[atLength:], uint64(len(payload)))
	le.PutUint64(frame[atPosition:], uint64(j.head))
	le.PutUint64(frame[atFlushed:], uint64(j.head))
	le.PutUint64(frame[atCheckpoint:], checkpoint)
	le.PutUint64(frame[atSum:], xxh3.HashSeed(frame[atMagic:], j.ring.Key))
	if err := j.ring.transfer(j.ring.Disk.Write, j.head, padded); err != nil {
		return err
	}
	if err := j.ring.Disk.Flush(); err != nil {
		return err
	}
	j.head += Position(blocks)
	return nil
}
