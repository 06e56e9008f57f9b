package gossip

import (
	"log/slog"
	"strings"
	"sync"
	"time"
)

// logWriter takes the libraries' lines. They report every lost probe and stray packet
// as an error, so all is debug output but a name conflict, once a minute.
type logWriter struct {
	log *slog.Logger

	mu     sync.Mutex
	warned time.Time
}

func (w *logWriter) Write(line []byte) (int, error) {
	text := strings.TrimSpace(string(line))
	if _, detail, found := strings.Cut(text, "memberlist: Conflicting address for "); found && w.mayWarn() {
		w.log.Warn("two nodes gossip under one name", "detail", detail)
	} else {
		w.log.Debug("gossip", "detail", text)
	}
	return len(line), nil
}

func (w *logWriter) mayWarn() bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	if !w.warned.IsZero() && time.Since(w.warned) < time.Minute {
		return false
	}
	w.warned = time.Now()
	return true
}
