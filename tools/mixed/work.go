package mixed

import (
	"fmt"
	"math"
	"strings"
)

// Figure is one measure of a node's work.
type Figure int

// The figures.
const (
	Operations Figure = iota // that its members answered
	Messages                 // half of those that it sent and received, so that each counts once in the cluster
	Calls                    // those of them that are not Raft's: calls and their replies
	Entries                  // in its log
	LogBytes                 // of those entries
	CPU                      // seconds, of a real node
	figures
)

// Work is a node's figures.
type Work [figures]float64

// Count adds a series of the node's metrics, if it is part of a figure.
func (w *Work) Count(metric, service string, value float64) {
	switch metric {
	case "sheaf_member_operations_total":
		w[Operations] += value
	case "sheaf_fabric_service_messages_total":
		if w[Messages] += value / 2; !strings.HasSuffix(service, "_log") {
			w[Calls] += value / 2
		}
	case "sheaf_log_entries_total":
		w[Entries] += value
	case "sheaf_log_entry_bytes_total":
		w[LogBytes] += value
	case "process_cpu_seconds_total":
		w[CPU] += value
	}
}

// Run is the work that some requests of clients took.
type Run struct {
	Nodes    []Work
	Requests int
}

func (r Run) sum(f Figure) (sum, most float64) {
	for _, w := range r.Nodes {
		sum, most = sum+w[f], max(most, w[f])
	}
	return sum, most
}

// PerRequest returns a figure of the whole cluster, for one request.
func (r Run) PerRequest(f Figure) float64 {
	sum, _ := r.sum(f)
	return sum / float64(r.Requests)
}

// Busiest returns the highest figure of a node over the mean, rounded up to hundredths. It is 1 where there was no such work.
func (r Run) Busiest(f Figure) float64 {
	sum, most := r.sum(f)
	if sum == 0 {
		return 1
	}
	return math.Ceil(100*most/sum*float64(len(r.Nodes))) / 100
}

// BusiestGoal bounds Busiest for every figure.
const BusiestGoal = 1.3

// IsEven reports whether the run meets BusiestGoal.
func (r Run) IsEven() bool {
	return max(r.Busiest(Operations), r.Busiest(Messages), r.Busiest(Entries), r.Busiest(LogBytes), r.Busiest(CPU)) <= BusiestGoal
}

// Table returns runs as Markdown.
func Table(runs []Run) string {
	var t strings.Builder
	t.WriteString("| nodes | operations | messages | of those, not Raft's | log entries | log bytes " +
		"| busiest: operations | messages | log entries | log bytes | CPU | met |\n" + strings.Repeat("|--:", 11) + "|---|\n")
	for _, r := range runs {
		cpu, met := "", "**no**"
		if r.PerRequest(CPU) > 0 {
			cpu = fmt.Sprintf("%.2f", r.Busiest(CPU))
		}
		if r.IsEven() {
			met = "yes"
		}
		fmt.Fprintf(&t, "| %d | %.2f | %.2f | %.2f | %.2f | %.0f | %.2f | %.2f | %.2f | %.2f | %s | %s |\n", len(r.Nodes),
			r.PerRequest(Operations), r.PerRequest(Messages), r.PerRequest(Calls), r.PerRequest(Entries), r.PerRequest(LogBytes),
			r.Busiest(Operations), r.Busiest(Messages), r.Busiest(Entries), r.Busiest(LogBytes), cpu, met)
	}
	return t.String()
}
