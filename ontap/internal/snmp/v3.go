package snmp

import (
	"bytes"
	"math"
	"net/netip"
)

// localEngineID stands for whichever engine gets the request (RFC 5343, 3.1).
var localEngineID = []byte{0x80, 0, 0, 0, 6}

// exchange is an SNMPv3 message on its way through the checks.
type exchange struct {
	*Agent
	header
	security
	from    netip.AddrPort
	content *scoped // nil while it is encrypted
}

// receiveV3 makes the checks of RFC 3412, 7.2. The decoder has read the version.
func (a *Agent) receiveV3(message []byte, d *decoder, from netip.AddrPort) ([]byte, outcome) {
	x := exchange{Agent: a, from: from, header: d.header()}
	parameters, data := d.within(d.octets()), d.next()
	switch {
	case !d.end():
		return a.discard(parseErrors, malformed)
	case x.model != userBasedSecurity:
		return a.discard(unknownSecurityModels, malformed)
	case x.flags&authPriv == priv:
		return a.discard(invalidMessages, malformed)
	}
	if x.security = parameters.security(); !parameters.end() {
		return a.discard(parseErrors, malformed)
	}
	if x.flags&priv == 0 {
		if x.content = newDecoder(data.encode()).scoped(); x.content == nil {
			return a.discard(parseErrors, malformed)
		}
	}
	return x.authenticate(message, data)
}

// authenticate follows RFC 3414, 3.2, but for two things. A source that has failed too often learns nothing.
// And authNoPriv is refused only after the check of time, since managers ask for the time at that level.
func (x *exchange) authenticate(message []byte, data value) ([]byte, outcome) {
	source, u := x.from.Addr(), x.engine.users[x.user]
	switch {
	case !bytes.Equal(x.engineID, x.engine.id):
		return x.report(unknownEngineIDs, noAuth, discovered)
	case !x.guard.admits(source, u):
		return nil, throttled
	case u == nil:
		x.guard.refuse(source, []byte("user "+x.user), "no such user")
		return x.report(unknownUserNames, noAuth, refused)
	case x.flags&auth == 0:
		return x.refuseLevel(noAuth)
	case !u.signed(message, x.mac):
		x.guard.refuse(source, nil, "wrong auth passphrase or algorithm for user "+u.name)
		return x.report(wrongDigests, noAuth, refused)
	case !x.engine.timely(&x.security):
		return x.report(notInTimeWindows, auth, discovered)
	case x.flags&priv == 0:
		return x.refuseLevel(auth)
	case data.tag != tagOctets || len(x.salt) != saltSize:
		return x.report(decryptionErrors, noAuth, malformed)
	}
	// A wrong key decrypts without an error, to bytes that do not parse.
	if x.content = newDecoder(u.decrypt(&x.security, data.body)).scoped(); x.content == nil {
		x.guard.refuse(source, nil, "wrong priv passphrase or algorithm for user "+u.name)
		return x.report(decryptionErrors, noAuth, refused)
	}
	x.guard.accept(source, u)
	return x.dispatch()
}

func (x *exchange) refuseLevel(level flags) ([]byte, outcome) {
	x.guard.refuse(x.from.Addr(), []byte("level "+x.user), "user "+x.user+" has to use authPriv")
	return x.report(unsupportedSecurityLevels, level, refused)
}

func (x *exchange) dispatch() ([]byte, outcome) {
	request := *x.content
	ours := len(request.engineID) == 0 || bytes.Equal(request.engineID, x.engine.id) || bytes.Equal(request.engineID, localEngineID)
	switch {
	case !request.isRequest() || !ours:
		return x.report(unknownPDUHandlers, authPriv, refused)
	case len(request.context) > 0:
		return x.report(unknownContexts, authPriv, refused)
	}
	return x.answer(request.pdu, x.from, min(int(x.maxSize), maxMessage), func(p *pdu) []byte {
		return x.engine.seal(x.id, authPriv, x.user, scoped{engineID: request.engineID, pdu: p})
	})
}

// report counts a fault, and tells the sender if that waits for an answer (RFC 3412, 6.4 and 7.1).
func (x *exchange) report(fault stat, level flags, result outcome) ([]byte, outcome) {
	x.stats.count(fault)
	p, wanted := &pdu{kind: report, id: math.MaxInt32}, x.flags&reportable != 0
	if x.content != nil {
		p.id, wanted = x.content.id, x.content.wantsAnswer()
	}
	switch {
	case !wanted:
		return nil, result
	case !x.guard.mayReport():
		return nil, throttled
	}
	p.bindings = []binding{{statNames[fault].with(0), x.stats.value(fault)}}
	return x.engine.seal(x.id, level, x.user, scoped{engineID: x.engine.id, pdu: p}), result
}
