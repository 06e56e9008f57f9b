package cf

import (
	"encoding/binary"
	"errors"
)

var errMalformed = errors.New("malformed fabric message")

// codec writes or reads a message, so that one function describes both
// directions and they cannot drift apart.
type codec struct {
	buf     []byte
	reading bool
	failed  bool
}

func (c *codec) finish() error {
	if c.failed || len(c.buf) != 0 {
		return errMalformed
	}
	return nil
}

type integer interface {
	~uint8 | ~uint16 | ~uint32 | ~uint64 | ~int64
}

func number[T integer](c *codec, v *T) {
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

func (c *codec) flag(v *bool) {
	var n uint8
	if *v {
		n = 1
	}
	number(c, &n)
	if c.reading {
		*v = n != 0
	}
}

// length codes the length of a list whose items take at least a byte each.
func (c *codec) length(n int) int {
	length := uint64(n)
	number(c, &length)
	if c.reading && (c.failed || length > uint64(len(c.buf))) {
		c.failed = true
		return 0
	}
	return int(length)
}

// bytes reads without copying.
func (c *codec) bytes(v *[]byte) {
	n := c.length(len(*v))
	if !c.reading {
		c.buf = append(c.buf, *v...)
	} else if n > 0 {
		*v, c.buf = c.buf[:n:n], c.buf[n:]
	}
}

func (c *codec) fixed(v []byte) {
	switch {
	case !c.reading:
		c.buf = append(c.buf, v...)
	case len(c.buf) < len(v):
		c.failed = true
	default:
		c.buf = c.buf[copy(v, c.buf):]
	}
}
