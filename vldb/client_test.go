package vldb

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"testing"

	"github.com/sheafnas/sheaf/cf"
)

func visitor(name string, verifier uint64) ClientProfile {
	key := ClientKey{Protocol: Sessions, Server: netip.MustParseAddr("198.18.0.51"), Name: []byte(name)}
	return ClientProfile{ClientKey: key, Verifier: verifier, Address: netip.MustParseAddr("198.18.0.100"), Node: 1}
}

func TestTurnsOfAClient(t *testing.T) {
	m := replay(t, history[:4]...)
	first, second := cf.Holder{Client: 1, Turn: 1}, cf.Holder{Client: 1, Turn: 2}
	moved, elsewhere := visitor("a", 1), visitor("a", 1)
	moved.Node, elsewhere.Server = 2, netip.MustParseAddr("198.18.0.52")
	var censuses Censuses
	for i, step := range []struct {
		command    Command
		void       []cf.Holder
		nodes      []cf.NodeID
		reclaiming bool
	}{
		{command: &AttachClient{visitor("a", 1)}, nodes: []cf.NodeID{1}},
		{command: &LapseClients{Holders: []cf.Holder{first}}},
		{command: &AttachClient{moved}, nodes: []cf.NodeID{2}, reclaiming: true},
		// What its last N-blade says of it no longer counts.
		{command: &DismissClients{Holders: []cf.Holder{first}}, nodes: []cf.NodeID{2}, reclaiming: true},
		{command: &SettleClient{Holder: first}, nodes: []cf.NodeID{2}, reclaiming: true},
		{command: &DismissClients{Holders: []cf.Holder{second}, OnlyLapsed: true}, nodes: []cf.NodeID{2}, reclaiming: true},
		{command: &SettleClient{Holder: second}, void: []cf.Holder{first}, nodes: []cf.NodeID{2}},
		{command: &AttachClient{elsewhere}, void: []cf.Holder{first}, nodes: []cf.NodeID{1, 2}},
		{command: &AttachClient{visitor("a", 2)}, void: []cf.Holder{first, second}, nodes: []cf.NodeID{1}},
	} {
		var err error
		if m, err = after(t, m, step.command); err != nil {
			t.Fatal(err)
		}
		void := slices.DeleteFunc([]cf.Holder{first, second, {Client: 9, Turn: 1}}, func(h cf.Holder) bool { return !m.Voids(h) })
		if c := censuses.Of(m); !slices.Equal(void, step.void) || !slices.Equal(c.Nodes, step.nodes) || c.Reclaiming != step.reclaiming {
			t.Errorf("after step %d, %v are void and the census is %+v", i, void, c)
		}
	}
}

func TestHostsOfOneAddressAreBounded(t *testing.T) {
	m := replay(t, history[:4]...)
	attach := func(name string, verifier uint64) (*Map, error) {
		host := visitor(name, verifier)
		host.Protocol = NLM
		return m.After(&AttachClient{host})
	}
	for i := range MaxAddressHosts {
		var err error
		if m, err = attach(fmt.Sprint(i), 1); err != nil {
			t.Fatal(err)
		}
	}
	if _, err := attach("more", 1); !errors.Is(err, ErrConflict) {
		t.Errorf("one more: %v", err)
	}
	if _, err := attach("0", 3); err != nil {
		t.Errorf("a reboot: %v", err)
	}
}
