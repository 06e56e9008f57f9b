package dblade

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

func addTokenMetrics(add func(kind prometheus.ValueType, name, help string, value func(*Blade, *wafl.Stats) uint64)) {
	const counter = prometheus.CounterValue
	add(prometheus.GaugeValue, "sheaf_tokens_held", "Tokens that N-blades hold from this node.",
		func(b *Blade, _ *wafl.Stats) uint64 { return uint64(b.tokens.Held.Load()) })
	add(counter, "sheaf_tokens_granted_total", "Tokens that went with an answer.",
		func(b *Blade, _ *wafl.Stats) uint64 { return b.tokens.Granted.Load() })
	add(counter, "sheaf_tokens_recalled_total", "Tokens that were recalled, for a change or to make room.",
		func(b *Blade, _ *wafl.Stats) uint64 { return b.tokens.Recalled.Load() })
	add(counter, "sheaf_token_recall_calls_total", "Calls that carried only recalls. The other recalls went with an answer.",
		func(b *Blade, _ *wafl.Stats) uint64 { return b.tokens.RecallCalls.Load() })
	add(counter, "sheaf_token_leases_outwaited_total", "Times that a lease ended before its N-blade had answered a recall.",
		func(b *Blade, _ *wafl.Stats) uint64 { return b.tokens.Expired.Load() })
	add(counter, "sheaf_token_gatherings_total", "Times that this node, as a new leader, asked the N-blades what they hold.",
		func(b *Blade, _ *wafl.Stats) uint64 { return b.tokens.Gatherings.Load() })
	add(counter, "sheaf_tokens_gathered_total", "Tokens that stayed good through a gathering.",
		func(b *Blade, _ *wafl.Stats) uint64 { return b.tokens.Gathered.Load() })
	add(counter, "sheaf_token_handovers_total", "Tables of tokens that came from a leader that handed over.",
		func(b *Blade, _ *wafl.Stats) uint64 { return b.tokens.Handovers.Load() })
	add(counter, "sheaf_tokens_inherited_total", "Tokens in those tables.",
		func(b *Blade, _ *wafl.Stats) uint64 { return b.tokens.Inherited.Load() })
	add(counter, "sheaf_token_handovers_lost_total", "Handovers whose table could not be fetched, and which paused their member for a lease.",
		func(b *Blade, _ *wafl.Stats) uint64 { return b.tokens.Lost.Load() })
}
