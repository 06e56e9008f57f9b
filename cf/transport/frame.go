package transport

import (
	"encoding/binary"
	"fmt"
	"io"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/bulk"
)

type frameKind uint8

const (
	frameBeat    frameKind = iota + 1 // a sign of life
	framePing                         // asks for a beat
	frameMessage                      // the length of each segment, the head, the segments
	frameCall                         // the head, the data
	frameCancel                       // the caller has given up
	frameReply                        // the head, the data
	frameDecline                      // no handler took the call
	frameTooBig                       // the reply did not fit
	frameKindEnd
)

const headerSize = 20

// header begins every frame.
type header struct {
	kind     frameKind
	service  cf.Service
	segments uint16
	call     uint32
	head     uint32 // bytes
	data     uint32 // bytes
	room     uint32 // bytes of data that the reply may have
}

func (h header) append(b []byte) []byte {
	b = append(b, byte(h.kind), byte(h.service))
	b = binary.LittleEndian.AppendUint16(b, h.segments)
	b = binary.LittleEndian.AppendUint32(b, h.call)
	b = binary.LittleEndian.AppendUint32(b, h.head)
	b = binary.LittleEndian.AppendUint32(b, h.data)
	return binary.LittleEndian.AppendUint32(b, h.room)
}

// cost is the credit that a call takes.
func (h header) cost() int { return int(h.head + h.data + h.room) }

func (h header) valid() bool {
	if h.kind == 0 || h.kind >= frameKindEnd || h.service >= maxServices || h.head > cf.MaxHead {
		return false
	}
	switch h.kind {
	case frameMessage:
		return h.segments <= cf.MaxSegments && h.data <= cf.MaxMessage-h.head && h.room == 0
	case frameCall, frameReply:
		return h.segments == 0 && h.data <= bulk.MaxSize && h.room <= bulk.MaxSize
	default:
		return h.segments == 0 && h.head == 0 && h.data == 0 && h.room == 0
	}
}

// frameReader checks every length before it allocates, and holds no buffer after an error.
type frameReader struct {
	in      io.Reader
	scratch [max(headerSize, 4*cf.MaxSegments)]byte
}

func (r *frameReader) fill(b []byte) error {
	_, err := io.ReadFull(r.in, b)
	return err
}

func (r *frameReader) header() (header, error) {
	b := r.scratch[:headerSize]
	if err := r.fill(b); err != nil {
		return header{}, err
	}
	h := header{
		kind:     frameKind(b[0]),
		service:  cf.Service(b[1]),
		segments: binary.LittleEndian.Uint16(b[2:]),
		call:     binary.LittleEndian.Uint32(b[4:]),
		head:     binary.LittleEndian.Uint32(b[8:]),
		data:     binary.LittleEndian.Uint32(b[12:]),
		room:     binary.LittleEndian.Uint32(b[16:]),
	}
	if !h.valid() {
		return header{}, fmt.Errorf("%w: a frame has the header %+v", errProtocol, h)
	}
	return h, nil
}

func (r *frameReader) buffer(size uint32) (*bulk.Buffer, error) {
	b := bulk.Get(int(size))
	if err := r.fill(b.Data); err != nil {
		b.Release()
		return nil, err
	}
	return b, nil
}

// message reads what follows the header of a message.
func (r *frameReader) message(h header) (cf.Message, error) {
	lengths := r.scratch[:4*h.segments]
	if err := r.fill(lengths); err != nil {
		return cf.Message{}, err
	}
	var total, longest uint32
	for i := range h.segments {
		length := binary.LittleEndian.Uint32(lengths[4*i:])
		total, longest = total+length, max(longest, length)
	}
	if longest > bulk.MaxSize || total != h.data {
		return cf.Message{}, fmt.Errorf("%w: a message's segments have wrong lengths", errProtocol)
	}
	m := cf.Message{Head: make([]byte, h.head)}
	if err := r.fill(m.Head); err != nil {
		return cf.Message{}, err
	}
	if h.segments > 0 {
		m.Data = make([]*bulk.Buffer, h.segments)
	}
	for i := range m.Data {
		var err error
		if m.Data[i], err = r.buffer(binary.LittleEndian.Uint32(lengths[4*i:])); err != nil {
			m.Release()
			return cf.Message{}, err
		}
	}
	return m, nil
}

// request reads what follows the header of a call, and reuses the memory of into.Head.
func (r *frameReader) request(h header, into *cf.Request) (err error) {
	into.Head, into.Data = resize(into.Head, int(h.head)), nil
	if err = r.fill(into.Head); err == nil && h.data > 0 {
		into.Data, err = r.buffer(h.data)
	}
	return err
}

func (r *frameReader) skip(size int) error {
	_, err := io.CopyN(io.Discard, r.in, int64(size))
	return err
}

func misplaced(h header) error {
	return fmt.Errorf("%w: a frame of kind %d is in the wrong lane", errProtocol, h.kind)
}

// resize returns size arbitrary bytes, in b if they fit.
func resize(b []byte, size int) []byte {
	if size > cap(b) {
		return make([]byte, size, max(size, 512))
	}
	return b[:size]
}

// recycle empties b, and drops it if it has grown large.
func recycle(b []byte, limit int) []byte {
	if cap(b) > limit {
		return nil
	}
	return b[:0]
}

func dataOf(b *bulk.Buffer) []byte {
	if b == nil {
		return nil
	}
	return b.Data
}
