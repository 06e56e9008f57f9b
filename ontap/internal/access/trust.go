package access

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"slices"
	"time"
)

// pinnedProtocol, among those that a client offers (ALPN), asks for the cluster's own certificate. So a
// token is all that a client needs, even where browsers are shown the administrator's. It is never chosen.
const pinnedProtocol = "sheaf-pinned"

// ErrStranger is why a client does not give its token to a server.
var ErrStranger = errors.New("the server is not of the cluster that made this token")

// Trust returns the settings of a client that accepts the nodes of the token's cluster, and nobody else.
// Any name will do for them, such as that of a tunnel, since the authority signs for nothing else.
func (t Token) Trust(host string, now func() time.Time) *tls.Config {
	return &tls.Config{
		MinVersion: tls.VersionTLS13, ServerName: host, NextProtos: []string{"http/1.1", pinnedProtocol},
		InsecureSkipVerify: true, // VerifyConnection takes its place
		VerifyConnection: func(state tls.ConnectionState) error {
			chain := state.PeerCertificates
			pinned := slices.IndexFunc(chain, t.Pins)
			if pinned < 1 {
				return ErrStranger
			}
			roots := x509.NewCertPool()
			roots.AddCert(chain[pinned])
			_, err := chain[0].Verify(x509.VerifyOptions{Roots: roots, CurrentTime: now()})
			if errors.As(err, new(x509.UnknownAuthorityError)) {
				return ErrStranger
			}
			return err
		},
	}
}

// Serving returns the settings of a node's listener.
func (i *Identity) Serving() *tls.Config {
	return &tls.Config{
		MinVersion: tls.VersionTLS12, NextProtos: []string{"h2", "http/1.1"},
		GetCertificate: func(hello *tls.ClientHelloInfo) (*tls.Certificate, error) {
			if slices.Contains(hello.SupportedProtos, pinnedProtocol) {
				return i.issue()
			}
			return i.Certificate()
		},
	}
}
