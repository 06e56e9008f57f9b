package node

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"math"
	"net"
	"net/http"
	"net/netip"
	"os"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/sheafnas/sheaf/ontap/internal/access"
	"github.com/sheafnas/sheaf/ontap/internal/api"
	"github.com/sheafnas/sheaf/ontap/internal/config"
	"github.com/sheafnas/sheaf/ontap/internal/datadir"
	"github.com/sheafnas/sheaf/ontap/internal/web"
)

// Bounds of each HTTPS listener.
const (
	maxSecureConnections = 256
	maxSecureOfClient    = 32
	maxStreams           = 32       // of one HTTP/2 connection
	http2Buffer          = 64 << 10 // of what such a connection has sent and no handler has read
)

// rebindEvery is the pause between attempts to listen on a floating address.
const rebindEvery = 200 * time.Millisecond

// serveHTTPS serves the API to those who have a token, and the web page's files to anybody.
func (n *Node) serveHTTPS(remembered datadir.Ports) error {
	if n.settings.Admin.NoHTTPS {
		return nil
	}
	identity, err := n.identityFrom("admin", n.settings.Admin.Certificate, n.settings.Admin.Key, "sheaf_certificate_expiry_timestamp_seconds", "over HTTPS")
	if err != nil {
		return err
	}
	listeners, port, err := n.listenTCP("HTTPS", n.settings.Node.Ports.HTTPS, remembered.HTTPS, config.StandardHTTPSPort)
	if err != nil {
		return err
	}
	n.Admin.Host.Ports.HTTPS, n.Admin.Identity = port, identity

	mux := http.NewServeMux()
	mux.Handle("/", web.Handler())
	mux.Handle("/v1/", &api.Gate{Next: api.Handler(n.answering.Load), DB: n.db, Current: n.members.Current, Logins: n.logins, Now: time.Now})
	serve := func(l net.Listener) (stop func() error) {
		return n.startServer(tls.NewListener(bounded(l, maxSecureConnections, maxSecureOfClient), identity.Serving()), &http.Server{
			Handler: mux, WriteTimeout: api.WriteTimeout,
			// Any stranger can fail a handshake, and so must not be able to fill the log.
			ErrorLog: slog.NewLogLogger(n.log.Handler(), slog.LevelDebug),
			HTTP2: &http.HTTP2Config{
				MaxConcurrentStreams: maxStreams, MaxReadFrameSize: 16 << 10, WriteByteTimeout: api.WriteTimeout,
				MaxReceiveBufferPerConnection: http2Buffer, MaxReceiveBufferPerStream: http2Buffer,
			},
		})
	}
	for _, l := range listeners {
		n.closers = append(n.closers, serve(l))
	}
	n.serveFloating("HTTPS", port, serve)
	return nil
}

func (n *Node) serveFloating(service string, port uint16, serve func(net.Listener) (stop func() error)) {
	ctx, cancel := context.WithCancel(n.life)
	var following sync.WaitGroup
	following.Go(func() { n.followFloating(ctx, service, port, serve) })
	n.closers = append(n.closers, func() error { cancel(); following.Wait(); return nil })
}

// identityFrom also exports the end of the certificate as a metric.
func (n *Node) identityFrom(section, file, keyFile, metric, shown string) (*access.Identity, error) {
	machine, _ := os.Hostname() // the certificate can do without it
	identity := &access.Identity{
		DB: n.db, Subject: access.SubjectOf(cmp.Or(n.settings.Node.Name, n.db.Map().NodeName(n.id)), machine, n.Admin.Host.Addresses),
		File: file, KeyFile: keyFile, Section: section, Now: time.Now, Log: n.log,
	}
	// A node that is joining can issue its certificate only later.
	if _, err := identity.Certificate(); err != nil && (identity.File != "" || n.db.Map().Cluster.Founded()) {
		return nil, err
	}
	return identity, n.metrics.Register(prometheus.NewGaugeFunc(prometheus.GaugeOpts{
		Name: metric, Help: "When the certificate that this node shows " + shown + " expires.",
	}, func() float64 {
		shown, err := identity.Certificate()
		if err != nil {
			return math.NaN()
		}
		return float64(shown.Leaf.NotAfter.Unix())
	}))
}

// followFloating serves a port on each floating address for as long as this node holds it.
func (n *Node) followFloating(ctx context.Context, service string, port uint16, serve func(net.Listener) (stop func() error)) {
	serving, warned := map[netip.Addr]func() error{}, map[netip.Addr]bool{}
	var stopping sync.WaitGroup
	defer stopping.Wait()
	keep := func(held []netip.Addr) {
		for addr, stop := range serving {
			if !slices.Contains(held, addr) {
				delete(serving, addr)
				stopping.Go(func() { _ = stop() }) // its connections went with the address
			}
		}
	}
	defer keep(nil)
	for ctx.Err() == nil {
		changed, held := n.db.Changed(), n.heldAddresses()
		keep(held)
		var again <-chan time.Time
		for _, addr := range held {
			if serving[addr] != nil {
				continue
			}
			listeners, _, err := listenOnAll([]netip.Addr{addr}, port)
			if err == nil {
				serving[addr] = serve(listeners[0])
				continue
			}
			// The map names the holder before the kernel has the address.
			if again = time.After(rebindEvery); !errors.Is(err, syscall.EADDRNOTAVAIL) && !warned[addr] {
				warned[addr] = true
				n.log.Warn(service+" waits for its port on a floating address: if this lasts, free the port", "error", err)
			}
		}
		select {
		case <-changed:
		case <-again:
		case <-ctx.Done():
		}
	}
}

// heldAddresses returns this node's floating addresses, but for those that 0.0.0.0 or :: covers.
func (n *Node) heldAddresses() (held []netip.Addr) {
	for _, floating := range n.db.Map().Addresses {
		addr := floating.Prefix.Addr()
		covers := func(bound netip.Addr) bool { return bound.IsUnspecified() && bound.Is4() == addr.Is4() }
		if floating.Holder == n.id && !slices.ContainsFunc(n.addresses, covers) {
			held = append(held, addr)
		}
	}
	return held
}
