package limit

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/sheafnas/sheaf/cf"
)

// MaxHeld bounds what Held returns.
const MaxHeld = 256

// Held is a client whose calls to a volume have lately had to wait at one N-blade.
type Held struct {
	Volume  cf.VolumeID   `json:"volume"`
	Client  netip.Addr    `json:"client"`
	Waiting int           `json:"waiting"` // calls
	Delay   time.Duration `json:"delay"`   // about the longest of the last second
	// What it gets in a second.
	Operations float64 `json:"operations"`
	Bytes      float64 `json:"bytes"`
}

// Held returns the clients that are being held back, those that wait longest first.
func (l *Limiter) Held() (held []Held) {
	if !l.Active() {
		return nil
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	now := l.config.Scheduler.Now()
	for _, v := range l.volumes {
		for _, f := range v.flows {
			if f.waiting() == 0 && (f.held == 0 || now-f.held > forgetAfter) {
				continue
			}
			h := Held{v.record.ID, f.client, f.waiting(), f.longest, f.lately[operations], f.lately[bytes]}
			for _, line := range f.lines {
				if len(line) > 0 {
					h.Delay = max(h.Delay, now-line[0].queued)
				}
			}
			held = append(held, h)
		}
	}
	slices.SortStableFunc(held, func(a, b Held) int { return cmp.Compare(b.Delay, a.Delay) })
	return held[:min(len(held), MaxHeld)]
}

// Only volumes with limits have series, and no client does.
var (
	chargedOperations = prometheus.NewDesc("sheaf_limit_charged_operations_total", "Operations as limits count them.", []string{"volume"}, nil)
	chargedBytes      = prometheus.NewDesc("sheaf_limit_charged_bytes_total", "Bytes as limits count them.", []string{"volume"}, nil)
	delayedCalls      = prometheus.NewDesc("sheaf_limit_delayed_calls_total", "Calls that have waited for a limit.", []string{"volume"}, nil)
	delays            = prometheus.NewDesc("sheaf_limit_delay_seconds_total", "The time that they have waited.", []string{"volume"}, nil)
	waitingCalls      = prometheus.NewDesc("sheaf_limit_waiting_calls", "Calls that wait for a limit now.", []string{"volume"}, nil)
	reportsSent       = prometheus.NewDesc("sheaf_limit_reports_total", "Times that this N-blade has told the others what it needs of the limits.", nil, nil)
)

// Describe implements prometheus.Collector.
func (*Limiter) Describe(out chan<- *prometheus.Desc) {
	for _, desc := range []*prometheus.Desc{chargedOperations, chargedBytes, delayedCalls, delays, waitingCalls, reportsSent} {
		out <- desc
	}
}

// Collect implements prometheus.Collector.
func (l *Limiter) Collect(out chan<- prometheus.Metric) {
	l.mu.Lock()
	l.follow(l.config.Scheduler.Now())
	all := []prometheus.Metric{prometheus.MustNewConstMetric(reportsSent, prometheus.CounterValue, float64(l.reports))}
	for _, v := range l.volumes {
		all = append(all,
			prometheus.MustNewConstMetric(chargedOperations, prometheus.CounterValue, v.charged[operations], v.record.Name),
			prometheus.MustNewConstMetric(chargedBytes, prometheus.CounterValue, v.charged[bytes], v.record.Name),
			prometheus.MustNewConstMetric(delayedCalls, prometheus.CounterValue, float64(v.delayed), v.record.Name),
			prometheus.MustNewConstMetric(delays, prometheus.CounterValue, v.delay.Seconds(), v.record.Name),
			prometheus.MustNewConstMetric(waitingCalls, prometheus.GaugeValue, float64(v.waiting), v.record.Name))
	}
	l.mu.Unlock()
	for _, m := range all {
		out <- m
	}
}
