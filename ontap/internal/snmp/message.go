package snmp

import (
	"crypto/hmac"
	"encoding/binary"
	"slices"
)

// The versions, as messages have them.
const (
	version2c = 1
	version3  = 3
)

func communityMessage(community string, p *pdu) []byte {
	return sequence(integer(version2c), octets(community), p.encoded()).encode()
}

// flags is msgFlags (RFC 3412, 6.4).
type flags byte

const (
	noAuth     flags = 0
	auth       flags = 1
	priv       flags = 2
	reportable flags = 4
	authPriv         = auth | priv
)

const (
	userBasedSecurity = 3
	leastMaxSize      = 484
	maxUserName       = 32
)

// header is the start of an SNMPv3 message (RFC 3412, 6).
type header struct {
	id, maxSize int32
	flags       flags
	model       int32
}

// security is UsmSecurityParameters (RFC 3414, 2.4).
type security struct {
	engineID    []byte
	boots, time int32
	user        string
	mac, salt   []byte
}

// scoped is a PDU and its context.
type scoped struct {
	engineID, context []byte
	*pdu
}

func (d *decoder) header() (h header) {
	fields := d.sequence()
	h.id, h.maxSize = fields.integer(0), fields.integer(leastMaxSize)
	if b := fields.octets(); d.require(len(b) == 1) {
		h.flags = flags(b[0])
	}
	h.model = fields.integer(1)
	fields.end()
	return h
}

func (d *decoder) security() (s security) {
	fields := d.sequence()
	s = security{fields.octets(), fields.integer(0), fields.integer(0), string(fields.octets()), fields.octets(), fields.octets()}
	d.require(len(s.user) <= maxUserName && fields.end())
	return s
}

// scoped returns nil if it is malformed. What follows it may be a cipher's padding.
func (d *decoder) scoped() *scoped {
	fields := d.sequence()
	if s := (&scoped{fields.octets(), fields.octets(), fields.pdu()}); fields.end() {
		return s
	}
	return nil
}

// signed reports whether u made a message. Its mac is a slice of it, and is left as zeros.
func (u *user) signed(message, mac []byte) bool {
	claimed := slices.Clone(mac)
	clear(mac)
	return hmac.Equal(claimed, u.mac(message))
}

// seal makes an SNMPv3 message. At a level above noAuth the user has to exist.
func (e *engine) seal(id int32, level flags, name string, content scoped) []byte {
	u, s := e.users[name], security{engineID: e.id, boots: e.boots, time: e.time()}
	data := sequence(octets(content.engineID), octets(content.context), content.encoded())
	if level&priv != 0 {
		s.salt = binary.BigEndian.AppendUint64(nil, e.salts.Add(1))
		data = octets(u.encrypt(&s, data.encode()))
	}
	if level&auth != 0 {
		s.mac = make([]byte, u.macSize)
	}
	message := sequence(
		integer(version3),
		sequence(integer(id), integer(maxMessage), octets([]byte{byte(level)}), integer(userBasedSecurity)),
		octets(sequence(octets(s.engineID), integer(s.boots), integer(s.time), octets(name), octets(s.mac), octets(s.salt)).encode()),
		data,
	).encode()
	if level&auth != 0 {
		afterMAC := len(octets(s.salt).encode()) + len(data.encode())
		copy(message[len(message)-afterMAC-u.macSize:], u.mac(message))
	}
	return message
}
