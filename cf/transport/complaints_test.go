package transport

import (
	"log/slog"
	"net/netip"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func TestAnUnknownNodeIsLoggedOnlyIfItStaysSo(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var logged strings.Builder
		c := complaints{log: slog.New(slog.NewTextHandler(&logged, nil))}
		for second, want := range []int{0, 0, 0, 1, 1} {
			c.refused(netip.IPv6Loopback(), ErrUnknownNode)
			if got := strings.Count(logged.String(), "refused a node"); got != want {
				t.Fatalf("%d warnings after %d s, want %d", got, second, want)
			}
			time.Sleep(time.Second)
		}
	})
}
