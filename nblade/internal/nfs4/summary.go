package nfs4

import (
	"cmp"
	"slices"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/sheafnas/sheaf/cf"
)

// CallbackHealth says whether a client can be called, and so be given delegations.
type CallbackHealth string

// The healths.
const (
	CallbackNone CallbackHealth = "none" // it has offered no way that the server can use
	CallbackUp   CallbackHealth = "up"
	CallbackDown CallbackHealth = "down"
)

// ClientSummary is what only its N-blade knows of a client.
type ClientSummary struct {
	ID          cf.ClientID `json:"id"`
	Sessions    int         `json:"sessions"`
	Opens       int         `json:"opens"`
	LockStates  int         `json:"lock_states"`
	Delegations int         `json:"delegations"`
	Layouts     int         `json:"layouts"`
	// SilentSeconds is the time since it renewed its lease.
	SilentSeconds float64        `json:"silent_seconds"`
	Callback      CallbackHealth `json:"callback"`
}

// Clients returns the confirmed clients, in order of id.
func (s *Server) Clients() []ClientSummary { return s.state.summaries() }

func (s *state) summaries() []ClientSummary {
	var all []ClientSummary
	for _, cl := range s.allClients() {
		all = append(all, cl.summary())
	}
	slices.SortFunc(all, func(a, b ClientSummary) int { return cmp.Compare(a.ID, b.ID) })
	return all
}

func (cl *client) summary() ClientSummary {
	cl.mu.Lock()
	defer cl.mu.Unlock()
	health := CallbackNone
	if !cl.callback.failed && (cl.callback.address.IsValid() || cl.backSession() != nil) {
		health = CallbackUp
	} else if cl.callback.address.IsValid() || slices.ContainsFunc(cl.sessions, func(se *session) bool { return se.wantsBack && se.callable }) {
		health = CallbackDown
	}
	return ClientSummary{
		ID: cl.lease.Holder().Client, Sessions: len(cl.sessions), Opens: cl.count.opens, LockStates: cl.count.locks,
		Delegations: cl.count.delegations, Layouts: len(cl.layouts), SilentSeconds: cl.lease.Silence().Seconds(), Callback: health,
	}
}

// stateMetrics counts events as they happen, and the state when it is asked.
type stateMetrics struct {
	state                                 *state
	held                                  *prometheus.Desc
	delegated, recalls, reclaims, refused prometheus.Counter
	revocations                           *prometheus.CounterVec
}

func newStateMetrics(s *state) *stateMetrics {
	counter := func(name, help string) prometheus.Counter {
		return prometheus.NewCounter(prometheus.CounterOpts{Name: name, Help: help})
	}
	m := &stateMetrics{
		state:     s,
		held:      prometheus.NewDesc("sheaf_nfs4_state", "What this N-blade keeps for its NFSv4 clients.", []string{"kind"}, nil),
		delegated: counter("sheaf_nfs4_delegations_total", "Delegations that were granted."),
		recalls:   counter("sheaf_nfs4_recalls_total", "Delegations that were recalled."),
		reclaims:  counter("sheaf_nfs4_reclaims_total", "Opens and locks that were reclaimed."),
		refused:   counter("sheaf_nfs4_state_refusals_total", "Requests for state that were past a bound."),
		revocations: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "sheaf_nfs4_revocations_total", Help: "Stateids that were taken from their clients.",
		}, []string{"reason"}),
	}
	for _, reason := range []string{"broken", "unreturned", "unexported"} {
		m.revocations.WithLabelValues(reason) // so that the first is an increase
	}
	return m
}

func (s *state) collectors() []prometheus.Collector {
	m, l := s.metrics, s.layoutMetrics
	return []prometheus.Collector{m, m.delegated, m.recalls, m.reclaims, m.refused, m.revocations, l.events, l.bytes, l.fenced}
}

func (m *stateMetrics) Describe(to chan<- *prometheus.Desc) { to <- m.held }

func (m *stateMetrics) Collect(to chan<- prometheus.Metric) {
	s := m.state
	var sum ClientSummary
	all := s.summaries()
	for _, one := range all {
		sum.Sessions += one.Sessions
		sum.Opens += one.Opens
		sum.LockStates += one.LockStates
		sum.Delegations += one.Delegations
	}
	s.mu.RLock()
	offers := len(s.offers.byID)
	s.mu.RUnlock()
	for kind, n := range map[string]int{
		"clients": len(all), "unconfirmed_clients": offers, "sessions": sum.Sessions, "opens": sum.Opens, "lock_states": sum.LockStates,
		"delegations": sum.Delegations, "layouts": int(s.layouts.Load()), "blocked_locks": int(s.waiters.Load()), "records": int(s.records.Load()),
	} {
		to <- prometheus.MustNewConstMetric(m.held, prometheus.GaugeValue, float64(n), kind)
	}
}
