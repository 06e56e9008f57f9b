package admin

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"strings"

	"github.com/sheafnas/sheaf/ontap/internal/plain"
	"github.com/sheafnas/sheaf/vldb"
)

var snmpCommands = []*Command{
	{
		Name: "snmp list", Summary: "List the nodes' SNMP agents, with the engine ids that receivers of SNMPv3 traps need",
		Timeout: readTimeout, action: does((*Service).listAgents),
	},
	{
		Name: "snmp test", Summary: "Send a test trap from this node to each receiver",
		Effect: Changes, Timeout: changeTimeout, action: does((*Service).testTraps),
	},
}

// agentView has only a name for a node that is down, or that has no agent.
type agentView struct {
	Node      string           `json:"node"`
	Up        bool             `json:"up"`
	Addresses []netip.AddrPort `json:"addresses"`
	EngineID  string           `json:"engine_id,omitempty"`
}

type agentList []agentView

func (s *Service) listAgents(ctx context.Context, _ *noRequest) (*agentList, error) {
	m, list := s.DB.Map(), agentList{}
	reports := s.reports(ctx, m)
	for _, n := range m.Nodes {
		view := agentView{Node: n.Name, Up: reports[n.ID] != nil, Addresses: []netip.AddrPort{}}
		if view.Up && reports[n.ID].Host.SNMPEngine != "" {
			host := reports[n.ID].Host
			view.EngineID = "0x" + host.SNMPEngine
			for _, addr := range host.Addresses {
				view.Addresses = append(view.Addresses, netip.AddrPortFrom(addr, host.Ports.SNMP))
			}
		}
		if n.Runs() {
			list = append(list, view)
		}
	}
	slices.SortFunc(list, func(a, b agentView) int { return strings.Compare(a.Node, b.Node) })
	return &list, nil
}

func (l *agentList) Print(w io.Writer) {
	rows := [][]any{{"NODE", "AGENT", "ENGINE ID"}}
	for _, a := range *l {
		where := strings.ReplaceAll(strings.TrimSuffix(fmt.Sprint(a.Addresses)[1:], "]"), " ", ",")
		if !a.Up {
			where = "node is down"
		}
		rows = append(rows, []any{a.Node, cmp.Or(where, "none"), cmp.Or(a.EngineID, "-")})
	}
	if printTable(w, rows); slices.ContainsFunc(*l, func(a agentView) bool { return a.Up && a.EngineID == "" }) {
		fmt.Fprintln(w, "To give a node an agent, add `snmp: {community: WORD}` to its configuration file and restart it. If that is there, read its log.")
	}
}

// TrapSent is the fate of a test trap, as far as its sender knows.
type TrapSent struct {
	To    string `json:"to"`
	User  string `json:"user,omitempty"` // empty for SNMPv2c
	Error string `json:"error,omitempty"`
}

type trapsSent []TrapSent

func (s *Service) testTraps(ctx context.Context, _ *noRequest) (*trapsSent, error) {
	if s.TestTraps == nil {
		return nil, vldb.Refuse(vldb.ErrConflict, "this node has no SNMP agent: add `snmp: {community: WORD, traps: [HOST]}` to its configuration file, and restart it")
	}
	results := trapsSent(s.TestTraps(ctx))
	if len(results) == 0 {
		return nil, vldb.Refuse(vldb.ErrConflict, "this node sends traps to nobody: add `traps: [HOST]` under snmp in its configuration file, and restart it")
	}
	return &results, nil
}

func (l *trapsSent) Print(w io.Writer) {
	rows := [][]any{{"RECEIVER", "AS", "RESULT"}}
	for _, t := range *l {
		as := "v2c"
		if t.User != "" {
			as = "v3 " + t.User
		}
		rows = append(rows, []any{t.To, as, cmp.Or(plain.Line(t.Error), "sent")})
	}
	printTable(w, rows)
	fmt.Fprintln(w, "Traps are not acknowledged: look for SHEAF-MIB::sheafTest at each receiver.")
}

// Failure implements Verdict.
func (l *trapsSent) Failure() error {
	for _, t := range *l {
		if t.Error != "" {
			return fmt.Errorf("no trap was sent to %s: check that name, and this node's route to it", t.To)
		}
	}
	return nil
}
