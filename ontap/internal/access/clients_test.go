package access

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/pem"
	"math/big"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"
)

// party is a certificate with its key, and its chain without the root.
type party struct {
	*x509.Certificate
	key   ed25519.PrivateKey
	chain []*x509.Certificate
}

// signs makes a root if p is nil. Any party may sign.
func (p *party) signs(name string, template x509.Certificate) *party {
	public, key, _ := ed25519.GenerateKey(nil)
	template.Subject, template.IsCA, template.BasicConstraintsValid = pkix.Name{CommonName: name}, true, true
	if template.KeyUsage = x509.KeyUsageCertSign | x509.KeyUsageCRLSign | x509.KeyUsageDigitalSignature; template.NotAfter.IsZero() {
		template.NotAfter = someDay.Add(term)
	}
	if p == nil {
		return &party{Certificate: got(x509.ParseCertificate(got(x509.CreateCertificate(rand.Reader, &template, &template, public, key)))), key: key}
	}
	c := got(x509.ParseCertificate(got(x509.CreateCertificate(rand.Reader, &template, p.Certificate, public, p.key))))
	return &party{c, key, append([]*x509.Certificate{c}, p.chain...)}
}

func (p *party) pem() []byte {
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: p.Raw})
}

func (p *party) revokes(other *party) []byte {
	list := &x509.RevocationList{Number: big.NewInt(1), ThisUpdate: someDay, NextUpdate: someDay.Add(term)}
	list.RevokedCertificateEntries = []x509.RevocationListEntry{{SerialNumber: other.SerialNumber, RevocationTime: someDay}}
	return pem.EncodeToMemory(&pem.Block{Type: "X509 CRL", Bytes: got(x509.CreateRevocationList(rand.Reader, list, p.Certificate, p.key))})
}

func keysTrusting(t *testing.T, now *time.Time, blocks ...[]byte) (keys *RPCKeys, rewrite func(...[]byte)) {
	keys = &RPCKeys{Identity: nodeOf(1, now), ClientCA: filepath.Join(t.TempDir(), "clients.pem")}
	rewrite = func(blocks ...[]byte) {
		if err := os.WriteFile(keys.ClientCA, slices.Concat(blocks...), 0o600); err != nil {
			t.Fatal(err)
		}
		*now = now.Add(rereadEvery)
	}
	rewrite(blocks...)
	return keys, rewrite
}

func fails(t *testing.T, what string, err error, want string) {
	t.Helper()
	if (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
		t.Errorf("%s: got %v, want %q", what, err, want)
	}
}

func TestWhichClientsAreCertified(t *testing.T) {
	var nobody *party
	var anyUse x509.Certificate
	use := func(usage x509.ExtKeyUsage) x509.Certificate {
		return x509.Certificate{ExtKeyUsage: []x509.ExtKeyUsage{usage}}
	}
	rpcUse := func(last int) x509.Certificate {
		return x509.Certificate{UnknownExtKeyUsage: []asn1.ObjectIdentifier{{1, 3, 6, 1, 5, 5, 7, 3, last}}}
	}
	root, now := nobody.signs("root", anyUse), someDay
	lost, closed, listed := root.signs("lost", anyUse), root.signs("closed", anyUse), root.signs("listed", anyUse)
	keys, _ := keysTrusting(t, &now, root.pem(), listed.pem(), root.revokes(lost), root.revokes(closed), root.revokes(listed))
	for client, want := range map[*party]string{
		root.signs("no purpose", anyUse):                                                          "",
		root.signs("clientAuth", use(x509.ExtKeyUsageClientAuth)):                                 "",
		root.signs("rpcTLSClient", rpcUse(33)):                                                    "",
		root.signs("branch", rpcUse(33)).signs("indirect", anyUse):                                "",
		root.signs("serverAuth", use(x509.ExtKeyUsageServerAuth)):                                 "key purposes",
		root.signs("rpcTLSServer", rpcUse(34)):                                                    "key purposes",
		root.signs("for servers", rpcUse(34)).signs("below an authority for servers", rpcUse(33)): `purposes of "CN=for servers"`,
		root.signs("expired", x509.Certificate{NotAfter: someDay}):                                "expired",
		nobody.signs("root", anyUse).signs("stranger", anyUse):                                    "unknown authority",
		lost: "is revoked",
		closed.signs("below a revoked authority", anyUse):             "is revoked",
		listed.signs("below a revoked authority of the file", anyUse): "is revoked",
	} {
		review, err := keys.Judge(client.chain)
		if fails(t, client.Subject.CommonName, err, want); (review != nil) != (want == "") {
			t.Errorf("%s: certified is %v", client.Subject.CommonName, review != nil)
		}
	}
	if review, err := (&RPCKeys{}).Judge(lost.chain); review != nil || err != nil {
		t.Errorf("without authorities, a client is not anonymous: %v", err)
	}
}

func TestACertifiedClientIsJudgedAgain(t *testing.T) {
	var nobody *party
	root, other, now := nobody.signs("root", x509.Certificate{}), nobody.signs("other", x509.Certificate{}), someDay
	client := root.signs("branch", x509.Certificate{NotAfter: someDay.Add(time.Hour)}).signs("client", x509.Certificate{})
	keys, rewrite := keysTrusting(t, &now, root.pem())
	review := got(keys.Judge(client.chain))
	for want, content := range map[string][]byte{
		"no certificate in PEM": nil,
		"is damaged":            append(other.pem(), root.pem()[:99]...),
		"none of its":           append(other.pem(), root.revokes(client)...),
		`"PRIVATE KEY"`:         pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY"}),
		"over 4 MiB":            make([]byte, maxClientCABytes+1),
	} {
		rewrite(content)
		fails(t, "the last good content", review(), "")
		if _, _, fault, _ := keys.Authorities(); !strings.Contains(fault, want) {
			t.Errorf("the fault is %q, want %q", fault, want)
		}
		_, err := (&RPCKeys{Identity: keys.Identity, ClientCA: keys.ClientCA}).Judge(client.chain)
		fails(t, "a file that was never good", err, want)
	}
	rewrite(other.pem())
	fails(t, "after its authority was removed", review(), "unknown authority")
	rewrite(other.pem(), root.pem())
	fails(t, "after its return", review(), "")
	now = now.Add(time.Hour)
	fails(t, "after the end of its chain", review(), "expired")
}
