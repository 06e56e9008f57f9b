package snmp

import (
	"context"
	"fmt"
	"log/slog"
	"math"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/ontap/internal/admin"
	"github.com/sheafnas/sheaf/ontap/internal/config"
	"github.com/sheafnas/sheaf/vldb"
)

const (
	community = "sesame"
	nms       = "{name: nms, auth_passphrase: auth-sesame, priv_passphrase: priv-sesame}"
	usual     = "{community: " + community + ", users: " + nms + "}"
)

var (
	manager  = netip.MustParseAddrPort("192.0.2.1:4000")
	stranger = netip.MustParseAddrPort("192.0.2.2:4000")
	sysName  = system.with(5, 0)
	null     = value{tag: 0x05}
)

// surveyOf has volumes 1 to n on nodes 1 and 4, of which 4 is down. Volume 2 is not measured.
func surveyOf(n int) *admin.Survey {
	s := &admin.Survey{Status: &admin.Status{Cluster: "lab", Quorum: true, Volumes: n, Nodes: []admin.NodeStatus{
		{Name: "a", ID: 4, State: "active"}, {Name: "n1", ID: 1, State: "active", Up: true},
	}}}
	for id := range cf.VolumeID(n) {
		v := admin.VolumeSurvey{
			Volume: &vldb.Volume{ID: id + 1, Name: fmt.Sprint("vol", id+1), Size: 1 << 30, Members: []vldb.Member{{Copies: []cf.NodeID{4, 1}}}},
			Health: admin.Degraded, Usage: &admin.UsageView{Used: 1 << 29},
			Members: []admin.MemberView{{Leader: "n1", Copies: []admin.CopyView{{Node: "a", State: admin.CopyDown}, {Node: "n1", State: admin.CopyCurrent}}}},
		}
		if v.ID == 2 {
			v.Usage = nil
		}
		s.Volumes = append(s.Volumes, v)
	}
	return s
}

func testConfig(t testing.TB, settings string) *Config {
	t.Helper()
	parsed, err := config.Parse("a.yaml", []byte("snmp: "+settings))
	if err != nil {
		t.Fatal(err)
	}
	return &Config{
		Settings: parsed.SNMP, Cluster: "lab", Node: "n1", EngineID: []byte("\x80\x00\x1f\x88\x05engine"), Boots: 7,
		Survey: func(context.Context) *admin.Survey { return surveyOf(3) },
		Now:    time.Now, Log: slog.New(slog.DiscardHandler), Metrics: prometheus.NewRegistry(),
	}
}

// stopClock gives a Config a clock that moves only by the function that it returns.
func stopClock(c *Config) (advance func(time.Duration)) {
	var passed atomic.Int64
	start := time.Now()
	c.Now = func() time.Time { return start.Add(time.Duration(passed.Load())) }
	return func(d time.Duration) { passed.Add(int64(d)) }
}

func startAgent(t testing.TB, c *Config) *Agent {
	t.Helper()
	a, err := newAgent(c)
	if err != nil {
		t.Fatal(err)
	}
	var running sync.WaitGroup
	ctx := t.Context()
	a.views.refresh(ctx)
	running.Go(func() { a.views.run(ctx) })
	t.Cleanup(running.Wait)
	return a
}

func requestFor(kind tag, names ...oid) *pdu {
	p := &pdu{kind: kind, id: -77}
	for _, name := range names {
		p.bindings = append(p.bindings, binding{name, null})
	}
	return p
}

func bulkRequest(once, repetitions int32, names ...oid) *pdu {
	p := requestFor(getBulkRequest, names...)
	p.errorStatus, p.errorIndex = once, repetitions
	return p
}

func ask(t *testing.T, a *Agent, request *pdu) *pdu {
	t.Helper()
	d := newDecoder(a.receive(communityMessage(community, request), manager)).sequence()
	version, word, answer := d.integer(0), d.octets(), d.pdu()
	if !d.end() || version != version2c || string(word) != community || answer.kind != response || answer.id != request.id {
		t.Fatalf("%+v got %+v", request, answer)
	}
	return answer
}

func shown(bindings ...binding) string { return fmt.Sprint(bindings) }

func TestOperations(t *testing.T) {
	a := startAgent(t, testConfig(t, usual))
	descr, used, last := hrStorageEntry.with(3), hrStorageEntry.with(6), statNames[decryptionErrors].with(0)
	name := func(id uint32) binding { return binding{descr.with(id), octets(fmt.Sprint("/vol", id))} }
	half := func(id uint32) binding { return binding{used.with(id), integer(1 << 17)} }
	end := binding{last, value{tag: endOfMibView}}
	for title, c := range map[string]struct {
		request *pdu
		want    []binding
	}{
		"get":                      {requestFor(getRequest, sysName, descr.with(3)), []binding{{sysName, octets("n1")}, name(3)}},
		"get nothing":              {requestFor(getRequest), nil},
		"get no object":            {requestFor(getRequest, system, mib2.with(2, 1, 0)), []binding{{system, value{tag: noSuchObject}}, {mib2.with(2, 1, 0), value{tag: noSuchObject}}}},
		"get no instance":          {requestFor(getRequest, descr, descr.with(4), sysName.with(0)), []binding{{descr, unknown}, {descr.with(4), unknown}, {sysName.with(0), unknown}}},
		"get what is not measured": {requestFor(getRequest, used.with(2)), []binding{{used.with(2), unknown}}},
		"next":                     {requestFor(getNextRequest, descr, descr.with(1), descr.with(1, math.MaxUint32), used.with(1)), []binding{name(1), name(2), name(2), half(3)}},
		"next at the end":          {requestFor(getNextRequest, last), []binding{end}},
		"bulk goes row by row":     {bulkRequest(1, 2, system.with(5), descr, used), []binding{{sysName, octets("n1")}, name(1), half(1), name(2), half(3)}},
		"bulk, negative counts":    {bulkRequest(-1, -1, descr), nil},
		"bulk, 256 non-repeaters":  {bulkRequest(256, 9, descr), []binding{name(1)}},
		"bulk stops at the end":    {bulkRequest(0, math.MaxInt32, statNames[decryptionErrors]), []binding{{last, unsigned(tagCounter32, 0)}, end}},
		"bulk of nothing":          {bulkRequest(0, math.MaxInt32), nil},
		"copies by the node's id":  {bulkRequest(0, 2, sheafCopyEntry.with(4)), []binding{{sheafCopyEntry.with(4, 1, 1, 1), integer(1)}, {sheafCopyEntry.with(4, 1, 1, 4), integer(6)}}},
	} {
		if got := ask(t, a, c.request); got.errorStatus != 0 || got.errorIndex != 0 || shown(got.bindings...) != shown(c.want...) {
			t.Errorf("%s: got %v, want %v", title, got, c.want)
		}
	}
}

func TestSetIsRefused(t *testing.T) {
	a := startAgent(t, testConfig(t, usual))
	change := binding{sysName, octets("other")}
	if got := ask(t, a, &pdu{kind: setRequest, bindings: []binding{change}}); got.errorStatus != noAccess || got.errorIndex != 1 || shown(got.bindings...) != shown(change) {
		t.Errorf("got %v", got)
	}
	if got := ask(t, a, requestFor(getRequest, sysName)); string(got.bindings[0].value.body) != "n1" || a.stats[badCommunityUses].Load() != 1 {
		t.Errorf("afterwards: got %v", got)
	}
}

func TestAnswersAreBounded(t *testing.T) {
	a := startAgent(t, testConfig(t, usual))
	if size := len(a.receive(communityMessage(community, bulkRequest(0, math.MaxInt32, mib2)), manager)); size > maxBulk || size < maxBulk-100 {
		t.Errorf("a GETBULK got %d bytes", size)
	}
	if got := ask(t, a, requestFor(getRequest, slices.Repeat([]oid{system.with(1, 0)}, 500)...)); got.errorStatus != tooBig || got.errorIndex != 0 || got.bindings != nil {
		t.Errorf("a large GET got %v", got)
	}
	if reply := a.receive(communityMessage(community, requestFor(getRequest, slices.Repeat([]oid{sysName}, 600)...)), manager); reply != nil {
		t.Errorf("a request beyond the bound got %d bytes", len(reply))
	}
}

func TestSizesFitAnInteger32(t *testing.T) {
	for size, want := range map[uint64]uint64{1 << 20: 4096, 1<<43 - 4096: 4096, 1<<43 - 4095: 8192, 1 << 50: 1 << 20, vldb.MaxVolumeSize: 1 << 30} {
		s := surveyOf(1)
		s.Volumes[0].Size, s.Volumes[0].Usage.Used = size, size
		read := func(column uint32) uint64 {
			return uint64(newDecoder(newTree(storageObjects(s)).get(hrStorageEntry.with(column, 1)).encode()).integer(1))
		}
		if unit, units := read(4), read(5); unit != want || units*unit < size || units*unit >= size+unit || read(6) != units {
			t.Errorf("%d bytes are %d units of %d", size, units, unit)
		}
	}
}

func TestTextStaysText(t *testing.T) {
	if got := string(text("a\x1b[2J\nb").body); strings.ContainsAny(got, "\x1b\n") {
		t.Errorf("got %q", got)
	}
	if got, want := string(text(strings.Repeat("é", maxText)).body), strings.Repeat("é", (maxText-3)/2)+"..."; got != want {
		t.Errorf("got %q", got)
	}
}

func TestWhoGetsNothing(t *testing.T) {
	get := requestFor(getRequest, sysName)
	for title, c := range map[string]struct {
		settings string
		message  []byte
		counted  stat
	}{
		"a wrong community":  {usual, communityMessage("public", get), badCommunityNames},
		"no community":       {"{users: " + nms + "}", communityMessage("", get), badCommunityNames},
		"version 1":          {usual, sequence(integer(0), octets(community), get.encoded()).encode(), badVersions},
		"a response":         {usual, communityMessage(community, requestFor(response, sysName)), unknownPDUHandlers},
		"bytes left over":    {usual, append(communityMessage(community, get), 0), parseErrors},
		"an empty datagram":  {usual, nil, parseErrors},
		"another's address":  {"{community: sesame, clients: 192.0.2.2}", communityMessage(community, get), inPackets},
		"a name of 129 arcs": {usual, communityMessage(community, requestFor(getRequest, slices.Repeat(oid{1}, maxArcs+1))), parseErrors},
	} {
		a := startAgent(t, testConfig(t, c.settings))
		if reply := a.receive(c.message, manager); reply != nil || a.stats[c.counted].Load() != 1 {
			t.Errorf("%s got %x, and was counted %d times", title, reply, a.stats[c.counted].Load())
		}
	}
	if startAgent(t, testConfig(t, "{community: sesame, clients: 192.0.2.0/24}")).receive(communityMessage(community, get), manager) == nil {
		t.Error("one of the clients got nothing")
	}
}

func TestGuessingIsLimited(t *testing.T) {
	c := testConfig(t, usual)
	advance := stopClock(c)
	a := startAgent(t, c)
	try := func(word string, from netip.AddrPort) bool {
		return a.receive(communityMessage(word, requestFor(getRequest, sysName)), from) != nil
	}
	for range 50 {
		try("stale", manager)
	}
	if !try(community, manager) {
		t.Error("one poller with a stale community shut its address out")
	}
	for i := range 50 {
		try(fmt.Sprint("guess", i), manager)
		try(fmt.Sprint("guess", i), stranger)
	}
	if try(community, stranger) {
		t.Error("the 51st guess was looked at")
	}
	if !try(community, manager) {
		t.Error("guesses in the name of a known manager shut it out")
	}
	if a.receive(sealedBy(t, a, usual, authPriv, nil), manager) != nil {
		t.Error("knowing the community let it go on guessing at a user")
	}
	if advance(time.Minute); !try(community, stranger) {
		t.Error("a minute later it is still shut out")
	}
}
