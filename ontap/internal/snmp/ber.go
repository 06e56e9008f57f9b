package snmp

import (
	"encoding/binary"
	"math"
	"slices"
	"strings"
	"time"
)

// This file is the part of the Basic Encoding Rules that SNMP uses (RFC 3417, 8).

// tag is the type of a value, or of a PDU.
type tag byte

const (
	tagInteger   tag = 0x02
	tagOctets    tag = 0x04
	tagOID       tag = 0x06
	tagSequence  tag = 0x30
	tagCounter32 tag = 0x41
	tagGauge32   tag = 0x42
	tagTimeTicks tag = 0x43
	tagCounter64 tag = 0x46

	noSuchObject   tag = 0x80
	noSuchInstance tag = 0x81
	endOfMibView   tag = 0x82
)

// maxArcs bounds an object identifier (RFC 2578, 3.5).
const maxArcs = 128

// oid is an object identifier, or the index that ends one.
type oid []uint32

func (o oid) with(arcs ...uint32) oid { return slices.Concat(o, arcs) }

func (o oid) under(prefix oid) bool {
	return len(o) >= len(prefix) && slices.Equal(o[:len(prefix)], prefix)
}

// value is a type and its encoded contents.
type value struct {
	tag  tag
	body []byte
}

// unknown is the value of an instance that does not exist now.
var unknown = value{tag: noSuchInstance}

func (v value) exists() bool { return v.tag != noSuchInstance }

func (v value) appendTo(b []byte) []byte {
	switch b = append(b, byte(v.tag)); {
	case len(v.body) < 0x80:
		b = append(b, byte(len(v.body)))
	case len(v.body) < 0x100:
		b = append(b, 0x81, byte(len(v.body)))
	default: // no datagram needs more than two bytes
		b = binary.BigEndian.AppendUint16(append(b, 0x82), uint16(len(v.body)))
	}
	return append(b, v.body...)
}

func (v value) encode() []byte { return v.appendTo(nil) }

func compound(t tag, parts ...value) value {
	v := value{tag: t}
	for _, part := range parts {
		v.body = part.appendTo(v.body)
	}
	return v
}

func sequence(parts ...value) value { return compound(tagSequence, parts...) }

// shortest drops the leading bytes of a two's complement number that only repeat its sign.
func shortest(b []byte) []byte {
	for len(b) > 1 && (b[0] == 0 && b[1] < 0x80 || b[0] == 0xff && b[1] >= 0x80) {
		b = b[1:]
	}
	return b
}

func integer(n int32) value {
	return value{tagInteger, shortest(binary.BigEndian.AppendUint32(nil, uint32(n)))}
}

func unsigned(t tag, n uint64) value {
	return value{t, shortest(binary.BigEndian.AppendUint64([]byte{0}, n))}
}

// gauge stays at its greatest value for all that is greater (RFC 2578, 7.1.7).
func gauge[N int | uint64](n N) value { return unsigned(tagGauge32, min(uint64(n), math.MaxUint32)) }

// ticks counts hundredths of a second, and wraps.
func ticks(d time.Duration) value {
	return unsigned(tagTimeTicks, uint64(uint32(d/(10*time.Millisecond))))
}

func truth(b bool) value {
	if b {
		return integer(1)
	}
	return integer(2)
}

func octets[T ~string | []byte](s T) value { return value{tagOctets, []byte(s)} }

// clipped cuts a text to a size, between characters.
func clipped(s string, size int) value {
	if len(s) > size {
		s = strings.ToValidUTF8(s[:size-len("...")], "") + "..."
	}
	return octets(s)
}

// identifier encodes a name of at least two arcs.
func identifier(name oid) value {
	v := value{tag: tagOID}
	for i, arc := range name[1:] {
		if i == 0 {
			arc += 40 * name[0]
		}
		for shift := 28; shift > 0; shift -= 7 {
			if arc>>shift != 0 {
				v.body = append(v.body, byte(arc>>shift)|0x80)
			}
		}
		v.body = append(v.body, byte(arc)&0x7f)
	}
	return v
}

// decoder reads values in turn, as slices of its input. A fault spoils it, and all
// that were made from it or that it was made from: they then return zeros.
type decoder struct {
	rest    []byte
	spoiled *bool
}

func newDecoder(b []byte) *decoder { return &decoder{b, new(bool)} }

func (d *decoder) ok() bool { return !*d.spoiled }

func (d *decoder) require(condition bool) bool {
	*d.spoiled = *d.spoiled || !condition
	return d.ok()
}

func (d *decoder) more() bool { return d.ok() && len(d.rest) > 0 }

// end reports whether everything was well formed, with nothing left over.
func (d *decoder) end() bool { return d.require(len(d.rest) == 0) }

// next accepts a length in more bytes than it needs, as managers do send, but no indefinite one.
func (d *decoder) next() value {
	if !d.require(len(d.rest) >= 2 && d.rest[1] != 0x80) {
		return value{}
	}
	t, size, rest := tag(d.rest[0]), int(d.rest[1]), d.rest[2:]
	if size > 0x80 {
		width := size - 0x80
		if !d.require(width <= len(rest)) {
			return value{}
		}
		size = 0
		for _, b := range rest[:width] {
			size = min(size<<8|int(b), len(rest)) // which is too long, and cannot overflow
		}
		rest = rest[width:]
	}
	if !d.require(size <= len(rest)) {
		return value{}
	}
	d.rest = rest[size:]
	return value{t, rest[:size:size]}
}

func (d *decoder) contents(t tag) []byte {
	if v := d.next(); d.require(v.tag == t) {
		return v.body
	}
	return nil
}

func (d *decoder) within(contents []byte) *decoder { return &decoder{contents, d.spoiled} }

func (d *decoder) sequence() *decoder { return d.within(d.contents(tagSequence)) }

func (d *decoder) octets() []byte { return d.contents(tagOctets) }

// integer reads one from least up to the greatest Integer32.
func (d *decoder) integer(least int32) int32 {
	b := shortest(d.contents(tagInteger))
	if !d.require(len(b) >= 1 && len(b) <= 4) {
		return 0
	}
	n := int32(int8(b[0]))
	for _, low := range b[1:] {
		n = n<<8 | int32(low)
	}
	if !d.require(n >= least) {
		return 0
	}
	return n
}

func (d *decoder) identifier() (name oid) {
	b := d.contents(tagOID)
	if !d.require(len(b) > 0 && b[len(b)-1] < 0x80) {
		return nil
	}
	var arc uint32
	for _, digit := range b {
		if !d.require(arc < 1<<25 && len(name) < maxArcs) {
			return nil
		}
		if arc = arc<<7 | uint32(digit&0x7f); digit >= 0x80 {
			continue
		}
		if name == nil {
			first := min(arc/40, 2)
			name, arc = oid{first}, arc-40*first
		}
		name, arc = append(name, arc), 0
	}
	return name
}
