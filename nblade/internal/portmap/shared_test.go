package portmap

import (
	"net/netip"
	"slices"
	"testing"

	"github.com/sheafnas/sheaf/nblade/internal/rpc"
)

func TestTheMachinesOwnLockProgramsLiveBesideOurs(t *testing.T) {
	var ours, guests []Mapping
	for _, program := range []uint32{LockProgram, StatusProgram} {
		for _, netID := range []NetID{TCP, UDP} {
			ours = append(ours, Mapping{program, 4, netID, "0.0.0.0.8.1", "sheaf"})
			guests = append(guests, Mapping{program, 4, netID, "0.0.0.0.2.188", guestOwner})
		}
	}
	table := &table{own: len(ours), mappings: slices.Clone(ours)}
	expect := func(from rpc.Peer, want ...Mapping) {
		t.Helper()
		for _, m := range want {
			if got, _ := table.find(from, m.Program, m.Version, m.NetID, true); got != m {
				t.Errorf("%s finds %v, want %v", from.Client, got, m)
			}
		}
	}
	home := netip.MustParseAddr("127.0.0.1")
	inside := rpc.Peer{Client: home, Local: home}
	expect(inside, ours...)
	for _, m := range guests {
		if !table.set(m) {
			t.Errorf("%v cannot register", m)
		}
	}
	expect(remote, ours...)
	expect(inside, ours[0], guests[1], guests[2], guests[3])
	table.unset(LockProgram, 4)
	expect(inside, ours[0], ours[1])
}

func TestTenancyYieldsToTheLiving(t *testing.T) {
	rpcbind := startRPCBind(t)
	neighbor, err := FindNeighbor(rpcbind.Port())
	must(t, err)
	_, at := listen(t)
	ours := []Mapping{{LockProgram, 4, TCP, Universal(at), guestOwner}}
	tenancy := neighbor.Tenancy(ours)
	must(t, tenancy.Renew())
	must(t, tenancy.Renew())
	expectTable(t, rpcbind, ours)

	// The kernel removes what it finds.
	lockd, at := listen(t)
	theirs := []Mapping{{LockProgram, 4, TCP, Universal(at), guestOwner}}
	must(t, (&Neighbor{loopback: rpcbind, stale: ours}).Register(theirs))
	if tenancy.Renew() == nil {
		t.Error("no error while lockd has the program")
	}
	must(t, tenancy.End())
	expectTable(t, rpcbind, theirs)

	must(t, lockd.Close())
	must(t, tenancy.Renew())
	expectTable(t, rpcbind, ours)
	must(t, tenancy.End())
	expectTable(t, rpcbind, nil)
}
