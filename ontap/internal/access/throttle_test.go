package access

import (
	"log/slog"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
)

func TestAThrottleStaysBoundedAndKeepsTheWorstSource(t *testing.T) {
	var log strings.Builder
	throttle := NewThrottle(func() time.Time { return someDay }, slog.New(slog.NewTextHandler(&log, nil)), prometheus.NewRegistry())
	for i := range byte(MaxFailures) {
		throttle.Refuse("ssh", netip.AddrFrom16([16]byte{0x20, 1, 0xd, 0xb8, 15: i}), nil, "wrong")
	}
	for i := range maxSources + 100 {
		throttle.Refuse("https", netip.AddrFrom4([4]byte{198, 18, byte(i >> 8), byte(i)}), nil, "wrong")
	}
	if wait := throttle.Wait("https", netip.MustParseAddr("2001:db8::ffff")); wait != FailureDecay {
		t.Errorf("another address of the same /64 waits for %v", wait)
	}
	if lines := strings.Count(log.String(), "\n"); len(throttle.sources) != maxSources || lines != maxLogged {
		t.Errorf("it keeps %d sources, and logged %d lines", len(throttle.sources), lines)
	}
}
