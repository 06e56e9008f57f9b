package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/http/pprof"
	"sync"
	"time"

	"github.com/sheafnas/sheaf/ontap/internal/admin"
	"github.com/sheafnas/sheaf/ontap/internal/api"
)

// Bounds of each HTTP listener.
const (
	maxConnections = 32
	maxHeaderBytes = 16 << 10
	readTimeout    = 10 * time.Second // for a whole request, and for the pause between two
	scrapeTimeout  = 30 * time.Second // for writing metrics
	drainTimeout   = 5 * time.Second  // for answers under way at a stop
)

func (n *Node) serveAdmin() error {
	l, err := n.dir.Listen()
	if err != nil {
		return err
	}
	n.answering.Store(&admin.Service{
		DB: n.db, Log: n.log, Logbook: n.Admin.Logbook, NodeFile: n.fileWhileWaiting,
		Waiting: func() string { return cmp.Or(n.members.Waiting(), "its own start") },
	})
	mux := http.NewServeMux()
	mux.Handle("/", api.Handler(n.answering.Load))
	mux.HandleFunc("/debug/pprof/", pprof.Index)
	mux.HandleFunc("/debug/pprof/profile", pprof.Profile)
	mux.HandleFunc("/debug/pprof/symbol", pprof.Symbol)
	mux.HandleFunc("/debug/pprof/trace", pprof.Trace)
	// It has no WriteTimeout: a check takes as long as its volume needs.
	n.closers = append(n.closers, n.startServer(queue(l, maxConnections), &http.Server{Handler: mux, ConnContext: withLocalCaller}))
	return nil
}

// serveHTTP serves until the node stops. By the time the next part is stopped,
// every handler has returned.
func (n *Node) serveHTTP(l net.Listener, handler http.Handler, writeTimeout time.Duration) {
	n.closers = append(n.closers, n.startServer(queue(l, maxConnections), &http.Server{Handler: handler, WriteTimeout: writeTimeout}))
}

// startServer adds the bounds that all servers share, and serves until stop is called.
func (n *Node) startServer(l net.Listener, server *http.Server) (stop func() error) {
	ctx, cancel := context.WithCancelCause(context.Background())
	var running sync.WaitGroup
	server.MaxHeaderBytes, server.ReadTimeout = maxHeaderBytes, readTimeout
	server.ErrorLog = cmp.Or(server.ErrorLog, slog.NewLogLogger(n.log.Handler(), slog.LevelWarn))
	server.BaseContext = func(net.Listener) context.Context { return ctx }
	server.ConnState = func(_ net.Conn, state http.ConnState) {
		switch state {
		case http.StateNew:
			running.Add(1)
		case http.StateClosed, http.StateHijacked:
			running.Done()
		case http.StateActive, http.StateIdle:
		}
	}
	// HTTP/2 closes a connection without waiting for its handlers.
	var handling sync.RWMutex
	handler := server.Handler
	server.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if !handling.TryRLock() {
			panic(http.ErrAbortHandler)
		}
		defer handling.RUnlock()
		handler.ServeHTTP(w, r)
	})
	running.Go(func() {
		if err := server.Serve(l); !errors.Is(err, http.ErrServerClosed) {
			n.log.Error("an HTTP listener stopped", "address", l.Addr(), "error", err)
		}
	})
	return func() error {
		cancel(api.ErrStopping)
		drain, done := context.WithTimeout(context.Background(), drainTimeout)
		defer done()
		err := server.Shutdown(drain)
		if errors.Is(err, context.DeadlineExceeded) {
			err = server.Close()
		}
		running.Wait()
		handling.Lock() // for good
		if err != nil {
			return fmt.Errorf("closing %s: %w", l.Addr(), err)
		}
		return nil
	}
}
