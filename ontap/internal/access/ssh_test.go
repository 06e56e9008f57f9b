package access

import (
	"crypto/ed25519"
	"crypto/rsa"
	"encoding/pem"
	"math/big"
	"strings"
	"testing"

	"golang.org/x/crypto/ssh"

	"github.com/sheafnas/sheaf/vldb"
)

func TestOnlyOneSoundPublicKeyIsRead(t *testing.T) {
	private := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	line := func(key any) string {
		public, err := ssh.NewPublicKey(key)
		if err != nil {
			t.Fatal(err)
		}
		return string(ssh.MarshalAuthorizedKey(public))
	}
	ofBits := func(bits uint) string {
		return line(&rsa.PublicKey{N: new(big.Int).SetBit(big.NewInt(1), int(bits-1), 1), E: 65537})
	}
	block, _ := ssh.MarshalPrivateKey(private, "")
	signer, _ := ssh.NewSignerFromKey(private)
	certificate := &ssh.Certificate{Key: signer.PublicKey(), CertType: ssh.UserCert, ValidPrincipals: []string{"alice"}}
	if err := certificate.SignCert(strings.NewReader(strings.Repeat("n", 64)), signer); err != nil {
		t.Fatal(err)
	}
	good := line(private.Public())
	for file, cause := range map[string]string{
		"\ufeff# mine\r\n\r\n" + strings.TrimSpace(good) + " me@here\r\n": "",
		ofBits(2048):                      "",
		ofBits(1024):                      "too weak",
		"":                                "not an SSH public key",
		good[:40]:                         "not an SSH public key",
		good + good:                       "2 lines",
		`from="10.0.0.1" ` + good:         "not be obeyed",
		string(pem.EncodeToMemory(block)): "private key",
		"---- BEGIN SSH2 PUBLIC KEY ----": "ssh-keygen -i",
		string(ssh.MarshalAuthorizedKey(certificate)): "certificate",
	} {
		if _, err := ParsePublicKey([]byte(file)); (err == nil) != (cause == "") || err != nil && !strings.Contains(err.Error(), cause) {
			t.Errorf("%.50q: got %v, want %q", file, err, cause)
		}
	}
}

func TestTheHostKeyIsTheClustersOwn(t *testing.T) {
	of := func(secret byte) string {
		key, err := HostKey(vldb.Cluster{AdminKey: [32]byte{secret}})
		if err != nil {
			return "none"
		}
		return ssh.FingerprintSHA256(key.PublicKey())
	}
	if first, again := of(1), of(1); first != again || first == of(2) || of(0) != "none" {
		t.Errorf("got %s, %s, %s and %s", first, again, of(2), of(0))
	}
}
