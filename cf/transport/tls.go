package transport

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"math/big"
	"net"

	"github.com/sheafnas/sheaf/cf/internal/keys"
)

// newTLSConfig serves both ends. Every node derives the same key, and accepts only
// a peer that proves in the handshake that it has it. The certificate just carries
// the key: its names and dates are never looked at, so no clock can lock a node out.
func newTLSConfig(secret []byte) (*tls.Config, error) {
	seed, err := keys.Derive(secret, keys.Fabric)
	if err != nil {
		return nil, err
	}
	private := ed25519.NewKeyFromSeed(seed)
	public := private.Public().(ed25519.PublicKey)
	template := &x509.Certificate{SerialNumber: big.NewInt(1)}
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	if err != nil {
		return nil, err
	}
	return &tls.Config{
		MinVersion:         tls.VersionTLS13,
		Certificates:       []tls.Certificate{{Certificate: [][]byte{certificate}, PrivateKey: private}},
		ClientAuth:         tls.RequireAnyClientCert,
		InsecureSkipVerify: true, // VerifyConnection takes the place of chains and names
		VerifyConnection: func(state tls.ConnectionState) error {
			if len(state.PeerCertificates) == 0 || !public.Equal(state.PeerCertificates[0].PublicKey) {
				return ErrWrongSecret
			}
			return nil
		},
		SessionTicketsDisabled:      true,
		DynamicRecordSizingDisabled: true,
	}, nil
}

// isWrongSecret reports whether either end rejected the other's key. The library
// exports no type for an alert that it has received.
func isWrongSecret(err error) bool {
	const badCertificate = tls.AlertError(42)
	alert, ok := errors.AsType[*net.OpError](err)
	return errors.Is(err, ErrWrongSecret) || ok && alert.Op == "remote error" && alert.Err.Error() == badCertificate.Error()
}
