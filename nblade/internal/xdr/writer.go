package xdr

import "encoding/binary"

// Writer encodes a message into a buffer of fixed size.
type Writer struct {
	buf        []byte
	n          int
	overflowed bool
}

// NewWriter returns a Writer that fills buf from its start.
func NewWriter(buf []byte) Writer { return Writer{buf: buf} }

// Bytes returns what has been written.
func (w *Writer) Bytes() []byte { return w.buf[:w.n] }

// Len returns how many bytes have been written.
func (w *Writer) Len() int { return w.n }

// Overflowed reports whether something did not fit, which spoils the message.
func (w *Writer) Overflowed() bool { return w.overflowed }

// Truncate takes back all but the first n bytes, and any overflow after them.
func (w *Writer) Truncate(n int) { w.n, w.overflowed = n, false }

// Spare returns the unwritten part of the buffer, so that file data can be read
// straight into place and then claimed with OpaqueInPlace.
func (w *Writer) Spare() []byte { return w.buf[w.n:] }

// Extend claims the next n bytes for the caller to fill, or returns nil.
func (w *Writer) Extend(n int) []byte {
	if n > len(w.buf)-w.n {
		w.overflowed = true
		return nil
	}
	w.n += n
	return w.buf[w.n-n : w.n]
}

// Uint32 writes an unsigned integer.
func (w *Writer) Uint32(v uint32) {
	if b := w.Extend(4); b != nil {
		binary.BigEndian.PutUint32(b, v)
	}
}

// Uint64 writes an unsigned hyper integer.
func (w *Writer) Uint64(v uint64) {
	if b := w.Extend(8); b != nil {
		binary.BigEndian.PutUint64(b, v)
	}
}

// Bool writes a boolean, or the flag of an optional value.
func (w *Writer) Bool(v bool) {
	if v {
		w.Uint32(1)
	} else {
		w.Uint32(0)
	}
}

// Fixed writes opaque data whose length is known, and a multiple of four.
func (w *Writer) Fixed(v []byte) { copy(w.Extend(len(v)), v) }

// SetUint32 replaces the integer that was written at an offset, if it did fit.
func (w *Writer) SetUint32(offset int, v uint32) {
	if offset+4 <= w.n {
		binary.BigEndian.PutUint32(w.buf[offset:], v)
	}
}

// Opaque writes variable-length opaque data.
func (w *Writer) Opaque(v []byte) { copy(w.OpaqueInPlace(len(v)), v) }

// String writes a string.
func (w *Writer) String(v string) { copy(w.OpaqueInPlace(len(v)), v) }

// OpaqueInPlace writes the length and padding around n bytes, which it leaves
// as they are and returns.
func (w *Writer) OpaqueInPlace(n int) []byte {
	b := w.Extend(4 + Padded(n))
	if b == nil {
		return nil
	}
	binary.BigEndian.PutUint32(b, uint32(n))
	clear(b[4+n:]) // buffers are reused, and may hold another client's bytes
	return b[4 : 4+n]
}
