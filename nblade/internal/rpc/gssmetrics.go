package rpc

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/sheafnas/sheaf/nblade/internal/krb5"
)

// contextEnd is why a context was forgotten.
type contextEnd uint8

const (
	endDestroyed contextEnd = iota
	endExpired
	endEvicted
	endKeyRemoved
	endCount
)

type gssMetrics struct {
	made              prometheus.Counter
	ended             [endCount]prometheus.Counter
	calls             [Privacy + 1]prometheus.Counter
	damaged, repeated prometheus.Counter
	refusals          []ticketRefusal
}

// ticketRefusal is a kind of error of krb5.Keytab.Accept, and what the client is told of it.
type ticketRefusal struct {
	prometheus.Counter
	err   error
	major uint32
}

func newGSSMetrics(of *metrics, g *GSS) *gssMetrics {
	counters := func(name, help, label string) func(...string) prometheus.Counter {
		vec := prometheus.NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, []string{label})
		of.all = append(of.all, vec)
		return vec.WithLabelValues
	}
	gauge := func(name, help string, value func() int) {
		of.all = append(of.all, prometheus.NewGaugeFunc(prometheus.GaugeOpts{Name: name, Help: help}, func() float64 { return float64(value()) }))
	}
	gauge("sheaf_kerberos_contexts", "Contexts of RPCSEC_GSS.", func() int {
		g.mu.RLock()
		defer g.mu.RUnlock()
		return len(g.byHandle)
	})
	gauge("sheaf_kerberos_keytab_stale", "1 while the keytab cannot be read, and its last good keys are in use.", func() int {
		if _, problem := g.keytab.Keys(); problem != nil {
			return 1
		}
		return 0
	})
	tickets := counters("sheaf_kerberos_tickets_total", "Tickets that clients presented.", "result")
	ended := counters("sheaf_kerberos_contexts_ended_total", "Contexts that were forgotten.", "reason")
	calls := counters("sheaf_kerberos_calls_total", "Calls that passed the checks of RPCSEC_GSS.", "security")
	bad := counters("sheaf_kerberos_bad_calls_total", "Calls of a known context that failed those checks.", "reason")
	return &gssMetrics{
		made:    tickets("accepted"),
		ended:   [...]prometheus.Counter{endDestroyed: ended("destroyed"), endExpired: ended("expired"), endEvicted: ended("evicted"), endKeyRemoved: ended("key_removed")},
		calls:   [...]prometheus.Counter{Authentication: calls("krb5"), Integrity: calls("krb5i"), Privacy: calls("krb5p")},
		damaged: bad("checksum"), repeated: bad("sequence"),
		refusals: []ticketRefusal{
			{tickets("malformed"), krb5.ErrMalformed, gssDefectiveToken},
			{tickets("enctype"), krb5.ErrEnctype, gssFailure},
			{tickets("no_key"), krb5.ErrNoKey, gssNoCredentials},
			{tickets("time"), krb5.ErrTime, gssCredentialsExpired},
			{tickets("invalid"), krb5.ErrTicket, gssDefectiveTicket},
		},
	}
}
