package daemon

import (
	"fmt"
	"io"
	"log/slog"
	"strings"
	"sync/atomic"

	"github.com/sheafnas/sheaf/ontap/internal/plain"
)

// logLevel is the value of --log-level.
type logLevel struct{ slog.Level }

func (*logLevel) Type() string { return "LEVEL" }

func (l *logLevel) Set(text string) error {
	levels := map[string]slog.Level{
		"debug": slog.LevelDebug, "info": slog.LevelInfo, "warn": slog.LevelWarn, "warning": slog.LevelWarn, "error": slog.LevelError,
	}
	level, known := levels[strings.ToLower(text)]
	if !known {
		return fmt.Errorf("%.40q is not a level: choose from debug, info, warn and error", text)
	}
	l.Level = level
	return nil
}

// newLog writes a line for each record: key=value pairs, or a JSON object.
func newLog(w io.Writer, level slog.Level, asJSON bool) *slog.Logger {
	options := &slog.HandlerOptions{Level: level}
	if asJSON {
		return slog.New(slog.NewJSONHandler(plainJSON{w}, options))
	}
	return slog.New(slog.NewTextHandler(w, options))
}

// plainJSON keeps a name in the log from acting on the terminal that shows it.
type plainJSON struct{ w io.Writer }

func (p plainJSON) Write(line []byte) (int, error) {
	_, err := p.w.Write(plain.JSON(line))
	return len(line), err
}

// startupLog keeps the kernel's "address already in use" from fooling a script
// that waits for "ready" in the log.
type startupLog struct {
	w       io.Writer
	serving atomic.Bool
}

func (l *startupLog) Write(line []byte) (int, error) {
	if l.serving.Load() {
		return l.w.Write(line)
	}
	_, err := io.WriteString(l.w, strings.ReplaceAll(string(line), " already ", " "))
	return len(line), err
}
