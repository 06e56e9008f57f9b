package main

import (
	"fmt"
	"strings"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/tools/mixed"
)

// repeats is how often each client does an operation that is measured alone.
const repeats = 20

// kindTable has the messages other than Raft's for each operation, by the size of the cluster.
type kindTable struct {
	nodes []int
	calls map[mixed.Card][]float64
}

func (t *kindTable) measure(load *mixed.Load[cf.FileID], nodes int) error {
	if t.nodes = append(t.nodes, nodes); t.calls == nil {
		t.calls = map[mixed.Card][]float64{}
	}
	for _, shared := range []bool{false, true} {
		for _, m := range mixed.Mix {
			card := mixed.Card{Kind: m.Kind, Shared: shared}
			run, err := load.Measure([]mixed.Card{card}, repeats)
			if err != nil {
				return err
			}
			t.calls[card] = append(t.calls[card], run.PerRequest(mixed.Calls))
		}
	}
	return nil
}

func (t *kindTable) String() string {
	var text strings.Builder
	text.WriteString("| operation | share, % |")
	for _, place := range []string{"own", "shared"} {
		for _, nodes := range t.nodes {
			fmt.Fprintf(&text, " %s, %d nodes |", place, nodes)
		}
	}
	text.WriteString("\n|---" + strings.Repeat("|--:", 1+2*len(t.nodes)) + "|\n")
	for _, m := range mixed.Mix {
		fmt.Fprintf(&text, "| %s | %d |", m.Kind, m.Share)
		for _, shared := range []bool{false, true} {
			for _, calls := range t.calls[mixed.Card{Kind: m.Kind, Shared: shared}] {
				fmt.Fprintf(&text, " %.1f |", calls)
			}
		}
		text.WriteString("\n")
	}
	return text.String()
}
