// Package wire is the compact encoding of fabric messages and logged commands.
package wire

import (
	"encoding/binary"
	"errors"
)

// ErrMalformed means that a message ended early, late, or held a number out of range.
var ErrMalformed = errors.New("malformed fabric message")

// Codec writes or reads a message, so that one function describes both
// directions and they cannot drift apart.
type Codec struct {
	buf     []byte
	reading bool
	failed  bool
}

// Writer returns a codec that appends to buf.
func Writer(buf []byte) Codec { return Codec{buf: buf} }

// Reader returns a codec that reads buf.
func Reader(buf []byte) Codec { return Codec{buf: buf, reading: true} }

// Reading reports the direction.
func (c *Codec) Reading() bool { return c.reading }

// Written returns a writer's buffer.
func (c *Codec) Written() []byte { return c.buf }

// Fail marks the message as malformed.
func (c *Codec) Fail() { c.failed = true }

// Finish returns an error unless a reader has understood the whole message.
func (c *Codec) Finish() error {
	if c.failed || len(c.buf) != 0 {
		return ErrMalformed
	}
	return nil
}

type integer interface {
	~uint8 | ~uint16 | ~uint32 | ~uint64 | ~int | ~int32 | ~int64
}

// Number codes an integer.
func Number[T integer](c *Codec, v *T) {
	if !c.reading {
		c.buf = binary.AppendUvarint(c.buf, uint64(*v))
		return
	}
	n, size := binary.Uvarint(c.buf)
	if size <= 0 || uint64(T(n)) != n {
		c.failed = true
		return
	}
	*v, c.buf = T(n), c.buf[size:]
}

// Flag codes a truth value.
func (c *Codec) Flag(v *bool) {
	var n uint8
	if *v {
		n = 1
	}
	Number(c, &n)
	if c.reading {
		*v = n != 0
	}
}

// length codes the length of a list whose items take at least a byte each.
func (c *Codec) length(n int) int {
	length := uint64(n)
	Number(c, &length)
	if c.reading && (c.failed || length > uint64(len(c.buf))) {
		c.failed = true
		return 0
	}
	return int(length)
}

// Sized codes the length of a list of at most limit items, and returns the list
// for the caller to code them. A reader reuses the list's memory.
func Sized[T any](c *Codec, list *[]T, limit int) []T {
	n := c.length(len(*list))
	switch {
	case !c.reading:
	case n > limit:
		c.failed, *list = true, nil
	default:
		*list = append((*list)[:0], make([]T, n)...)
	}
	return *list
}

// Numbers codes a list of at most limit integers.
func Numbers[T integer](c *Codec, list *[]T, limit int) {
	for i := range Sized(c, list, limit) {
		Number(c, &(*list)[i])
	}
}

// Bytes codes a string of bytes. It reads without copying.
func (c *Codec) Bytes(v *[]byte) {
	switch n := c.length(len(*v)); {
	case !c.reading:
		c.buf = append(c.buf, *v...)
	case n > 0:
		*v, c.buf = c.buf[:n:n], c.buf[n:]
	default:
		*v = nil
	}
}

// String codes a string of at most limit bytes. A reader keeps the one that is there if it is the same.
func String[T ~string](c *Codec, v *T, limit int) {
	switch n := c.length(len(*v)); {
	case !c.reading:
		c.buf = append(c.buf, *v...)
	case n > limit:
		c.failed = true
	default:
		if string(*v) != string(c.buf[:n]) {
			*v = T(c.buf[:n])
		}
		c.buf = c.buf[n:]
	}
}

// Fixed codes bytes whose number both sides know.
func (c *Codec) Fixed(v []byte) {
	switch {
	case !c.reading:
		c.buf = append(c.buf, v...)
	case len(c.buf) < len(v):
		c.failed = true
	default:
		c.buf = c.buf[copy(v, c.buf):]
	}
}
