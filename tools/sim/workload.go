package sim

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/tools/history"
)

// cell is an extent that is always written whole, with one value repeated. The
// history knows the nth as the eight bytes at 16n.
type cell struct {
	offset uint64
	length int
}

// cells puts a large aligned one, which is written once, and a small ragged one in each of four stripes.
var cells = func() (all []cell) {
	for stripe := range uint64(4) {
		all = append(all, cell{stripe * StripeWidth, 36 << 10}, cell{stripe*StripeWidth + 48<<10 + 104, 1000})
	}
	return all
}()

var names = []string{"a", "b", "c"}

// valueMark is in the top bytes of all that is written, so that such blocks can be found on a disk.
const valueMark = 0x5eaf5eaf << 32

// Workload is clients that race on a few names and on a striped file, and note what they see.
type Workload struct {
	*Cluster
	History []history.Op
	file    cf.FileID
	values  uint64
	views   map[cf.SnapshotID]view
}

// NewWorkload creates the file.
func NewWorkload(c *Cluster) *Workload {
	file, err := c.NewClient(100).Create("shared")
	c.Must(err)
	return &Workload{Cluster: c, file: file, views: map[cf.SnapshotID]view{}}
}

// Must fails the run on an error.
func (c *Cluster) Must(err error) {
	if err != nil {
		c.Fail("%w", err)
		c.Outside.Sleep(time.Hour)
	}
}

// Pattern returns bytes that no other call does.
func (w *Workload) Pattern(length int) []byte {
	w.values++
	return bytes.Repeat(binary.LittleEndian.AppendUint64(nil, valueMark|w.values), (length+7)/8)[:length]
}

func (w *Workload) sizeInHistory(size uint64) uint64 {
	for i, c := range cells {
		if size == c.offset || size == c.offset+uint64(c.length) {
			return 16*uint64(i) + min(size-c.offset, history.CellSize)
		}
	}
	w.Fail("the file has a size of %d, which nobody gave it", size)
	return 0
}

// Step makes one random request.
func (w *Workload) Step(number int, cl *Client) {
	kinds := []history.Kind{
		history.Write, history.Write, history.Write, history.Read, history.Read, history.Read, history.Truncate, history.GetAttr,
		history.Create, history.Remove, history.Rename, history.Lookup,
	}
	w.do(number, cl, kinds[w.Rand.IntN(len(kinds))], w.Rand.IntN(len(cells)))
}

// ReadAll reads every cell and name.
func (w *Workload) ReadAll(number int, cl *Client) {
	for i := range cells {
		w.do(number, cl, history.Read, i)
		w.do(number, cl, history.Lookup, i)
	}
}

func (w *Workload) do(number int, cl *Client, kind history.Kind, slot int) {
	for _, op := range w.try(number, cl, kind, slot) {
		w.Tell("%v", op)
		w.History = append(w.History, op)
	}
}

// try makes a request, and returns what it showed.
func (w *Workload) try(number int, cl *Client, kind history.Kind, slot int) (ops []history.Op) {
	op := history.Op{Client: number, Call: int64(w.Now()), Kind: kind, Outcome: history.Done}
	var attr cf.Attr
	var err error
	switch kind {
	case history.Create, history.Remove, history.Rename, history.Lookup:
		op.Object, op.Name, op.To = "root", names[slot%len(names)], names[(slot+1)%len(names)]
		err = w.onName(cl, &op)
	default:
		op.Object, op.Offset = "shared", 16*uint64(slot)
		attr, err = w.onFile(cl, &op, cells[slot])
	}
	switch op.Return = int64(w.Now()); {
	case errors.Is(err, cf.ErrExists):
		op.Outcome = history.Exists
	case errors.Is(err, cf.ErrNotFound):
		op.Outcome = history.NotFound
	case err != nil:
		w.Fail("%v: %w", op, err)
	case attr.Valid() && kind == history.Write: // its attributes may be a little later than it is
		size := w.sizeInHistory(attr.Size)
		ops = append(ops, history.Op{
			Client: number, Call: op.Call, Return: op.Return, Kind: history.GetAttr, Object: op.Object, Outcome: history.Done, HasSize: true, Size: size,
		})
	case attr.Valid():
		op.HasSize, op.Size = true, w.sizeInHistory(attr.Size)
	}
	return append(ops, op)
}

func (w *Workload) onName(cl *Client, op *history.Op) (err error) {
	var file cf.FileID
	switch op.Kind {
	case history.Create:
		file, err = cl.Create(op.Name)
	case history.Lookup:
		file, err = cl.Lookup(op.Name)
	case history.Remove:
		err = cl.Remove(op.Name)
	default:
		err = cl.Rename(op.Name, op.To)
	}
	if err == nil {
		op.Value = file.Uniquifier
	}
	return err
}

func (w *Workload) onFile(cl *Client, op *history.Op, c cell) (cf.Attr, error) {
	switch op.Kind {
	case history.Write:
		data := w.Pattern(c.length)
		op.Value = binary.LittleEndian.Uint64(data)
		return cl.Write(w.file, c.offset, data)
	case history.Truncate:
		return cl.Truncate(w.file, c.offset)
	case history.GetAttr:
		return cl.GetAttr(w.file)
	}
	data, res, err := cl.Read(w.file, c.offset, c.length)
	switch op.EOF = res.EOF; {
	case err != nil:
	case len(data) == 0:
		op.Outcome = history.PastEnd
	case len(data) != c.length || !bytes.Equal(data[8:], data[:len(data)-8]):
		w.Fail("%v: the cell is torn", op)
	default:
		op.Value = binary.LittleEndian.Uint64(data)
	}
	return res.Attr, err
}

// Churn takes a file of its own through its life, with I/O that crosses stripes, and knows what it must hold.
func (w *Workload) Churn(cl *Client, name string) {
	file, err := cl.Create(name)
	w.Must(err)
	var want []byte
	written := map[int]bool{} // blocks
	for range 1 + w.Rand.IntN(4) {
		offset, size := w.Rand.IntN(4*StripeWidth), 1+w.Rand.IntN(3*StripeWidth)
		if w.Chance(0.3) {
			_, err = cl.Truncate(file, uint64(offset))
			want = append(want, make([]byte, offset)...)[:offset]
			for block := (offset + cf.BlockSize - 1) / cf.BlockSize; block < 7*StripeWidth/cf.BlockSize; block++ {
				delete(written, block)
			}
		} else {
			data := w.Pattern(size)
			_, err = cl.Write(file, uint64(offset), data)
			want = slices.Concat(want, make([]byte, max(0, offset+size-len(want))))
			copy(want[offset:], data)
			for block := offset / cf.BlockSize; block*cf.BlockSize < offset+size; block++ {
				written[block] = true
			}
		}
		w.Must(err)
		got, res, err := cl.Read(file, 0, 8*StripeWidth)
		if w.Must(err); !bytes.Equal(got, want) || !res.EOF {
			w.Fail("%s has %d bytes that are not the %d written, or lacks its end", name, len(got), len(want))
		}
	}
	w.Await(time.Minute, func() string {
		attr, err := cl.GetAttr(file)
		if w.Must(err); attr.Used/cf.BlockSize != uint64(len(written)) && attr.Used != cf.InodeBytes {
			w.Outside.Sleep(200 * time.Millisecond)
			return fmt.Sprintf("%s uses %d bytes, and has %d blocks", name, attr.Used, len(written))
		}
		return ""
	})
	w.Must(cl.Remove(name))
	if _, _, err := cl.Read(file, StripeWidth, 8); !errors.Is(err, cf.ErrStale) {
		w.Fail("reading %s after its removal gave %v", name, err)
	}
}

// RemoveAll empties the root directory.
func (c *Cluster) RemoveAll(cl *Client) {
	all, err := cl.List()
	c.Must(err)
	for _, name := range all {
		c.Must(cl.Remove(name))
	}
}
