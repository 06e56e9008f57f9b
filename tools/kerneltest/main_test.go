package kerneltest

import (
	"flag"
	"fmt"
	"os"
	"testing"

	"github.com/sheafnas/sheaf/tools/testbed"
)

var (
	againstPeer = flag.Bool("peer", false, "run the tests that fit any server against NFS-Ganesha, without crashes, to test the tests")
	allVersions = flag.Bool("versions", false, "run each test on every version of NFS, against one node and against three")
	matrix      = flag.Bool("matrix", false, "inflict every fault on every node, in both layouts")
)

var (
	bed         *testbed.Bed
	unavailable error // why bed is nil
	seats       = make(chan *seat, 4)
)

func TestMain(m *testing.M) {
	unavailable = testbed.Available(testbed.GuestNeeds, testbed.PeerNeeds, testbed.Needs{"git": "git", "secilc": "secilc", "sqlite3": "sqlite3"})
	if unavailable != nil {
		os.Exit(m.Run())
	}
	os.Exit(testbed.Run(func(b *testbed.Bed) int {
		bed = b
		// A default: m.Run parses the command line after this.
		if err := flag.Set("test.parallel", fmt.Sprint(cap(seats))); err != nil {
			panic(err)
		}
		for number := 1; number <= cap(seats); number++ {
			free := &seat{number: number}
			defer free.discardGuest()
			seats <- free
		}
		return m.Run()
	}))
}

// seat is a guest and the bridge's address of the same number, for one test at a time.
type seat struct {
	number int
	guest  *testbed.Guest // nil until a test needs it
}

func takeSeat(t *testing.T) *seat {
	taken := <-seats
	t.Cleanup(func() { seats <- taken })
	return taken
}

func (s *seat) discardGuest() {
	if s.guest != nil {
		s.guest.PowerOff()
		s.guest = nil
	}
}
