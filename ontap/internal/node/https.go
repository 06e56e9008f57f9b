package node

import (
	"cmp"
	"crypto/tls"
	"log/slog"
	"net/http"
	"os"
	"time"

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

// serveHTTPS serves the API to those who have a token, and the web page's files to anybody.
func (n *Node) serveHTTPS(remembered datadir.Ports) error {
	settings := n.settings.Admin
	if settings.NoHTTPS {
		return nil
	}
	machine, _ := os.Hostname() // the certificate can do without it
	identity := &access.Identity{
		DB: n.db, Subject: access.SubjectOf(cmp.Or(n.settings.Node.Name, n.db.Map().NodeName(n.id)), machine, n.Admin.Host.Addresses),
		File: settings.Certificate, KeyFile: settings.Key, Now: time.Now, Log: n.log,
	}
	// A node that is joining can issue its certificate only later.
	if _, err := identity.Certificate(); err != nil && (identity.File != "" || n.db.Map().Cluster.Founded()) {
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
	secure := &tls.Config{
		MinVersion: tls.VersionTLS12, NextProtos: []string{"h2", "http/1.1"},
		GetCertificate: func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return identity.Certificate() },
	}
	for _, l := range listeners {
		n.closers = append(n.closers, n.startServer(tls.NewListener(limit(l, maxSecureConnections, maxSecureOfClient), secure), &http.Server{
			Handler: mux, WriteTimeout: api.WriteTimeout,
			// Any stranger can fail a handshake, and so must not be able to fill the log.
			ErrorLog: slog.NewLogLogger(n.log.Handler(), slog.LevelDebug),
			HTTP2: &http.HTTP2Config{
				MaxConcurrentStreams: maxStreams, MaxReadFrameSize: 16 << 10, WriteByteTimeout: api.WriteTimeout,
				MaxReceiveBufferPerConnection: http2Buffer, MaxReceiveBufferPerStream: http2Buffer,
			},
		}))
	}
	return nil
}
