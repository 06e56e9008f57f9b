package snmp

import (
	"log/slog"
	"maps"
	"net/netip"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/time/rate"

	"github.com/sheafnas/sheaf/ontap/internal/access"
)

const (
	reportsPerSecond = 500 // which anybody can cause
	maxProven        = 1024
	provenFor        = time.Hour
)

// guard limits guessing. The source of a datagram can be forged, so its count of failures is not
// that of HTTPS and SSH, and it does not shut out a manager that has lately had the right secret.
type guard struct {
	now      func() time.Time
	failures *access.Throttle
	reports  *rate.Limiter
	proven   map[proof]time.Time // until when
}

// proof is that an address knows the secrets of a user.
type proof struct {
	from netip.Addr
	user *user
}

// theCommunity stands where a user would.
var theCommunity = new(user)

func newGuard(now func() time.Time, log *slog.Logger) *guard {
	return &guard{
		now: now, failures: access.NewThrottle(now, log, prometheus.NewRegistry()), // the agent has its own metrics
		reports: rate.NewLimiter(reportsPerSecond, reportsPerSecond), proven: map[proof]time.Time{},
	}
}

// admits reports whether an address may try the secrets of a user, who is nil if there is no such user.
func (g *guard) admits(from netip.Addr, u *user) bool {
	return g.proven[proof{from, u}].After(g.now()) || g.failures.Wait("snmp", from) == 0
}

func (g *guard) accept(from netip.Addr, u *user) {
	now, p := g.now(), proof{from, u}
	if _, known := g.proven[p]; !known && len(g.proven) >= maxProven {
		maps.DeleteFunc(g.proven, func(_ proof, until time.Time) bool { return !until.After(now) })
		if len(g.proven) >= maxProven {
			return
		}
	}
	g.proven[p] = now.Add(provenFor)
}

// refuse counts a failure, unless the same guess was made before.
func (g *guard) refuse(from netip.Addr, guess []byte, why string) {
	g.failures.Refuse("snmp", from, guess, why)
}

func (g *guard) mayReport() bool { return g.reports.AllowN(g.now(), 1) }
