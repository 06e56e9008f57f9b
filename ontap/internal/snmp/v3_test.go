package snmp

import (
	"bytes"
	"slices"
	"strings"
	"testing"
	"time"
)

// request is what sealedBy is about to send.
type request struct {
	*engine
	user    string
	content scoped
}

// sealedBy makes a GET of a manager that has its own settings, and knows the agent's id and time.
func sealedBy(t testing.TB, a *Agent, settings string, level flags, change func(*request)) []byte {
	t.Helper()
	e, err := newEngine(testConfig(t, settings))
	if err != nil {
		t.Fatal(err)
	}
	e.uptime = a.engine.uptime
	r := request{e, "nms", scoped{engineID: e.id, pdu: requestFor(getRequest, sysName)}}
	if change != nil {
		change(&r)
	}
	return e.seal(99, level|reportable, r.user, r.content)
}

// opened returns the level and the PDU of an agent's message, or nil if it is not sound.
func opened(a *Agent, message []byte) (flags, *pdu) {
	d := newDecoder(message).sequence()
	version, h, s, data := d.integer(0), d.header(), d.within(d.octets()).security(), d.next()
	u, content := a.engine.users[s.user], data.encode()
	if !d.end() || version != version3 || !bytes.Equal(s.engineID, a.engine.id) || !a.engine.timely(&s) || h.flags&auth != 0 && !u.signed(message, s.mac) {
		return 0, nil
	}
	if h.flags&priv != 0 {
		content = u.decrypt(&s, data.body)
	}
	if inner := newDecoder(content).scoped(); inner != nil {
		return h.flags, inner.pdu
	}
	return 0, nil
}

func TestEachFaultHasItsReport(t *testing.T) {
	at := func(d time.Duration) func(*request) {
		return func(r *request) { r.uptime = func() time.Duration { return time.Hour + d } }
	}
	for title, c := range map[string]struct {
		settings string
		level    flags
		change   func(*request)
		want     stat
		at       flags
	}{
		"discovery":       {usual, noAuth, func(r *request) { r.id, r.user = nil, "" }, unknownEngineIDs, noAuth},
		"no such user":    {strings.Replace(usual, "nms", "bob", 1), authPriv, func(r *request) { r.user = "bob" }, unknownUserNames, noAuth},
		"noAuthNoPriv":    {usual, noAuth, nil, unsupportedSecurityLevels, noAuth},
		"authNoPriv":      {usual, auth, nil, unsupportedSecurityLevels, auth},
		"wrong auth":      {strings.Replace(usual, "auth-", "wrong-", 1), authPriv, nil, wrongDigests, noAuth},
		"another hash":    {strings.Replace(usual, "nms", "nms, auth: SHA", 1), authPriv, nil, wrongDigests, noAuth},
		"an empty MAC":    {usual, authPriv, func(r *request) { r.users["nms"].macSize = 0 }, wrongDigests, noAuth},
		"a short MAC":     {usual, authPriv, func(r *request) { r.users["nms"].macSize = 1 }, wrongDigests, noAuth},
		"wrong priv":      {strings.Replace(usual, "priv-", "wrong-", 1), authPriv, nil, decryptionErrors, noAuth},
		"too old":         {usual, authPriv, at(-151 * time.Second), notInTimeWindows, auth},
		"too new":         {usual, authPriv, at(151 * time.Second), notInTimeWindows, auth},
		"the last boot":   {usual, authPriv, func(r *request) { r.boots-- }, notInTimeWindows, auth},
		"asking the time": {usual, auth, func(r *request) { r.boots = 0 }, notInTimeWindows, auth},
		"a context":       {usual, authPriv, func(r *request) { r.content.context = []byte("x") }, unknownContexts, authPriv},
		"a proxy request": {usual, authPriv, func(r *request) { r.content.engineID = []byte("other") }, unknownPDUHandlers, authPriv},
		"an inform":       {usual, authPriv, func(r *request) { r.content.kind = informRequest }, unknownPDUHandlers, authPriv},
	} {
		config := testConfig(t, usual)
		advance := stopClock(config)
		a := startAgent(t, config)
		advance(time.Hour)
		level, got := opened(a, a.receive(sealedBy(t, a, c.settings, c.level, c.change), manager))
		if got == nil || got.kind != report || level != c.at || shown(got.bindings...) != shown(binding{statNames[c.want].with(0), unsigned(tagCounter32, 1)}) {
			t.Errorf("%s: got %v at level %d", title, got, level)
		}
		level, got = opened(a, a.receive(sealedBy(t, a, usual, authPriv, at(-150*time.Second)), manager))
		if got == nil || got.kind != response || level != authPriv || shown(got.bindings...) != shown(binding{sysName, octets("n1")}) {
			t.Errorf("after %s: got %v at level %d", title, got, level)
		}
	}
}

func TestNoChangedBitIsAccepted(t *testing.T) {
	c := testConfig(t, usual)
	advance := stopClock(c)
	a := startAgent(t, c)
	for bit := range 8 * len(sealedBy(t, a, usual, authPriv, nil)) {
		advance(time.Minute) // so that none is turned away unread
		message := a.engine.seal(99, authPriv|reportable, "nms", scoped{pdu: requestFor(getRequest, sysName)})
		if bit/8 < len(message) {
			message[bit/8] ^= 1 << (bit % 8)
			if _, got := opened(a, a.receive(message, manager)); got != nil && got.kind != report {
				t.Errorf("bit %d: got %v", bit, got)
			}
		}
	}
}

func TestReportsAreBoundedAndNeverAnswered(t *testing.T) {
	c := testConfig(t, usual)
	stopClock(c)
	a := startAgent(t, c)
	probe := sealedBy(t, a, usual, noAuth, func(r *request) { r.id = nil })
	if reply := a.receive(a.receive(slices.Clone(probe), manager), manager); reply != nil {
		t.Errorf("a report got %x", reply)
	}
	reports := 1
	for range 2 * reportsPerSecond {
		if a.receive(slices.Clone(probe), stranger) != nil {
			reports++
		}
	}
	if reports != reportsPerSecond {
		t.Errorf("it sent %d reports in an instant", reports)
	}
}

func TestAManagersOwnBoundIsKept(t *testing.T) {
	a := startAgent(t, testConfig(t, usual))
	message := sealedBy(t, a, usual, authPriv, func(r *request) { r.content.pdu = bulkRequest(0, 1000, mib2) })
	d := newDecoder(message).sequence()
	d.next()
	fields := d.sequence()
	fields.next()
	copy(fields.next().body, integer(leastMaxSize).body)
	mac := d.within(d.octets()).security().mac
	clear(mac)
	copy(mac, a.engine.users["nms"].mac(message))
	reply := a.receive(message, manager)
	if _, got := opened(a, reply); got == nil || got.kind != response || len(got.bindings) < 5 || len(reply) > leastMaxSize {
		t.Errorf("got %d bytes: %v", len(reply), got)
	}
}

// The input is tried as a datagram, and as the PDU of a manager that has the secrets.
func FuzzReceive(f *testing.F) {
	c := testConfig(f, usual)
	advance := stopClock(c)
	a := startAgent(f, c)
	for _, p := range []*pdu{requestFor(getRequest, sysName), requestFor(getNextRequest, oid{0, 0}), requestFor(setRequest, sysName), bulkRequest(1, 50, mib2, sheafMIB)} {
		f.Add(p.encoded().encode())
		f.Add(communityMessage(community, p))
		for _, level := range []flags{noAuth, auth, authPriv} {
			f.Add(sealedBy(f, a, usual, level, func(r *request) { r.content.pdu = p }))
		}
	}
	for _, odd := range []string{"", "\x30\x80\x00\x00", "\x30\x84\xff\xff\xff\xff", "\x30\xff", "\x30\x02\x02\x00", "\x30\x03\x02\x01\x03"} {
		f.Add([]byte(odd))
	}
	f.Fuzz(func(t *testing.T, input []byte) {
		advance(time.Second)
		a.guard = newGuard(c.Now, c.Log)
		messages := [][]byte{slices.Clone(input)}
		if d := newDecoder(input); len(input) < maxMessage {
			if p := d.pdu(); d.end() {
				messages = append(messages, communityMessage(community, p), a.engine.seal(1, authPriv, "nms", scoped{pdu: p}))
			}
		}
		for _, message := range messages {
			reply := a.receive(message, manager)
			if reply == nil {
				continue
			}
			d := newDecoder(reply).sequence()
			sound := d.integer(0) == version2c && d.octets() != nil && d.pdu().kind == response && d.end()
			if _, p := opened(a, reply); len(reply) > maxMessage || !sound && p == nil {
				t.Fatalf("%x got %x", input, reply)
			}
		}
	})
}
