package access

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sheafnas/sheaf/vldb"
)

var someDay = time.Date(2030, 5, 6, 7, 8, 9, 0, time.UTC)

func got[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// nodeOf returns the identity of node n1 in the cluster that a number stands for.
func nodeOf(cluster byte, now *time.Time) *Identity {
	m := &vldb.Map{
		Cluster:   vldb.Cluster{ID: [16]byte{1}, AdminKey: [32]byte{cluster}},
		Addresses: []*vldb.Address{{Prefix: netip.MustParsePrefix("192.0.2.50/24")}},
	}
	return &Identity{
		DB: m, Subject: SubjectOf("n1", "Box.example", []netip.Addr{netip.MustParseAddr("192.0.2.1"), netip.IPv6Loopback()}),
		Now: func() time.Time { return *now }, Log: slog.New(slog.DiscardHandler),
	}
}

func rootOf(i *Identity) *x509.Certificate { return got(NewAuthority(i.DB.Map().Cluster)).Root }

func TestCertificatesAreTheSameAtEveryStart(t *testing.T) {
	later := someDay.Add(time.Hour)
	first, second := got(nodeOf(1, &someDay).Certificate()), got(nodeOf(1, &later).Certificate())
	if !slices.EqualFunc(first.Certificate, second.Certificate, bytes.Equal) {
		t.Error("a restart changed the chain")
	}
	if rootOf(nodeOf(1, &someDay)).Equal(rootOf(nodeOf(2, &someDay))) {
		t.Error("two clusters have one authority")
	}
	if _, err := nodeOf(0, &someDay).Certificate(); !errors.Is(err, ErrNoKey) {
		t.Errorf("without a key, got %v", err)
	}
}

func TestACertificateIsRenewedLongBeforeItExpires(t *testing.T) {
	now := someDay
	node, roots, serials := nodeOf(1, &now), x509.NewCertPool(), map[string]bool{}
	roots.AddCert(rootOf(node))
	for ; now.Before(someDay.Add(3 * term)); now = now.Add(10 * 24 * time.Hour) {
		leaf := got(node.Certificate()).Leaf
		serials[leaf.SerialNumber.String()] = true
		for _, skew := range []time.Duration{-40 * 24 * time.Hour, 40 * 24 * time.Hour} {
			if _, err := leaf.Verify(x509.VerifyOptions{Roots: roots, CurrentTime: now.Add(skew)}); err != nil {
				t.Fatalf("at %v, %v away: %v", now, skew, err)
			}
		}
		if life := leaf.NotAfter.Sub(leaf.NotBefore); life > 398*24*time.Hour {
			t.Fatalf("it is valid for %v", life)
		}
	}
	if len(serials) != 4 {
		t.Errorf("got %d certificates in parts of four terms", len(serials))
	}
}

func TestACertificateNamesTheNodeAndTheFloatingAddresses(t *testing.T) {
	node := nodeOf(1, &someDay)
	before := got(node.Certificate()).Leaf
	for _, name := range []string{"n1", "box.example", "localhost", "192.0.2.1", "::1", "192.0.2.50"} {
		if err := before.VerifyHostname(name); err != nil {
			t.Error(err)
		}
	}
	node.DB.Map().Addresses[0].Prefix = netip.MustParsePrefix("192.0.2.51/24")
	after := got(node.Certificate()).Leaf
	if after.VerifyHostname("192.0.2.51") != nil || after.VerifyHostname("192.0.2.50") == nil || after.SerialNumber.Cmp(before.SerialNumber) == 0 {
		t.Errorf("after a change of address it names %v, with the serial number %v", after.IPAddresses, after.SerialNumber)
	}
	if hosts := SubjectOf("node_1", "7", nil).Hosts; hosts != nil {
		t.Errorf("%q are no names for DNS", hosts)
	}
}

// greet returns what a client makes of a server.
func greet(client, server *tls.Config) error {
	near, far := net.Pipe()
	defer near.Close()
	server.SessionTicketsDisabled = true
	go func() { _ = tls.Server(far, server).Handshake(); _ = far.Close() }()
	// A pipe has no buffer, so a client that objects would wait to be heard.
	return tls.Client(deafConn{near}, client).Handshake()
}

// deafConn sends the greeting, and drops what follows.
type deafConn struct{ net.Conn }

func (c deafConn) Write(data []byte) (int, error) {
	const handshakeRecord = 22
	if data[0] != handshakeRecord {
		return len(data), nil
	}
	return c.Conn.Write(data)
}

func TestATokenTrustsOnlyItsOwnCluster(t *testing.T) {
	ours, theirs := nodeOf(1, &someDay), nodeOf(2, &someDay)
	token := NewToken(rootOf(ours))
	if err := greet(token.Trust("tunnel.example", ours.Now), ours.Serving()); err != nil {
		t.Error(err)
	}
	mixed := *got(theirs.Certificate())
	mixed.Certificate = [][]byte{mixed.Leaf.Raw, rootOf(ours).Raw}
	for name, server := range map[string]*tls.Config{
		"another cluster":            theirs.Serving(),
		"its leaf with our own root": {Certificates: []tls.Certificate{mixed}},
	} {
		if err := greet(token.Trust("n1", ours.Now), server); !errors.Is(err, ErrStranger) {
			t.Errorf("%s: got %v", name, err)
		}
	}
	late := func() time.Time { return someDay.Add(2 * term) }
	if err := greet(token.Trust("n1", late), ours.Serving()); err == nil || !strings.Contains(err.Error(), "expired") {
		t.Errorf("long after its term, got %v", err)
	}
}

func TestAnAdministratorsCertificateIsReadAgain(t *testing.T) {
	now, dir := someDay, t.TempDir()
	node := nodeOf(1, &now)
	node.File, node.KeyFile = filepath.Join(dir, "cert.pem"), filepath.Join(dir, "key.pem")
	if _, err := node.Certificate(); err == nil || !strings.Contains(err.Error(), "cert.pem") {
		t.Errorf("without files, got %v", err)
	}
	write := func(name, kind string, der []byte) {
		if err := os.WriteFile(name, pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	shows := func(want *tls.Certificate, when string) {
		if now = now.Add(rereadEvery); !got(node.Certificate()).Leaf.Equal(want.Leaf) {
			t.Errorf("%s it shows another certificate", when)
		}
	}
	old, renewed := got(nodeOf(2, &now).Certificate()), got(nodeOf(3, &now).Certificate())
	write(node.File, "CERTIFICATE", old.Leaf.Raw)
	write(node.KeyFile, "PRIVATE KEY", got(x509.MarshalPKCS8PrivateKey(old.PrivateKey)))
	shows(old, "at first")
	write(node.File, "CERTIFICATE", renewed.Leaf.Raw)
	shows(old, "half-way through a renewal")
	write(node.KeyFile, "PRIVATE KEY", got(x509.MarshalPKCS8PrivateKey(renewed.PrivateKey)))
	shows(renewed, "after a renewal")
	var log strings.Builder
	now, node.Log = renewed.Leaf.NotAfter, slog.New(slog.NewTextHandler(&log, nil))
	shows(renewed, "after its end")
	if shows(renewed, "still later"); strings.Count(log.String(), "renew it") != 1 {
		t.Errorf("the log is %q", &log)
	}
	if err := greet(NewToken(rootOf(node)).Trust("n1", node.Now), node.Serving()); err != nil {
		t.Errorf("a client that goes by its token: %v", err)
	}
}

func TestTokensHaveOneForm(t *testing.T) {
	root := rootOf(nodeOf(1, &someDay))
	token, other := NewToken(root), NewToken(root)
	if parsed, err := ParseToken(" " + string(token) + "\r\n"); parsed != token || err != nil || len(token) != 71 {
		t.Errorf("%s was read as %s, %v", token, parsed, err)
	}
	if bytes.Equal(token.Verifier(), other.Verifier()) {
		t.Error("two tokens have one verifier")
	}
	for _, bad := range []Token{"", token[1:], token[:70], token + "a", token + "\n" + other} {
		if _, err := ParseToken(string(bad)); !errors.Is(err, ErrNotAToken) {
			t.Errorf("%q: got %v", bad, err)
		}
	}
}
