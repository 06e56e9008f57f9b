package sim

import (
	"context"
	"log/slog"
	"slices"

	"github.com/sheafnas/sheaf/cf"
)

// logger puts a node's log into the trace.
type logger struct {
	*World
	node  cf.NodeID
	attrs []slog.Attr
}

func (l *logger) Enabled(context.Context, slog.Level) bool { return l.Trace != nil }
func (l *logger) WithGroup(string) slog.Handler            { return l }

func (l *logger) WithAttrs(attrs []slog.Attr) slog.Handler {
	return &logger{l.World, l.node, slices.Concat(l.attrs, attrs)}
}

func (l *logger) Handle(_ context.Context, r slog.Record) error {
	attrs := slices.Clone(l.attrs)
	r.Attrs(func(a slog.Attr) bool { attrs = append(attrs, a); return true })
	l.Tell("n%d %s %s %v", l.node, r.Level, r.Message, attrs)
	return nil
}
