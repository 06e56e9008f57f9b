package wafl

import (
	"encoding/binary"
	"errors"

	"github.com/sheafnas/sheaf/dblade/internal/disk"
)

const recordVersion = 1

// MaxBody bounds Record.Body, so that it fits in a frame of the shortest log.
const MaxBody = 80 << 10

// Record is one item of the log. It is live from Append until it is applied or
// retired, and a live record survives any crash. The aggregate gives a meaning
// only to Data and, in Apply, to the position.
type Record struct {
	Stream uint64
	Kind   uint8
	Position
	Body []byte
	Data *Staged // may be nil

	prev, next *Record // in the list of live records
}

// Position is a place in a volume's history. Its index is the birth of what changed there.
type Position struct{ Index, Term uint64 }

var errBadRecord = errors.New("malformed log record")

// replayCost is about the work of applying the record, where a small change is 1.
func (r *Record) replayCost() uint64 {
	if r.Data == nil {
		return 1
	}
	return 1 + uint64(len(r.Data.blocks))/16
}

// maxSize bounds the encoded size.
func (r *Record) maxSize() int {
	size := 3 + 7*binary.MaxVarintLen64 + len(r.Body)
	if s := r.Data; s != nil {
		size += len(s.head) + len(s.tail) + len(s.blocks)*(binary.MaxVarintLen64+8)
	}
	return size
}

func (r *Record) append(buf []byte) []byte {
	buf = append(buf, recordVersion, r.Kind)
	buf = binary.AppendUvarint(buf, r.Stream)
	buf = binary.AppendUvarint(buf, r.Index)
	buf = binary.AppendUvarint(buf, r.Term)
	buf = appendBytes(buf, r.Body)
	if r.Data == nil {
		return append(buf, 0)
	}
	buf = appendBytes(append(buf, 1), r.Data.head)
	buf = binary.AppendUvarint(buf, uint64(len(r.Data.blocks)))
	var last disk.Addr
	for _, w := range r.Data.blocks {
		buf = le.AppendUint64(binary.AppendUvarint(buf, uint64(w.addr-last)), w.sum)
		last = w.addr
	}
	return appendBytes(buf, r.Data.tail)
}

func appendBytes(buf, b []byte) []byte {
	return append(binary.AppendUvarint(buf, uint64(len(b))), b...)
}

// decodeRecords returns records that point into buf.
func decodeRecords(buf []byte) ([]*Record, error) {
	var records []*Record
	for d := (decoder{buf: buf}); len(d.buf) > 0; {
		if v := d.byte(); v != recordVersion {
			return nil, versionError("a log record", uint64(v), recordVersion)
		}
		r := &Record{Kind: d.byte(), Stream: d.number(), Position: Position{d.number(), d.number()}, Body: d.take(d.number())}
		if d.byte() != 0 {
			r.Data = d.staged()
		}
		if d.failed {
			return nil, errBadRecord
		}
		records = append(records, r)
	}
	return records, nil
}

type decoder struct {
	buf    []byte
	failed bool
}

func (d *decoder) staged() *Staged {
	s := &Staged{head: d.take(d.number())}
	blocks := d.number()
	if blocks > MaxWrite/BlockSize {
		d.failed = true
		return s
	}
	s.blocks = make([]writtenBlock, blocks)
	var last disk.Addr
	for i := range s.blocks {
		last += disk.Addr(d.number())
		if sum := d.take(8); sum != nil {
			s.blocks[i] = writtenBlock{last, le.Uint64(sum)}
		}
	}
	s.tail = d.take(d.number())
	return s
}

func (d *decoder) take(n uint64) (b []byte) {
	if n > uint64(len(d.buf)) {
		d.failed = true
		return nil
	}
	b, d.buf = d.buf[:n:n], d.buf[n:]
	return b
}

func (d *decoder) byte() uint8 {
	if b := d.take(1); b != nil {
		return b[0]
	}
	return 0
}

func (d *decoder) number() uint64 {
	n, size := binary.Uvarint(d.buf)
	if size <= 0 {
		d.failed = true
		return 0
	}
	d.buf = d.buf[size:]
	return n
}
