package access

import (
	"hash/maphash"
	"log/slog"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
)

// Bounds of a Throttle.
const (
	MaxFailures  = 10              // in a row, from one source
	FailureDecay = 6 * time.Second // after which a source may fail once more
	maxSources   = 4096
	keptGuesses  = 4 // of a source, to tell a repetition from a new guess
	maxLogged    = 10
	logDecay     = 6 * time.Second
)

// The results of a login, as sheaf_logins_total has them.
const (
	accepted  = "accepted"
	refused   = "refused"
	throttled = "throttled"
)

// Source is the addresses that count as one caller: an IPv4 address, or the /64 that an IPv6 host can choose from.
func Source(addr netip.Addr) netip.Prefix {
	addr = addr.Unmap()
	source, _ := addr.Prefix(min(addr.BitLen(), 64)) // the length is in range
	return source
}

// Throttle limits failed logins by their source. It has no limit for all sources
// together, or for a name, since a stranger could use that to lock the administrators out.
type Throttle struct {
	now    func() time.Time
	log    *slog.Logger
	logins *prometheus.CounterVec
	seed   maphash.Seed

	mu       sync.Mutex
	sources  map[netip.Prefix]*failures
	logged   debt
	unlogged int
}

type failures struct {
	debt    debt
	guesses []uint64 // the latest, hashed
}

// debt is a leaky bucket, kept as the time at which it will be empty.
type debt struct{ until time.Time }

func (d *debt) add(now time.Time, each time.Duration) {
	d.until = now.Add(max(d.until.Sub(now), 0) + each)
}

// wait returns how long it is until there is room for one more.
func (d *debt) wait(now time.Time, each time.Duration, most int) time.Duration {
	return max(max(d.until.Sub(now), 0)-time.Duration(most-1)*each, 0)
}

// NewThrottle returns a Throttle that knows of no failure.
func NewThrottle(now func() time.Time, log *slog.Logger, metrics prometheus.Registerer) *Throttle {
	logins := prometheus.NewCounterVec(prometheus.CounterOpts{
		Name: "sheaf_logins_total", Help: "Logins over SSH, and requests over HTTPS with a token, by result.",
	}, []string{"via", "result"})
	for _, via := range []string{"https", "ssh"} {
		for _, result := range []string{accepted, refused, throttled} {
			logins.WithLabelValues(via, result)
		}
	}
	metrics.MustRegister(logins)
	return &Throttle{now: now, log: log, logins: logins, seed: maphash.MakeSeed(), sources: map[netip.Prefix]*failures{}}
}

// Wait returns zero if an address may try to log in. Otherwise it returns how long that has to wait,
// and the caller must turn it away without looking at its credentials.
func (t *Throttle) Wait(via string, from netip.Addr) time.Duration {
	t.mu.Lock()
	defer t.mu.Unlock()
	f := t.sources[Source(from)]
	if f == nil {
		return 0
	}
	wait := f.debt.wait(t.now(), FailureDecay, MaxFailures)
	if wait > 0 {
		t.logins.WithLabelValues(via, throttled).Inc()
	}
	return wait
}

// Accept counts a login. It forgives nothing, or one good token would buy any number of guesses.
func (t *Throttle) Accept(via string) { t.logins.WithLabelValues(via, accepted).Inc() }

// Refuse counts a failed login, and logs why, which must hold no secret.
//
// The guess is what was offered, or nil. To repeat one is free: it teaches nothing, and a
// forgotten script with a revoked token should not lock out the people at its address.
func (t *Throttle) Refuse(via string, from netip.Addr, guess []byte, why string) {
	t.logins.WithLabelValues(via, refused).Inc()
	if skipped, due := t.fail(Source(from), guess); due {
		t.log.Warn("refused a login", "via", via, "from", from, "reason", why, "others_not_logged", skipped)
	}
}

func (t *Throttle) fail(source netip.Prefix, guess []byte) (unlogged int, log bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	now, f := t.now(), t.sources[source]
	if f == nil {
		t.makeRoom(now)
		f = new(failures)
		t.sources[source] = f
	}
	if hash := maphash.Bytes(t.seed, guess); guess == nil || !slices.Contains(f.guesses, hash) {
		f.debt.add(now, FailureDecay)
		f.guesses = append(f.guesses[max(len(f.guesses)+1-keptGuesses, 0):], hash)
	}
	if t.logged.wait(now, logDecay, maxLogged) > 0 {
		t.unlogged++
		return 0, false
	}
	t.logged.add(now, logDecay)
	unlogged, t.unlogged = t.unlogged, 0
	return unlogged, true
}

// makeRoom forgets, if the table is full, the sources that owe nothing, or else the one that owes least.
func (t *Throttle) makeRoom(now time.Time) {
	if len(t.sources) < maxSources {
		return
	}
	var least netip.Prefix
	var soonest time.Time
	for source, f := range t.sources {
		if !f.debt.until.After(now) {
			delete(t.sources, source)
		} else if soonest.IsZero() || f.debt.until.Before(soonest) {
			least, soonest = source, f.debt.until
		}
	}
	if len(t.sources) >= maxSources {
		delete(t.sources, least)
	}
}
