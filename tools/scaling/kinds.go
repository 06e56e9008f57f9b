package main

import (
	"fmt"
	"strings"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/tools/mixed"
)

// repeats is how often each client does an operation that is measured alone.
const repeats = 20

// kindCosts has the messages other than Raft's for each operation, on one cluster.
type kindCosts struct {
	nodes int
	calls map[mixed.Card]float64
}

func measureKinds(load *mixed.Load[cf.FileID], nodes int) (kindCosts, error) {
	costs := kindCosts{nodes, map[mixed.Card]float64{}}
	for _, shared := range []bool{false, true} {
		for _, m := range mixed.Mix {
			card := mixed.Card{Kind: m.Kind, Shared: shared}
			if err := load.Rest(); err != nil {
				return costs, err
			}
			run, err := load.Measure([]mixed.Card{card}, repeats)
			if err != nil {
				return costs, err
			}
			costs.calls[card] = run.PerRequest(mixed.Calls)
		}
	}
	return costs, nil
}

func kindTable(all []kindCosts) string {
	var text strings.Builder
	text.WriteString("| operation | share, % |")
	for _, place := range []string{"own", "shared"} {
		for _, costs := range all {
			fmt.Fprintf(&text, " %s, %d nodes |", place, costs.nodes)
		}
	}
	text.WriteString("\n|---" + strings.Repeat("|--:", 1+2*len(all)) + "|\n")
	for _, m := range mixed.Mix {
		fmt.Fprintf(&text, "| %s | %d |", m.Kind, m.Share)
		for _, shared := range []bool{false, true} {
			for _, costs := range all {
				fmt.Fprintf(&text, " %.1f |", costs.calls[mixed.Card{Kind: m.Kind, Shared: shared}])
			}
		}
		text.WriteString("\n")
	}
	return text.String()
}
