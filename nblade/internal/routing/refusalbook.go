package routing

import (
	"errors"
	"log/slog"
	"net/netip"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
)

// A client that is refused tries again and again. The log says so once in complainEvery, for at most maxComplaints of them.
const (
	complainEvery = time.Minute
	maxComplaints = 256
)

type complaint struct {
	client netip.Addr
	volume cf.VolumeID
	why    Refusal
}

// refusalBook counts refusals, and logs them.
type refusalBook struct {
	log    *slog.Logger
	metric *prometheus.CounterVec
	counts [refusalCount]prometheus.Counter

	mu     sync.Mutex
	since  time.Time
	logged map[complaint]bool
}

func newRefusalBook() *refusalBook {
	b := &refusalBook{log: slog.New(slog.DiscardHandler), metric: prometheus.NewCounterVec(prometheus.CounterOpts{
		Name: "sheaf_export_refusals_total",
		Help: "Operations that an export rule, or the lack of one, has refused or put off.",
	}, []string{"reason"})}
	for why := ErrNoRule; why < refusalCount; why++ {
		b.counts[why] = b.metric.WithLabelValues(refusals[why].label)
	}
	return b
}

// Collectors returns the metrics of the exports and of the directory.
func (fs *FS) Collectors() []prometheus.Collector {
	return []prometheus.Collector{fs.refusals.metric, fs.names.Collector()}
}

// refuse returns err, and notes it if it is a Refusal.
func (fs *FS) refuse(c *Caller, volume *vldb.Volume, err error) error {
	why, ok := errors.AsType[Refusal](err)
	if !ok || c.pricing {
		return err
	}
	b := fs.refusals
	if b.counts[why].Inc(); b.isNews(complaint{c.Client, volume.ID, why}) {
		who := slog.Any("uid", c.Claimed.UID)
		if c.Principal != nil {
			who = slog.String("principal", c.Principal.Name)
		}
		b.log.Warn("an export refused a client", "volume", volume.Name, "client", c.Client, "port", c.Port,
			"sec", c.Security.String(), who, "reason", why.Error())
	}
	return err
}

func (b *refusalBook) isNews(what complaint) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if now := time.Now(); now.Sub(b.since) >= complainEvery {
		b.since, b.logged = now, map[complaint]bool{}
	}
	if b.logged[what] || len(b.logged) >= maxComplaints {
		return false
	}
	b.logged[what] = true
	return true
}
