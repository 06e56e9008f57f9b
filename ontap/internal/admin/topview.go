package admin

import (
	"fmt"
	"io"
	"math"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"github.com/sheafnas/sheaf/nblade/meter"
	"github.com/sheafnas/sheaf/ontap/internal/plain"
	"github.com/sheafnas/sheaf/ontap/internal/value"
)

// topFrame is the calls that ended in one interval, on all nodes.
type topFrame struct {
	Time    time.Time   `json:"time"`
	Seconds float64     `json:"seconds"`
	By      meter.Order `json:"by"`
	Volume  string      `json:"volume,omitempty"` // the filters
	Client  netip.Addr  `json:"client,omitzero"`

	Total      topRow      `json:"total"`
	Volumes    []topRow    `json:"volumes"`
	Clients    []topRow    `json:"clients"`
	Files      []topRow    `json:"files"`
	Operations []topRow    `json:"operations"`
	Nodes      []topRow    `json:"nodes"`
	Stuck      []stuckView `json:"stuck"`

	SilentNodes []string `json:"silent_nodes"` // whose calls are missing
	Notes       []string `json:"notes"`        // why, for each
}

type topRow struct {
	Name   string     `json:"name"` // fit to print
	Volume string     `json:"volume,omitempty"`
	Inode  uint64     `json:"inode,omitempty"`
	Path   value.Path `json:"path,omitempty"` // byte for byte

	Ops      float64 `json:"ops_per_second"`
	Read     float64 `json:"read_bytes_per_second"`
	Written  float64 `json:"write_bytes_per_second"`
	Errors   float64 `json:"errors_per_second"`
	Mean     float64 `json:"latency_mean_seconds"`
	P99      float64 `json:"latency_p99_seconds"`
	InFlight int     `json:"in_flight"`
	Longest  float64 `json:"longest_wait_seconds"` // of those in flight
}

type stuckView struct {
	Seconds   float64    `json:"seconds"`
	Operation string     `json:"operation"`
	Client    netip.Addr `json:"client"`
	Node      string     `json:"node"`
	Volume    string     `json:"volume,omitempty"`
	File      string     `json:"file,omitempty"`
}

// Names come last in a line, so that no name can push a number out of its column.
const (
	topFormat      = "%7s %8s %8s %5s %7s %7s %4s"
	topNumberWidth = 54
	// stuckOnScreen leaves room for the tables.
	stuckOnScreen = 3
)

type topTable struct {
	title string
	rows  []topRow
	shown int
}

func (f *topFrame) Print(w io.Writer) { f.draw(w, math.MaxInt, math.MaxInt, len(f.Stuck)) }

// Draw implements Screen.
func (f *topFrame) Draw(w io.Writer, columns, lines int) { f.draw(w, columns, lines, stuckOnScreen) }

func (f *topFrame) draw(w io.Writer, columns, lines, stuck int) {
	head := f.headlines(stuck)
	for _, line := range head {
		fmt.Fprintln(w, plain.Line(line))
	}
	fmt.Fprintln(w)
	fmt.Fprintf(w, topFormat+"\n", "OPS/s", "READ/s", "WRITE/s", "ERR/s", "MEAN", "P99", "BUSY")
	f.Total.print(w, "total")
	if f.Total.Ops == 0 && f.Total.InFlight == 0 && len(f.SilentNodes) == 0 {
		fmt.Fprintln(w, "\nNo calls. What a client finds in its own cache never comes here.")
		return
	}
	tables := []topTable{{title: "VOLUMES", rows: f.Volumes}, {title: "CLIENTS", rows: f.Clients}, {title: "OPERATIONS", rows: f.Operations}, {title: "FILES", rows: f.Files}}
	if len(f.Nodes)+len(f.SilentNodes) > 1 {
		tables = append(tables, topTable{title: "NODES", rows: f.Nodes})
	}
	shareLines(tables, lines-len(head)-3)
	for _, t := range tables {
		if t.shown == 0 {
			continue
		}
		if t.shown < len(t.rows) {
			t.title += fmt.Sprintf(" (%d more)", len(t.rows)-t.shown)
		}
		fmt.Fprintf(w, "%*s%s\n", topNumberWidth, "", t.title)
		for _, row := range t.rows[:t.shown] {
			row.print(w, row.label(columns-topNumberWidth))
		}
	}
}

func (f *topFrame) headlines(stuck int) []string {
	volumes, clients := "all volumes", "all clients"
	if f.Volume != "" {
		volumes = "volume " + f.Volume
	}
	if f.Client.IsValid() {
		clients = "client " + f.Client.String()
	}
	lines := []string{fmt.Sprintf("%s  %s, %s, over %s, by %s", f.Time.Format("15:04:05 MST"), volumes, clients, formatSeconds(f.Seconds), f.By)}
	for _, note := range f.Notes {
		lines = append(lines, "Note: "+note+".")
	}
	for _, call := range f.Stuck[:min(len(f.Stuck), stuck)] {
		line := fmt.Sprintf("Stuck for %s: %s from %s at %s", formatSeconds(call.Seconds), call.Operation, call.Client, call.Node)
		if call.File != "" {
			line += " on " + call.Volume + ":" + call.File
		}
		lines = append(lines, line)
	}
	return lines
}

// shareLines deals rows to the tables in turn.
func shareLines(tables []topTable, lines int) {
	for dealt := true; dealt; {
		dealt = false
		for i := range tables {
			t, cost := &tables[i], 1
			if t.shown == 0 {
				cost++ // its title
			}
			if t.shown < len(t.rows) && cost <= lines {
				t.shown, lines, dealt = t.shown+1, lines-cost, true
			}
		}
	}
}

// label keeps the end of a path that is too long, since that tells files apart.
func (r *topRow) label(width int) string {
	if r.Inode == 0 {
		return r.Name
	}
	name, room := plain.Line(r.Name), max(width-len(r.Volume)-1, 12)
	excess := plain.Width(name) - room
	if excess <= 0 {
		return r.Volume + ":" + name
	}
	return r.Volume + ":…" + strings.TrimLeftFunc(name, func(c rune) bool {
		drop := excess >= 0 // one more, for the ellipsis
		excess -= plain.RuneWidth(c)
		return drop
	})
}

func (r *topRow) print(w io.Writer, label string) {
	fmt.Fprintf(w, topFormat+"  %s\n", formatRate(r.Ops), formatByteRate(r.Read), formatByteRate(r.Written), formatRate(r.Errors),
		formatSeconds(r.Mean), formatSeconds(r.P99), formatRate(float64(r.InFlight)), plain.Line(label))
}

// formatRate never rounds something to nothing.
func formatRate(rate float64) string {
	switch {
	case rate == 0:
		return "-"
	case rate < 0.95:
		return strconv.FormatFloat(rate, 'g', 1, 64)
	default:
		return strconv.FormatFloat(rate, 'f', 0, 64)
	}
}

func formatByteRate(rate float64) string {
	return formatScaled(rate, 1024, "B", "KiB", "MiB", "GiB", "TiB")
}

func formatSeconds(seconds float64) string { return formatScaled(seconds*1e6, 1000, "µs", "ms", "s") }

// formatScaled writes two or three digits in the unit that suits.
func formatScaled(amount, step float64, units ...string) string {
	if amount == 0 {
		return "-"
	}
	for amount >= 999.5 && len(units) > 1 {
		amount, units = amount/step, units[1:]
	}
	if amount < 9.95 {
		return fmt.Sprintf("%.1f %s", amount, units[0])
	}
	return fmt.Sprintf("%.0f %s", amount, units[0])
}
