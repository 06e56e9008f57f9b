package limit

import (
	"cmp"
	"math"
	"slices"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
)

const (
	// MaxClaims bounds a report. Past it, the limits of single clients hold on each N-blade by itself.
	MaxClaims = 4096
	// silence is how long a report counts. After that, its N-blade's part goes to the others.
	silence = 4 * period
	// headroom is what an N-blade asks for beyond its use, so that a steady client meets no debt.
	headroom = 1.2
	// leastPart of a limit is asked for in any case.
	leastPart = 0.001
)

// Need is what an N-blade asks of one rate.
type Need struct {
	// Hungry asks for all that it can get, and otherwise it asks for Rate.
	Hungry bool    `json:"hungry,omitzero"`
	Rate   float64 `json:"rate,omitzero"`
	// Weight is how many of its clients would share that.
	Weight float64 `json:"weight,omitzero"`
}

// Claim is an N-blade's needs of one limit.
type Claim struct {
	Key
	Needs [resources]Need `json:"needs"`
}

// Report is all the claims of one N-blade. It replaces the last.
type Report struct {
	Claims []Claim `json:"claims"`
}

// peer is another N-blade's last report.
type peer struct {
	node  cf.NodeID
	heard sched.Instant
	needs map[Key][resources]Need
}

// Hear takes another N-blade's report.
func (l *Limiter) Hear(from cf.NodeID, report Report) {
	claims := report.Claims[:min(len(report.Claims), MaxClaims)]
	p := &peer{node: from, needs: make(map[Key][resources]Need, len(claims))}
	for _, c := range claims {
		p.needs[c.Key] = c.Needs
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	now := l.config.Scheduler.Now()
	p.heard = now
	l.peers = append(slices.DeleteFunc(l.peers, func(old *peer) bool { return old.node == from || now-old.heard > silence }), p)
	for _, v := range l.volumes {
		for _, b := range v.buckets {
			for r := range resources {
				l.divide(b, r, now)
			}
		}
		if v.waiting > 0 {
			v.due = now
			l.wake.Notify()
		}
	}
}

// announce has the next report sent early.
func (l *Limiter) announce() {
	l.news = true
	l.wake.Notify()
}

// report renews the claims, and returns them unless the others already know that there are none.
func (l *Limiter) report(now sched.Instant) *Report {
	var shared, single []Claim
	for _, v := range l.volumes {
		for _, b := range v.buckets {
			c := Claim{Key: b.Key}
			for r := range resources {
				l.claim(b, r, now)
				c.Needs[r] = b.gauges[r].need
			}
			if b.Shared {
				shared = append(shared, c)
			} else {
				single = append(single, c)
			}
		}
		if v.waiting > 0 {
			v.due = now
		}
	}
	claims := append(shared, single...) //nolint:gocritic // shared is not used again
	if l.news = false; len(claims) == 0 && !l.claimed {
		return nil
	}
	l.told, l.claimed, l.reports = now, len(claims) > 0, l.reports+1
	return &Report{claims[:min(len(claims), MaxClaims)]}
}

// claim works out what this N-blade needs of a gauge, and takes its part by that.
func (l *Limiter) claim(b *bucket, r int, now sched.Instant) {
	g := &b.gauges[r]
	if g.limit == 0 {
		return
	}
	g.refill(now)
	g.need = Need{Weight: math.Round(100*max(g.weight, 1)) / 100, Hungry: g.level < 0 || now < g.hungryUntil}
	if !g.need.Hungry {
		missing := g.depth - g.level // it asks to be full again in a second
		g.need.Rate = math.Ceil(1000*max(g.used*headroom+missing, g.limit*leastPart)) / 1000
	}
	l.divide(b, r, now)
}

// divide gives a gauge this N-blade's part of its limit.
func (l *Limiter) divide(b *bucket, r int, now sched.Instant) {
	g := &b.gauges[r]
	if g.limit == 0 {
		return
	}
	var room [8]Need
	needs := append(room[:0], g.need)
	for _, p := range l.peers {
		if theirs := p.needs[b.Key][r]; theirs.Weight > 0 && now-p.heard <= silence {
			needs = append(needs, theirs)
		}
	}
	g.refill(now)
	g.rate, g.depth = partOf(g.limit, g.need, needs), g.limit*burst.Seconds()/float64(len(needs))
	g.level = min(g.level, g.depth)
}

// partOf returns what one of some needs gets of a limit, by weighted max-min fairness. What nobody asks for is spread evenly.
func partOf(limit float64, own Need, needs []Need) float64 {
	each := func(n Need) float64 {
		if n.Hungry {
			return math.Inf(1)
		}
		return n.Rate / n.Weight
	}
	slices.SortFunc(needs, func(a, b Need) int { return cmp.Compare(each(a), each(b)) })
	var weight float64
	for _, n := range needs {
		weight += n.Weight
	}
	for _, n := range needs {
		if fair := limit / weight; each(n) > fair {
			return min(each(own), fair) * own.Weight
		}
		limit, weight = limit-n.Rate, weight-n.Weight
	}
	return own.Rate + limit/float64(len(needs))
}
