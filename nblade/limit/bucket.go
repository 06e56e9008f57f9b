package limit

import (
	"math"
	"net/netip"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
)

// The resources, as indexes.
const (
	operations = iota
	bytes
	resources
)

// amounts is so much of each resource.
type amounts [resources]float64

const (
	// burst is how much of its rate a limit saves up, over all N-blades.
	burst = 200 * time.Millisecond
	// arrears is how much of its rate a client that has had less than the others can make up.
	arrears = 50 * time.Millisecond

	never = sched.Instant(math.MaxInt64)
)

// Key names a bucket, in the same way on every N-blade.
type Key struct {
	Volume cf.VolumeID `json:"volume"`
	// Clients is one client, the first prefix of a limit that is Shared, or for the whole volume zero.
	Clients netip.Prefix `json:"clients,omitzero"`
	Shared  bool         `json:"shared,omitzero"`
}

// bucket is one N-blade's part of a limit.
type bucket struct {
	Key
	gauges [resources]gauge
}

// gauge is a bucket's account of one resource. It is not a rate.Limiter, which can neither
// take more than its burst at once nor give back what a short read has left unused.
type gauge struct {
	limit       float64 // for the cluster; zero for none
	rate, depth float64 // for this N-blade
	level       float64 // below zero in debt
	at          sched.Instant

	// A client's place is how much it has had. The call that has got furthest began at clock, and ended at front.
	clock, front float64

	hungryUntil sched.Instant
	used        float64 // lately, in a second
	weight      float64 // how many clients want all that they can get
	need        Need    // as last reported
}

func (g *gauge) refill(now sched.Instant) {
	g.level, g.at = min(g.level+g.rate*(now-g.at).Seconds(), g.depth), now
}

// start returns where the next call begins of a client that has come to a place.
func (g *gauge) start(place float64) float64 { return max(place, g.clock-g.limit*arrears.Seconds()) }

// lets reports whether a client may have n now. One that stays behind the others even so need not
// wait for their debt, or with one call at a time it would get one for each of their largest.
func (g *gauge) lets(place, n float64, resource int) bool {
	overdraft := g.depth
	if resource == bytes {
		overdraft += 2 * cf.MaxIO
	}
	return g.level >= 0 || g.start(place)+n < g.front && g.level-n >= -overdraft
}

// take charges a client with n, and returns its new place.
func (g *gauge) take(place, n float64) float64 {
	start := g.start(place)
	if g.level >= 0 {
		g.clock, g.front = max(g.clock, start), max(g.front, start+n)
	}
	g.level -= n
	return start + n
}

// paidAt returns when the debt will be gone. The gauge has been refilled.
func (g *gauge) paidAt() sched.Instant {
	return g.at + time.Duration(min(math.Ceil(-g.level/g.rate*float64(time.Second)), float64(time.Hour))) + 1
}
