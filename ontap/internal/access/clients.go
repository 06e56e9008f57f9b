package access

import (
	"bytes"
	"crypto/x509"
	"encoding/asn1"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"sync"
	"time"
)

// maxClientCABytes bounds the file of the clients' authorities, with its revocation lists.
const maxClientCABytes = 4 << 20

// rpcClientPurpose is id-kp-rpcTLSClient (RFC 9289).
var rpcClientPurpose = asn1.ObjectIdentifier{1, 3, 6, 1, 5, 5, 7, 3, 33}

// RPCKeys are the certificates of RPC over TLS: the node's own, and the authorities that certify its clients.
type RPCKeys struct {
	*Identity
	ClientCA string // a PEM file; empty if no client is certified

	mu     sync.Mutex
	trust  *clientTrust
	readAt time.Time
	fault  string // why the file is not what is in use
}

// clientTrust is one content of the file.
type clientTrust struct {
	text        []byte
	authorities []*x509.Certificate
	roots       *x509.CertPool
	revoked     map[serialOf]bool
}

type serialOf struct{ issuer, serial string }

// Authorities returns those in use, how many certificates they have revoked, and what is wrong with their file.
// The error is for a file that has never been good.
func (k *RPCKeys) Authorities() (authorities []*x509.Certificate, revoked int, fault string, err error) {
	if k.ClientCA == "" {
		return nil, 0, "", nil
	}
	trust, err := k.current()
	if err != nil {
		return nil, 0, "", err
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	return trust.authorities, len(trust.revoked), k.fault, nil
}

// Judge implements nblade.Keys. A node without authorities takes any client as anonymous.
func (k *RPCKeys) Judge(chain []*x509.Certificate) (review func() error, err error) {
	if k.ClientCA == "" {
		return nil, nil
	}
	var judgedBy *clientTrust
	var until time.Time
	review = func() error {
		trust, err := k.current()
		if err != nil || trust == judgedBy && k.Now().Before(until) {
			return err
		}
		if until, err = trust.verify(chain, k.Now()); err != nil {
			return fmt.Errorf("the certificate of %.200q is refused: %w", chain[0].Subject.String(), err)
		}
		judgedBy = trust
		return nil
	}
	if err := review(); err != nil {
		return nil, err
	}
	return review, nil
}

// current keeps the last good content while the file is bad, as it is half-way through a renewal.
func (k *RPCKeys) current() (*clientTrust, error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	now := k.Now()
	if k.trust != nil && now.Sub(k.readAt).Abs() < rereadEvery {
		return k.trust, nil
	}
	k.readAt = now
	text, err := readUpTo(k.ClientCA, maxClientCABytes)
	trust := k.trust
	if err == nil && (trust == nil || !bytes.Equal(text, trust.text)) {
		trust, err = parseClientTrust(text)
	}
	switch {
	case err == nil:
		k.trust, k.fault = trust, ""
	case k.trust == nil:
		return nil, fmt.Errorf("cannot use the clients' authorities in %q: %w: mend the file that tls names as client_ca", k.ClientCA, err)
	case k.fault != err.Error():
		k.fault = err.Error()
		k.Log.Warn("the file of the clients' authorities cannot be used, so its last good content still holds: mend it", "client_ca", k.ClientCA, "error", err)
	}
	return k.trust, nil
}

func readUpTo(path string, limit int) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	text, err := io.ReadAll(io.LimitReader(file, int64(limit)+1))
	if len(text) > limit {
		return nil, fmt.Errorf("it has over %d MiB", limit>>20)
	}
	return text, err
}

func parseClientTrust(text []byte) (*clientTrust, error) {
	t := &clientTrust{text: text, roots: x509.NewCertPool(), revoked: map[serialOf]bool{}}
	var lists []*x509.RevocationList
	for block, rest := pem.Decode(text); block != nil; block, rest = pem.Decode(rest) {
		switch block.Type {
		case "CERTIFICATE":
			authority, err := x509.ParseCertificate(block.Bytes)
			if err != nil {
				return nil, err
			}
			t.authorities = append(t.authorities, authority)
			t.roots.AddCert(authority)
		case "X509 CRL":
			list, err := x509.ParseRevocationList(block.Bytes)
			if err != nil {
				return nil, fmt.Errorf("a revocation list, which has to be of version 2: %w", err)
			}
			lists = append(lists, list)
		default:
			return nil, fmt.Errorf("it has a %.40q, and only certificates and revocation lists belong in it", block.Type)
		}
	}
	// pem.Decode passes over a damaged block, which could be the list that shuts somebody out.
	if bytes.Count(text, []byte("-----BEGIN")) != len(t.authorities)+len(lists) {
		return nil, errors.New("one of its PEM blocks is damaged")
	} else if len(t.authorities) == 0 {
		return nil, errors.New("it has no certificate in PEM")
	}
	for _, list := range lists {
		if !slices.ContainsFunc(t.authorities, func(a *x509.Certificate) bool { return list.CheckSignatureFrom(a) == nil }) {
			return nil, fmt.Errorf("none of its certificates has signed the revocation list of %.200q", list.Issuer.String())
		}
		for _, entry := range list.RevokedCertificateEntries {
			t.revoked[serialOf{string(list.RawIssuer), entry.SerialNumber.String()}] = true
		}
	}
	return t, nil
}

// verify returns when the first certificate on the way to an authority ends.
func (t *clientTrust) verify(chain []*x509.Certificate, now time.Time) (until time.Time, err error) {
	options := x509.VerifyOptions{Roots: t.roots, Intermediates: x509.NewCertPool(), CurrentTime: now, KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageAny}}
	for _, intermediate := range chain[1:] {
		options.Intermediates.AddCert(intermediate)
	}
	paths, err := chain[0].Verify(options)
	for _, path := range paths {
		if until, err = t.follow(path); err == nil {
			break
		}
	}
	return until, err
}

func (t *clientTrust) follow(path []*x509.Certificate) (until time.Time, err error) {
	until = path[0].NotAfter
	for _, c := range path {
		switch {
		case t.revokes(c):
			return time.Time{}, fmt.Errorf("%.200q is revoked", c.Subject.String())
		case !servesClients(c):
			return time.Time{}, fmt.Errorf("the key purposes of %.200q include neither clientAuth nor rpcTLSClient", c.Subject.String())
		case c.NotAfter.Before(until):
			until = c.NotAfter
		}
	}
	return until, nil
}

// revokes also looks above c among the authorities: a path ends at the first of them, which another may have revoked.
func (t *clientTrust) revokes(c *x509.Certificate) bool {
	for range len(t.authorities) + 1 {
		if t.revoked[serialOf{string(c.RawIssuer), c.SerialNumber.String()}] {
			return true
		}
		above := slices.IndexFunc(t.authorities, func(a *x509.Certificate) bool { return a != c && bytes.Equal(a.RawSubject, c.RawIssuer) })
		if above < 0 {
			break
		}
		c = t.authorities[above]
	}
	return false
}

// servesClients takes a certificate that names no purpose for one that has all (RFC 5280, 4.2.1.12).
func servesClients(c *x509.Certificate) bool {
	return len(c.ExtKeyUsage)+len(c.UnknownExtKeyUsage) == 0 || slices.ContainsFunc(c.UnknownExtKeyUsage, rpcClientPurpose.Equal) ||
		slices.Contains(c.ExtKeyUsage, x509.ExtKeyUsageClientAuth) || slices.Contains(c.ExtKeyUsage, x509.ExtKeyUsageAny)
}
