package fair

import (
	"testing"
	"time"
)

// period has each client make its calls of one period, and then reviews them.
func period(q *Queue, calls map[*Client]func(*Client)) {
	for c, call := range calls {
		call(c)
	}
	q.Review()
}

func making(calls int, overlap Overlap, bytes int) func(*Client) {
	return func(c *Client) {
		for range calls {
			c.Count(overlap, bytes)
		}
	}
}

func TestWhoIsRestrained(t *testing.T) {
	flood, light := making(1000, Overlaps, 100), making(2, Alone, 100)
	for name, test := range map[string]struct {
		first, second func(*Client)
		restrained    bool // the first
	}{
		"a flood beside a light client":         {flood, light, true},
		"large calls, one at a time":            {making(5, Alone, 1<<20), light, true},
		"many connections":                      {making(1000, Switches, 100), light, true},
		"a flood beside a far smaller one":      {flood, making(50, Overlaps, 100), true},
		"a flood beside an idle client":         {flood, making(0, Alone, 0), false},
		"two floods":                            {flood, flood, false},
		"one call at a time, however quick":     {making(1000, Alone, 100), light, false},
		"a few calls that overlap now and then": {making(3, Overlaps, 100), light, false},
	} {
		q := New()
		first, second := q.Join(), q.Join()
		for range 10 {
			period(q, map[*Client]func(*Client){first: test.first, second: test.second})
		}
		if first.Restrained() != test.restrained || second.Restrained() || q.Engaged() != test.restrained {
			t.Errorf("%s: restrained are %t and %t", name, first.Restrained(), second.Restrained())
		}
	}
}

func engaged() (q *Queue, heavy, light *Client) {
	q = New()
	q.window = newWindow(2)
	heavy, light = q.Join(), q.Join()
	period(q, map[*Client]func(*Client){heavy: making(1000, Overlaps, 0), light: making(10, Alone, 0)})
	return q, heavy, light
}

func TestAFloodIsFreeSoonAfterTheLightClientStops(t *testing.T) {
	q, heavy, _ := engaged()
	for reviews := 0; heavy.Restrained(); reviews++ {
		if period(q, map[*Client]func(*Client){heavy: making(1000, Overlaps, 0)}); reviews == 20 {
			t.Fatal("it is still restrained after half a second")
		}
	}
}

func TestTurnsAreBoundedAndAStuckOneStopsCounting(t *testing.T) {
	q, heavy, light := engaged()
	first, free := heavy.TryTake(Weight(1 << 20))
	if _, second := heavy.TryTake(1); !free || second {
		t.Fatalf("got turns %t and %t, want only the first", free, second)
	}
	for i := range 2 {
		if _, free := heavy.TryTake(1); free {
			t.Fatalf("a turn stopped counting after %d reviews", i)
		}
		period(q, map[*Client]func(*Client){heavy: making(1000, Overlaps, 0), light: making(10, Alone, 0)})
	}
	second := heavy.Take(new(Waiter), 1)
	heavy.Give(first)
	if heavy.underWay() != 1 {
		t.Errorf("a weight of %d is under way, want 1", heavy.underWay())
	}
	granted := make(chan Turn)
	go func() { granted <- heavy.Take(new(Waiter), 1) }()
	heavy.Give(second)
	heavy.Give(<-granted)
}

// The light client's wait grows with what the flood has under way, and is three times its own at a weight of 40.
func TestTheWindowSettlesWhereTheLightClientBeginsToSuffer(t *testing.T) {
	w := newWindow(2)
	var slow, sum float64
	const calls = 50_000
	for i := range calls {
		took := 100 * time.Microsecond
		if w.size > 40 {
			took, slow = 400*time.Microsecond, slow+1
		}
		if w.observe(1, took, 1, func() int { return int(w.size) }); i >= calls/2 {
			sum += w.size
		}
	}
	if mean := sum / (calls / 2); mean < 25 || mean > 40 || slow > calls/100 {
		t.Errorf("the window's mean is %.1f, and %.0f calls of %d were slow", mean, slow, calls)
	}
}
