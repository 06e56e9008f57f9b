package node

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
)

func TestReachableAddressesComeFirst(t *testing.T) {
	for given, want := range map[string]string{
		"127.0.0.1 fd00::1 192.0.2.1": "[fd00::1 192.0.2.1 127.0.0.1]",
		"::1 192.0.2.1 0.0.0.0":       "[0.0.0.0 ::1]",
	} {
		var addresses []netip.Addr
		for word := range strings.FieldsSeq(given) {
			addresses = append(addresses, netip.MustParseAddr(word))
		}
		if got := fmt.Sprint(toBind(addresses)); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}
