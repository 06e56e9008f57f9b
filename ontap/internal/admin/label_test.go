package admin

import (
	"net/netip"
	"testing"

	"github.com/sheafnas/sheaf/cf/mac"
	"github.com/sheafnas/sheaf/vldb"
)

func TestAChangeOfLabelsIsAwaitedLikeOneOfRules(t *testing.T) {
	mapWith := func(on bool, hosts ...vldb.Host) *vldb.Map {
		m := &vldb.Map{Volumes: []*vldb.Volume{{ID: 1, Labels: on}}}
		for _, h := range hosts {
			m.Hosts = append(m.Hosts, &h)
		}
		return m
	}
	host := vldb.Host{Network: netip.MustParsePrefix("192.0.2.0/24"), Label: mac.Lowest}
	trusted := host
	trusted.Trusted = true
	for name, c := range map[string]struct {
		before, after *vldb.Map
		awaited       bool
	}{
		"nothing":          {mapWith(true, host), mapWith(true, host), false},
		"labels on":        {mapWith(false), mapWith(true), true},
		"a host removed":   {mapWith(true, host), mapWith(true), true},
		"trust taken away": {mapWith(true, trusted), mapWith(true, host), true},
	} {
		if got := exportsChanged(c.before, c.after); got != c.awaited {
			t.Errorf("%s: awaited: %t", name, got)
		}
	}
}
