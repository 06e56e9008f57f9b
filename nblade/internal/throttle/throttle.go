// Package throttle bounds how often the network can make the server do something.
package throttle

import (
	"context"
	"log/slog"
	"sync"
	"time"
)

// Rate allows a number of events in each second.
type Rate struct {
	PerSecond int

	mu    sync.Mutex
	began time.Time
	count int
}

// Allow counts an event at the time now, and reports whether it is within the rate.
func (r *Rate) Allow(now time.Time) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if now.Sub(r.began) >= time.Second {
		r.began, r.count = now, 0
	}
	r.count++
	return r.count <= r.PerSecond
}

// Log returns a logger that passes on at most perSecond lines in a second.
func Log(log *slog.Logger, perSecond int) *slog.Logger {
	return slog.New(handler{log.Handler(), &Rate{PerSecond: perSecond}})
}

type handler struct {
	slog.Handler
	rate *Rate
}

func (h handler) Handle(ctx context.Context, line slog.Record) error {
	if !h.rate.Allow(line.Time) {
		return nil
	}
	return h.Handler.Handle(ctx, line)
}

func (h handler) WithAttrs(attrs []slog.Attr) slog.Handler {
	return handler{h.Handler.WithAttrs(attrs), h.rate}
}

func (h handler) WithGroup(name string) slog.Handler {
	return handler{h.Handler.WithGroup(name), h.rate}
}
