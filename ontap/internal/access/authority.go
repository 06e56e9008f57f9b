package access

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/hex"
	"fmt"
	"io"
	"math/big"
	"net/netip"
	"time"

	"github.com/sheafnas/sheaf/vldb"
)

// A node's certificate is replaced at the start of each term, and is valid from one margin
// before that until one after its end. Browsers take 398 days at most.
const (
	term   = 300 * 24 * time.Hour
	margin = 45 * 24 * time.Hour
)

// Authority is a cluster's certificate authority.
//
// What it issues is a function of its arguments, down to the signature. So all nodes have the same
// root, and a browser that was told to accept a node's certificate still does after a restart.
type Authority struct {
	Root    *x509.Certificate
	cluster vldb.Cluster
	key     steadyKey
}

// NewAuthority derives the authority of a cluster.
func NewAuthority(c vldb.Cluster) (*Authority, error) {
	key, err := deriveKey(c, "https authority")
	if err != nil {
		return nil, err
	}
	template := &x509.Certificate{
		SerialNumber: big.NewInt(1),
		Subject:      pkix.Name{Organization: []string{"Sheaf"}, CommonName: "Sheaf cluster " + hex.EncodeToString(c.ID[:])},
		SubjectKeyId: c.ID[:],
		NotBefore:    time.Date(2000, 1, 1, 0, 0, 0, 0, time.UTC),
		NotAfter:     time.Date(9999, 12, 31, 23, 59, 59, 0, time.UTC), // no end (RFC 5280, 4.1.2.5)
		KeyUsage:     x509.KeyUsageCertSign, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth},
		IsCA: true, BasicConstraintsValid: true, MaxPathLenZero: true,
	}
	root, err := sign(template, template, key, key)
	return &Authority{Root: root, cluster: c, key: key}, err
}

// Subject is a node, and what clients may call it.
type Subject struct {
	Node      string
	Hosts     []string
	Addresses []netip.Addr
}

// termAt returns the start of the term that holds a time.
func termAt(now time.Time) time.Time { return now.UTC().Truncate(term) }

// Issue returns the certificate that a node shows at a time.
func (a *Authority) Issue(s Subject, now time.Time) (*tls.Certificate, error) {
	key, err := deriveKey(a.cluster, "https node "+s.Node)
	if err != nil {
		return nil, err
	}
	start := termAt(now)
	// Firefox refuses two certificates that differ and have the same serial number.
	serial := sha256.Sum256(fmt.Append(nil, s, start.Unix()))
	template := &x509.Certificate{
		SerialNumber: new(big.Int).SetBytes(serial[:16]),
		Subject:      pkix.Name{Organization: []string{"Sheaf"}, CommonName: s.Node},
		NotBefore:    start.Add(-margin), NotAfter: start.Add(term + margin),
		KeyUsage: x509.KeyUsageDigitalSignature, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth},
		BasicConstraintsValid: true, DNSNames: s.Hosts,
	}
	for _, addr := range s.Addresses {
		template.IPAddresses = append(template.IPAddresses, addr.AsSlice())
	}
	leaf, err := sign(template, a.Root, key, a.key)
	if err != nil {
		return nil, err
	}
	return &tls.Certificate{Certificate: [][]byte{leaf.Raw, a.Root.Raw}, Leaf: leaf, PrivateKey: key.PrivateKey}, nil
}

func sign(template, parent *x509.Certificate, key, parentKey steadyKey) (*x509.Certificate, error) {
	der, err := x509.CreateCertificate(nil, template, parent, key.Public(), parentKey)
	if err != nil {
		return nil, fmt.Errorf("issuing the certificate of %s: %w", template.Subject.CommonName, err)
	}
	return x509.ParseCertificate(der)
}

// steadyKey signs without randomness (RFC 6979). It is ECDSA because browsers take no Ed25519.
type steadyKey struct{ *ecdsa.PrivateKey }

func (k steadyKey) Sign(_ io.Reader, digest []byte, options crypto.SignerOpts) ([]byte, error) {
	return k.PrivateKey.Sign(nil, digest, options)
}

func deriveKey(c vldb.Cluster, purpose string) (steadyKey, error) {
	secret, err := Derive(c, purpose)
	if err != nil {
		return steadyKey{}, err
	}
	secret[0] &= 0x7f // which keeps it below the order of the curve
	key, err := ecdsa.ParseRawPrivateKey(elliptic.P256(), secret[:])
	return steadyKey{key}, err
}
