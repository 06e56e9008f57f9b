package logbook

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"
)

// cluster steps an alarm each second, and keeps what it says.
type cluster struct {
	alarm   Alarm
	now     time.Time
	said    []*Event
	trimmed bool
}

func (c *cluster) step(o Observation) []Event {
	c.now = c.now.Add(time.Second)
	events := c.alarm.Step(c.now, History{Events: slices.Values(c.said), Trimmed: c.trimmed}, o)
	for i := range events {
		if events[i].Time.IsZero() {
			events[i].Time = c.now
		}
		c.said = append(c.said, &events[i])
	}
	return events
}

func reading(state State, node string) Reading {
	return Reading{state, Event{Kind: NodeLost, Severity: Critical, Subject: node, Remedy: "start it"}}
}

// In a story each second is x for bad, . for good, ? for unsure, - for a subject that is gone, ~ for
// a node that does not lead, or L for bad under a new leader. ^ is a raise, and v a clearing.
func TestAlarmStories(t *testing.T) {
	for _, story := range [][2]string{
		{"xxx.xxx.xxx?xxx~xxx.", ""},
		{"xxxxxxx...x....", "   ^          v"},
		{"xxxxLxxxxx????????....", "   ^                 v"},
		{"xxLxxx", "     ^"},
		{"xxxx~~~~~~----", "   ^         v"},
		{"xxxx....xxxx.............", "   ^   v   ^            v"},
	} {
		c, got := cluster{now: epoch}, ""
		for _, second := range story[0] {
			o := Observation{Complete: second != '~'}
			if state, read := map[rune]State{'x': Bad, 'L': Bad, '.': Good, '?': Unsure}[second]; read {
				o.Readings = []Reading{reading(state, "n1")}
			}
			if second == 'L' {
				c.alarm = Alarm{}
			}
			switch events := c.step(o); {
			case len(events) == 0:
				got += " "
			case events[0].Cleared && events[0].Severity == Info && events[0].Remedy == "":
				got += "v"
			default:
				got += "^"
			}
		}
		if strings.TrimRight(got, " ") != story[1] {
			t.Errorf("\n     %s\ngot  %s\nwant %s", story[0], got, story[1])
		}
	}
}

// A node surveys seldom while its alarm does not wait.
func TestAnAlarmWaitsUntilAllIsSaid(t *testing.T) {
	failures := Observation{}
	for i := range burst + 5 {
		failures.Facts = append(failures.Facts, Event{Kind: JobFailed, Subject: fmt.Sprint(i), Time: epoch})
	}
	for want, o := range map[int]Observation{1: {Readings: []Reading{reading(Bad, "n1")}}, burst + 5: failures} {
		c := cluster{now: epoch}
		c.step(o)
		for i := 0; i < 10 && c.alarm.Waiting(); i++ {
			c.step(o)
		}
		if len(c.said) != want || c.alarm.Waiting() {
			t.Errorf("%d of %d events were said, and waiting is %v", len(c.said), want, c.alarm.Waiting())
		}
	}
}

func TestAFlappingNodeIsToldOfAFewTimesAnHour(t *testing.T) {
	c := cluster{now: epoch}
	for second := range 3600 {
		c.step(Observation{Readings: []Reading{reading([]State{Bad, Good}[second/30%2], "n1")}})
	}
	if len(c.said) != 5 || c.said[4].Cleared {
		t.Errorf("got %d events for 60 losses, want two with their ends and one that stands", len(c.said))
	}
}

func TestAStormIsRationedWithTheWorstFirst(t *testing.T) {
	var o Observation
	for i := range 3 * burst {
		o.Readings = append(o.Readings, Reading{Bad, Event{Kind: VolumeDegraded, Severity: Warning, Subject: fmt.Sprint("v", i)}})
	}
	o.Readings = append(o.Readings, reading(Bad, "n1"))
	c := cluster{now: epoch}
	for second := range 3 * burst {
		if c.step(o); len(c.said) > burst+second {
			t.Fatalf("%d events in %d s", len(c.said), second)
		}
	}
	if len(c.said) != len(o.Readings) || c.said[0].Kind != NodeLost {
		t.Errorf("got %d events of %d, and the first is %v", len(c.said), len(o.Readings), c.said[0])
	}
}

func TestAFactThatTheLogHasDroppedIsNotSaidAgain(t *testing.T) {
	c := cluster{now: epoch}
	o := Observation{Facts: []Event{{Kind: JobFailed, Subject: "1", Time: epoch}, {Kind: JobFailed, Subject: "2", Time: epoch.Add(1)}}}
	c.step(o)
	c.said, c.trimmed = c.said[1:], true
	o.Facts = append(o.Facts, Event{Kind: JobFailed, Subject: "3", Time: c.now})
	if events := c.step(o); len(events) != 1 || events[0].Subject != "3" {
		t.Errorf("got %v, want job 3", events)
	}
}

// Conditions come and go and jobs fail, while leaders change and surveys miss things. Then all stands still.
func TestEachThingIsSaidOnceAndTruly(t *testing.T) {
	const nodes, turmoil = 4, 400
	for seed := range uint64(25) {
		r, c := rand.New(rand.NewPCG(seed, 0)), cluster{now: epoch}
		var bad, open [nodes]bool
		var since [nodes]time.Time
		var facts []Event
		jobs := 0
		for second := range turmoil + int((maxHold + 2*hold).Seconds()) {
			chance := func(n int) bool { return second < turmoil && r.IntN(n) == 0 }
			if chance(20) {
				c.alarm = Alarm{}
			}
			if chance(30) {
				facts = append(facts, Event{Kind: JobFailed, Subject: fmt.Sprint(len(facts)), Time: c.now})
			}
			o := Observation{Complete: true, Facts: facts}
			for i := range nodes {
				if chance(2 << (2 * i)) {
					bad[i], since[i] = !bad[i], c.now.Add(time.Second)
				}
				state := map[bool]State{true: Bad, false: Good}[bad[i]]
				if chance(25) {
					state = Unsure
				}
				o.Readings = append(o.Readings, reading(state, fmt.Sprint(i)))
			}
			for _, e := range c.step(o) {
				if e.Kind == JobFailed {
					if e.Subject != fmt.Sprint(jobs) {
						t.Fatalf("seed %d: job %s is told of in the place of %d", seed, e.Subject, jobs)
					}
					jobs++
					continue
				}
				i := e.Subject[0] - '0'
				if e.Cleared != open[i] || e.Cleared == bad[i] || c.now.Sub(since[i]) < hold {
					t.Fatalf("seed %d: %+v is a repeat, untrue or hasty", seed, e)
				}
				open[i] = !e.Cleared
			}
		}
		if open != bad || jobs != len(facts) {
			t.Fatalf("seed %d: it has said %v of %v, and %d of %d jobs", seed, open, bad, jobs, len(facts))
		}
	}
}
