package portmap

import (
	"bytes"
	"encoding/binary"
	"log/slog"
	"net/netip"
	"testing"

	"github.com/sheafnas/sheaf/nblade/internal/rpc"
)

var (
	local   = rpc.Peer{Client: netip.MustParseAddr("127.0.0.1"), Local: netip.MustParseAddr("127.0.0.1")}
	remote  = rpc.Peer{Client: netip.MustParseAddr("192.0.2.9"), Local: netip.MustParseAddr("192.0.2.1")}
	remote6 = rpc.Peer{Client: netip.MustParseAddr("2001:db8::9"), Local: netip.MustParseAddr("2001:db8::1"), Datagram: true}

	own = []Mapping{
		{100003, 3, TCP, "0.0.0.0.8.1", "sheaf"},
		{100005, 3, UDP, "192.0.2.7.78.80", "sheaf"},
		{100005, 3, UDP6, "::.78.80", "sheaf"},
	}
)

// wire encodes numbers and strings.
func wire(values ...any) (out []byte) {
	for _, value := range values {
		switch v := value.(type) {
		case int:
			out = binary.BigEndian.AppendUint32(out, uint32(v))
		case string:
			out = append(append(append(out, wire(len(v))...), v...), make([]byte, -len(v)&3)...)
		}
	}
	return out
}

func newService() *rpc.Service {
	return rpc.NewServer(slog.New(slog.DiscardHandler), nil).Service(Programs(own)...)
}

func answer(s *rpc.Service, from rpc.Peer, version, procedure int, args []byte) []byte {
	message := append(wire(1, 0, 2, ProgramNumber, version, procedure, 0, 0, 0, 0), args...)
	return s.Answer(&rpc.Call{Peer: from}, message, make([]byte, 64<<10))
}

func results(values ...any) []byte { return append(wire(1, 1, 0, 0, 0, 0), wire(values...)...) }

// story runs in order on one table.
var story = []struct {
	name               string
	from               rpc.Peer
	version, procedure int
	args, reply        []byte
}{
	{"port", remote, 2, 3, wire(100003, 3, 6, 0), results(2049)},
	{"port of another version", remote, 2, 3, wire(100003, 4, 6, 0), results(2049)},
	{"no NFS on UDP", remote, 2, 3, wire(100003, 3, 17, 0), results(0)},
	{"no NLM", remote, 2, 3, wire(100021, 4, 6, 0), results(0)},
	{"ports", remote, 2, 4, nil, results(1, 100003, 3, 6, 2049, 1, 100005, 3, 17, 20048, 0)},
	{"address as called", remote, 3, 3, wire(100003, 3, "", "", ""), results("192.0.2.1.8.1")},
	{"address as bound", remote, 4, 3, wire(100005, 3, "udp", "", ""), results("192.0.2.7.78.80")},
	{"address on IPv6", remote6, 4, 3, wire(100005, 3, "udp", "", ""), results("2001:db8::1.78.80")},
	{"exact version", remote, 4, 9, wire(100003, 4, "tcp", "", ""), results("")},
	{"address list", remote, 4, 11, wire(100003, 3, "", "", ""), results(1, "192.0.2.1.8.1", "tcp", 3, "inet", "tcp", 0)},
	{"CALLIT", remote6, 2, 5, wire(100003, 3, 0, ""), nil},
	{"INDIRECT", remote6, 4, 10, wire(100003, 3, 0, ""), wire(1, 1, 0, 0, 0, 3)},
	{"short", remote, 4, 3, wire(100003), wire(1, 1, 0, 0, 0, 4)},

	{"remote SET", remote, 2, 1, wire(100024, 1, 17, 700), wire(1, 1, 1, 1, 5)},
	{"remote SET", remote6, 4, 1, wire(100024, 1, "udp6", "::.2.188", ""), wire(1, 1, 1, 1, 5)},
	{"statd registers", local, 2, 1, wire(100024, 1, 17, 700), results(1)},
	{"and on TCP", local, 3, 1, wire(100024, 1, "tcp", "0.0.0.0.2.189", "superuser"), results(1)},
	{"taken", local, 2, 1, wire(100024, 1, 17, 999), results(0)},
	{"no such port", local, 2, 1, wire(100024, 2, 17, 1<<16), results(0)},
	{"no such address", local, 4, 1, wire(100024, 2, "tcp", "host.1.1", ""), results(0)},
	{"remote UNSET", remote, 2, 2, wire(100024, 1, 0, 0), wire(1, 1, 1, 1, 5)},
	{"remote UNSET", remote, 3, 2, wire(100024, 1, "", "", ""), wire(1, 1, 1, 1, 5)},
	{"statd is found", remote, 2, 3, wire(100024, 1, 17, 0), results(700)},
	{"UNSET of one transport", local, 4, 2, wire(100024, 1, "udp", "", ""), results(1)},
	{"ours cannot be unset", local, 4, 2, wire(100003, 3, "", "", ""), results(0)},
	{"or added to", local, 2, 1, wire(100003, 3, 17, 999), results(0)},
	{"table", remote, 3, 4, nil, results(
		1, 100003, 3, "tcp", "0.0.0.0.8.1", "sheaf", 1, 100005, 3, "udp", "192.0.2.7.78.80", "sheaf",
		1, 100005, 3, "udp6", "::.78.80", "sheaf", 1, 100024, 1, "tcp", "0.0.0.0.2.189", "unknown", 0)},
	{"statd leaves", local, 2, 2, wire(100024, 1, 0, 0), results(1)},
	{"and is gone", remote, 2, 3, wire(100024, 1, 6, 0), results(0)},
}

func TestStory(t *testing.T) {
	s := newService()
	for _, step := range story {
		if got := answer(s, step.from, step.version, step.procedure, step.args); !bytes.Equal(got, step.reply) {
			t.Errorf("%s: got %q, want %q", step.name, got, step.reply)
		}
	}
}

func TestTableIsBoundedAndCanAlwaysBeListed(t *testing.T) {
	s, longest := newService(), string(make([]byte, maxText))
	for i := range maxGuests + 1 {
		if taken := bytes.Equal(answer(s, local, 4, procSet, wire(i, 1, longest, longest, longest)), results(1)); taken != (i < maxGuests) {
			t.Fatalf("mapping %d: taken %v", i, taken)
		}
	}
	if got := answer(s, remote, 4, procDump, nil); !bytes.HasPrefix(got, results(1)) {
		t.Errorf("DUMP of a full table: %x", got)
	}
}

func FuzzPortmap(f *testing.F) {
	for _, step := range story {
		f.Add(uint8(step.version), uint8(step.procedure), step.args)
	}
	f.Fuzz(func(t *testing.T, version, procedure uint8, args []byte) {
		s := newService()
		for _, from := range []rpc.Peer{local, remote6} {
			if bytes.Equal(answer(s, from, int(version), int(procedure), args), wire(1, 1, 0, 0, 0, 5)) {
				t.Fatal("the call failed in the server")
			}
		}
		if got := answer(s, remote, 2, procDump, nil); !bytes.HasPrefix(got, results(1, 100003, 3, 6, 2049)) {
			t.Fatalf("the table then starts %x", got)
		}
	})
}
