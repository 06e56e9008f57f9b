package vldb

import (
	"cmp"
	"math"

	"github.com/sheafnas/sheaf/cf"
)

// QuotaState is the usage of a user, group or tree beside its limits.
type QuotaState struct {
	Key          cf.QuotaKey
	Bytes, Files Gauge
}

// Gauge is the usage of one resource. A limit of zero is none.
type Gauge struct {
	Used, Soft, Hard uint64
	GraceEnds        cf.Time // zero unless a grace time has begun
	step             uint64  // with no more room than this, it counts as full
}

// Standing is how usage stands to its limits.
type Standing uint8

// From the best to the worst. With the last two, writers are refused.
const (
	WithinLimits Standing = iota
	OverSoftLimit
	GraceOver
	AtHardLimit
)

func (s Standing) String() string { return [...]string{"ok", "over-soft", "grace-over", "full"}[s] }

// State puts usage beside the limits that hold for it.
func (q *Quotas) State(u *cf.QuotaUsage) QuotaState {
	limits := q.Limits(u.Key)
	gauge := func(r cf.Resource) Gauge {
		g := Gauge{Used: u.Used[r]}
		g.Soft, g.Hard = limits.Of(r)
		if r == cf.QuotaBytes { // a write is refused whole, so a writer stops short of its limit
			g.step = min(max(g.Hard/16, cf.BlockSize), cf.MaxIO) - 1
		}
		if since := u.OverSince(r, g.Soft); since != 0 {
			g.GraceEnds = since + cf.Time(q.GraceTime())
		}
		return g
	}
	return QuotaState{Key: u.Key, Bytes: gauge(cf.QuotaBytes), Files: gauge(cf.QuotaFiles)}
}

// Standing is the worse of the two resources'.
func (s *QuotaState) Standing(now cf.Time) Standing {
	return max(s.Bytes.Standing(now), s.Files.Standing(now))
}

// Fullness is the larger share that a resource takes of its lowest limit, and zero without limits.
func (s *QuotaState) Fullness() float64 { return max(s.Bytes.fullness(), s.Files.fullness()) }

func (g Gauge) fullness() float64 {
	if lowest := g.Lowest(); lowest != 0 {
		return float64(g.Used) / float64(lowest)
	}
	return 0
}

// Lowest returns the limit that usage meets first, or zero.
func (g Gauge) Lowest() uint64 { return cmp.Or(g.Soft, g.Hard) }

// Standing returns how the resource stands at a time.
func (g Gauge) Standing(now cf.Time) Standing {
	switch {
	case g.Hard != 0 && g.Used+g.step >= g.Hard:
		return AtHardLimit
	case g.isGraceOver(now):
		return GraceOver
	case g.OverSoft():
		return OverSoftLimit
	default:
		return WithinLimits
	}
}

// OverSoft reports whether usage is above a soft limit.
func (g Gauge) OverSoft() bool { return g.Soft != 0 && g.Used > g.Soft }

func (g Gauge) isGraceOver(now cf.Time) bool { return g.GraceEnds != 0 && g.GraceEnds <= now }

// Room returns what may be added before a change is refused, or without a limit the largest number.
func (g Gauge) Room(now cf.Time) uint64 {
	if g.isGraceOver(now) {
		return 0
	}
	return g.roomUnder(g.Hard)
}

// SoftRoom returns what may be added before any limit is passed.
func (g Gauge) SoftRoom() uint64 { return g.roomUnder(g.Lowest()) }

func (g Gauge) roomUnder(limit uint64) uint64 {
	if limit == 0 {
		return math.MaxUint64
	}
	return limit - min(limit, g.Used)
}
