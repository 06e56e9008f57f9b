package nlm

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/sheafnas/sheaf/nblade/holders"
	"github.com/sheafnas/sheaf/vldb"
)

type metrics struct {
	answers                                    [len(statusLabels)]prometheus.Counter
	accepted, refused, unanswered, unreachable prometheus.Counter
	lostResults, reboots, retired              prometheus.Counter
	waiters                                    prometheus.Gauge

	all []prometheus.Collector
}

func newMetrics(table *holders.Table) *metrics {
	m := new(metrics)
	family := func(name, help string, labels ...string) *prometheus.CounterVec {
		vector := prometheus.NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, labels)
		m.all = append(m.all, vector)
		return vector
	}
	answers := family("sheaf_nlm_answers_total", "NLM calls by the status that they were answered with.", "status")
	for i, label := range statusLabels {
		m.answers[i] = answers.WithLabelValues(label)
	}
	grants := family("sheaf_nlm_grants_total", "Attempts to hand a lock to a waiting client, by outcome.", "outcome")
	m.accepted, m.refused = grants.WithLabelValues("accepted"), grants.WithLabelValues("refused")
	m.unanswered, m.unreachable = grants.WithLabelValues("unanswered"), grants.WithLabelValues("unreachable")
	m.lostResults = family("sheaf_nlm_lost_results_total", "Results of one-way NLM calls that could not be sent.").WithLabelValues()
	m.reboots = family("sheaf_nlm_reboots_total", "Reboots of NLM hosts that this node learned of.").WithLabelValues()
	m.retired = family("sheaf_nlm_retired_hosts_total", "Records of NLM hosts that this node removed because they held nothing.").WithLabelValues()
	m.waiters = prometheus.NewGauge(prometheus.GaugeOpts{Name: "sheaf_nlm_waiters", Help: "NLM requests that wait for a lock at this node."})
	m.all = append(m.all, m.waiters, prometheus.NewGaugeFunc(prometheus.GaugeOpts{
		Name: "sheaf_nlm_hosts", Help: "Records of NLM hosts in the cluster.",
	}, func() (count float64) {
		for _, record := range table.Map().Clients {
			if record.Protocol == vldb.NLM {
				count++
			}
		}
		return count
	}))
	return m
}
