// Package xdr reads and writes the wire format of RFC 4506.
//
// Neither direction allocates or runs past its buffer. A Reader that meets bad
// input, or a Writer that runs out of room, remembers it and does nothing from
// then on, so a message is coded in straight lines and checked once.
package xdr

import "encoding/binary"

// Padded rounds a length up to the unit of four bytes.
func Padded(n int) int { return (n + 3) &^ 3 }

// Reader decodes a message. After a failure every value is zero.
type Reader struct {
	rest   []byte
	failed bool
}

// NewReader returns a Reader of message.
func NewReader(message []byte) Reader { return Reader{rest: message} }

// Failed reports whether the message was short or held an illegal value.
func (r *Reader) Failed() bool { return r.failed }

// Fail marks the message as malformed.
func (r *Reader) Fail() { r.rest, r.failed = nil, true }

// Rest returns what has not been read.
func (r *Reader) Rest() []byte { return r.rest }

// Uint32 reads an unsigned integer.
func (r *Reader) Uint32() uint32 {
	if len(r.rest) < 4 {
		r.Fail()
		return 0
	}
	v := binary.BigEndian.Uint32(r.rest)
	r.rest = r.rest[4:]
	return v
}

// Uint64 reads an unsigned hyper integer.
func (r *Reader) Uint64() uint64 {
	if len(r.rest) < 8 {
		r.Fail()
		return 0
	}
	v := binary.BigEndian.Uint64(r.rest)
	r.rest = r.rest[8:]
	return v
}

// Enum reads a value from zero to highest.
func (r *Reader) Enum(highest uint32) uint32 {
	v := r.Uint32()
	if v > highest {
		r.Fail()
		return 0
	}
	return v
}

// Bool reads a boolean, or the flag of an optional value.
func (r *Reader) Bool() bool { return r.Enum(1) == 1 }

// Fixed reads opaque data of n bytes, a multiple of four. The result points into the message.
func (r *Reader) Fixed(n int) []byte {
	if n > len(r.rest) {
		r.Fail()
		return nil
	}
	v := r.rest[:n:n]
	r.rest = r.rest[n:]
	return v
}

// Count reads the length of an array, which the message must have a word left for each element of.
func (r *Reader) Count() int {
	n := r.Uint32()
	if uint64(n) > uint64(len(r.rest)/4) {
		r.Fail()
		return 0
	}
	return int(n)
}

// Opaque reads a string or variable-length opaque data of any length that the
// message holds. The result points into the message.
func (r *Reader) Opaque() []byte {
	n := r.Uint32()
	if uint64(n) > uint64(len(r.rest)) || Padded(int(n)) > len(r.rest) {
		r.Fail()
		return nil
	}
	v := r.rest[:n:n]
	r.rest = r.rest[Padded(int(n)):]
	return v
}

// OpaqueUpTo is Opaque for a field that is declared with a limit.
func (r *Reader) OpaqueUpTo(limit int) []byte {
	v := r.Opaque()
	if len(v) > limit {
		r.Fail()
		return nil
	}
	return v
}
