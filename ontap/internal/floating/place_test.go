package floating

import (
	"fmt"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

func TestAnInterfaceWithoutACarrierIsNotCalledDown(t *testing.T) {
	for flags, want := range map[uint32]string{
		0:                               "the interface eth0 is down",
		unix.IFF_UP:                     "the interface eth0 has no carrier",
		unix.IFF_UP | unix.IFF_LOWER_UP: "<nil>",
	} {
		at := place{link: &netlink.Device{LinkAttrs: netlink.LinkAttrs{Name: "eth0", RawFlags: flags}}}
		if got := fmt.Sprint(at.linkFault()); got != want {
			t.Errorf("flags %#x: got %q, want %q", flags, got, want)
		}
	}
}
