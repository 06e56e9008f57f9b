package vldb

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/sheafnas/sheaf/cf"
)

func profile(n byte, level Level) Profile {
	return Profile{Addresses: []netip.Addr{netip.AddrFrom4([4]byte{10, 0, 0, n})}, FabricPort: 1, GossipPort: 2, Level: level}
}

func admit(n byte, level Level) *AdmitNode {
	return &AdmitNode{Name: fmt.Sprint("n", n), Token: Token{n}, Profile: profile(n, level)}
}

// clusterOf makes n1, n2, ..., each with a disk, and then applies more.
func clusterOf(t *testing.T, nodes byte, more ...Command) *Map {
	t.Helper()
	commands := []Command{&Found{Cluster: "lab", ID: [16]byte{1}, Node: "n1", Token: Token{1}, Profile: profile(1, 1)}}
	for n := range nodes {
		commands = append(commands, admit(n+1, 1), &ConfirmNode{Node: cf.NodeID(n + 1)}, &RecordAggregate{Node: cf.NodeID(n + 1)})
	}
	return replay(t, append(commands, more...)...)
}

func online(id cf.VolumeID, copies ...cf.NodeID) []Command {
	return []Command{
		add(fmt.Sprint("v", id), func(c *AddVolume) { c.Placement = [][]cf.NodeID{copies} }),
		&SetState{Volume: id, State: Online},
	}
}

func TestNodeRefusals(t *testing.T) {
	m := clusterOf(t, 3, slices.Concat(online(1, 1, 2, 3), online(2, 2), []Command{&AddNode{Name: "n4", Profile: profile(4, 0)}})...)
	nblade := profile(3, 1)
	nblade.Role = NBladeOnly
	for cause, c := range map[string]Command{
		`a node named "n2" exists`:            &AddNode{Name: "n2", Profile: profile(9, 0)},
		"10.0.0.2 is the address of node n2":  &AddNode{Name: "n9", Profile: profile(2, 0)},
		"sheaf node replace n2":               &AdmitNode{Name: "n2", Token: Token{99}, Profile: profile(2, 1)},
		"was added at 10.0.0.4":               &AdmitNode{Name: "n4", Profile: profile(5, 1)},
		"level 0, and cluster lab uses":       admit(4, 0),
		"role cannot be nblade":               &UpdateNode{Node: 3, Profile: nblade},
		"volume v1 needs 3, and 2 would be":   &RemoveNode{Node: 3},
		"only copy of member 0 of volume v2":  &RemoveNode{Node: 2, Down: true},
		"`sheaf volume delete v2`":            &ReplaceNode{Node: 2},
		"is joining, and has no data":         &ReplaceNode{Node: 4},
		"not being removed":                   &DropNode{Node: 3},
		"n4 cannot take a copy":               &StartMove{Member: cf.MemberOf(1, 0), Move: Move{From: 1, To: 4}},
		"n2 cannot take a copy":               &StartMove{Member: cf.MemberOf(1, 0), Move: Move{From: 1, To: 2}},
		"n1 has no copy":                      &StartMove{Member: cf.MemberOf(2, 0), Move: Move{From: 1, To: 3}},
		"no copy of the member is on its way": &EndMove{Member: cf.MemberOf(2, 0), Move: Move{From: 2, To: 3}},
	} {
		if _, err := after(t, m, c); !errors.Is(err, ErrConflict) || !strings.Contains(err.Error(), cause) {
			t.Errorf("%T: got %v, want %q", c, err, cause)
		}
	}
	if _, err := after(t, clusterOf(t, 1), &RemoveNode{Node: 1}); err == nil {
		t.Error("the last node was removed")
	}
	if _, err := after(t, clusterOf(t, cf.MaxNodes), admit(200, 1)); err == nil {
		t.Error("the cluster outgrew its limit")
	}
}

func TestAnHeirGetsTheNameAndANewID(t *testing.T) {
	member, move := cf.MemberOf(1, 0), Move{From: 2, To: 4}
	story := append(online(1, 2, 1, 3),
		&SetAddresses{Prefixes: []netip.Prefix{netip.MustParsePrefix("10.0.0.51/24")}},
		&AssignAddress{Addr: netip.MustParseAddr("10.0.0.51"), To: 2},
		&ReplaceNode{Node: 2}, &AdmitNode{Name: "n2", Token: Token{99}, Profile: profile(2, 1)},
		&RecordAggregate{Node: 4}, &ConfirmNode{Node: 4}, &StartMove{Member: member, Move: move})
	if _, err := after(t, clusterOf(t, 3, story...), &DropNode{Node: 2}); err == nil {
		t.Error("a node was dropped before its copy had moved")
	}
	m := clusterOf(t, 3, append(story, &EndMove{Member: member, Move: move}, &DropNode{Node: 2})...)
	voters, _ := m.Electorate()
	got := fmt.Sprint(m.NodeNamed("n2").ID, m.Member(member).Copies, voters, m.Removed(2), m.Removed(5), m.Addresses[0].Holder)
	if want := "4 [4 1 3] [1 3 4] true false 0"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestAMemberKeepsAMajorityThatCanReturn(t *testing.T) {
	m := clusterOf(t, 5, append(online(1, 1, 2, 3), &ReplaceNode{Node: 1})...)
	if _, err := after(t, m, &ReplaceNode{Node: 2}); !errors.Is(err, ErrConflict) || !strings.Contains(err.Error(), "1 of its 3 copies") {
		t.Errorf("got %v", err)
	}
	if _, err := after(t, m, &ReplaceNode{Node: 4}); err != nil {
		t.Error(err)
	}
	m = clusterOf(t, 3, append(online(1, 1), &StartMove{Member: cf.MemberOf(1, 0), Move: Move{From: 1, To: 2}})...)
	if _, err := after(t, m, &ReplaceNode{Node: 2}); !errors.Is(err, ErrConflict) || !strings.Contains(err.Error(), "was moving to n2") {
		t.Errorf("got %v", err)
	}
}

func TestANodeVotesOnlyOnceItHasServed(t *testing.T) {
	if got, want := fmt.Sprint(clusterOf(t, 1, admit(2, 1), admit(3, 1), &ConfirmNode{Node: 3}, admit(3, 1)).Electorate()), "[1 3] [2]"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestFiveNodesVote(t *testing.T) {
	nblade := profile(2, 1)
	nblade.Role = NBladeOnly
	m := clusterOf(t, 7, &UpdateNode{Node: 2, Profile: nblade}, &RemoveNode{Node: 1}, &AddNode{Name: "late"})
	if got, want := fmt.Sprint(m.Electorate()), "[3 4 5 6 7] [1 2]"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestLevelRisesOnlyWhenEveryNodeHasIt(t *testing.T) {
	const madeUp = ThisLevel + 6
	upgrade := func(n byte, level Level) Command { return &UpdateNode{Node: cf.NodeID(n), Profile: profile(n, level)} }
	if m := clusterOf(t, 3, upgrade(1, madeUp), upgrade(2, madeUp), upgrade(1, 1), upgrade(3, madeUp)); m.Has(madeUp) || !m.Has(1) {
		t.Errorf("with n1 rolled back, the level is %d", m.Cluster.Level)
	}
	for _, last := range [][]Command{{upgrade(3, madeUp+1)}, {&RemoveNode{Node: 3}, &DropNode{Node: 3}}} {
		m := clusterOf(t, 3, append([]Command{upgrade(1, madeUp), upgrade(2, madeUp)}, last...)...)
		if !m.Has(madeUp) || m.Has(madeUp+1) {
			t.Errorf("the level is %d", m.Cluster.Level)
		}
		for _, old := range []Command{upgrade(1, 1), admit(4, 1)} {
			if _, err := after(t, m, old); err == nil || !strings.Contains(err.Error(), "upgrade the node") {
				t.Errorf("%T: got %v", old, err)
			}
		}
	}
}
