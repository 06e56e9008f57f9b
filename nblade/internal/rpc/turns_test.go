package rpc

import (
	"slices"
	"testing"

	"github.com/prometheus/client_golang/prometheus/testutil"
)

// The pauses alone make it wait, however the light client fares.
func TestAFloodTakesTurnsBesideALightClientAndLosesNoCall(t *testing.T) {
	f := start(t)
	heavy, light := []*peer{f.dial(1), f.dial(1)}, f.dial(2)
	const depth = 20
	burst := slices.Repeat(slices.Concat(record(callOf(7, procEcho, opaque(pattern(8, 1)))), record(callOf(7, procSlowEcho, opaque(pattern(8, 1))))), depth)
	round := func() {
		for _, p := range heavy {
			p.send(burst)
		}
		for _, p := range heavy {
			for range 2 * depth {
				if reply := p.receive(); !slices.Equal(reply[replyHeaderSize:], opaque(pattern(8, 1))) {
					t.Fatalf("the flood got %x", reply)
				}
			}
		}
	}
	for range 50 {
		round()
	}
	if waits := testutil.ToFloat64(f.metrics.turnWaits); waits != 0 {
		t.Errorf("a lone flood has waited %.0f times", waits)
	}
	f.await("the flood has waited", func() bool {
		round()
		light.ask(procSlowEcho, opaque(nil))
		return testutil.ToFloat64(f.metrics.turnWaits) > 0
	})
	f.await("it is free again", func() bool {
		round()
		restrained, _ := f.fair.Restrained()
		return restrained == 0
	})
}
