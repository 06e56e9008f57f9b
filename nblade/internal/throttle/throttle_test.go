package throttle

import (
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func TestLogPassesItsRateEachSecond(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var out strings.Builder
		log := Log(slog.New(slog.NewTextHandler(&out, nil)), 3)
		for range 2 {
			for i := range 10 {
				log.With("n", i).Warn("line")
			}
			time.Sleep(time.Second)
		}
		if lines := strings.Count(out.String(), "\n"); lines != 6 {
			t.Fatalf("got %d lines in two seconds, want 6", lines)
		}
	})
}
