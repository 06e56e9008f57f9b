package access

import (
	"bytes"
	"crypto/ed25519"
	"crypto/rsa"
	"errors"
	"fmt"
	"strings"

	"golang.org/x/crypto/ssh"

	"github.com/sheafnas/sheaf/vldb"
)

const minRSABits = 2048

// HostKey returns the key that every node of a cluster shows to SSH clients.
func HostKey(c vldb.Cluster) (ssh.Signer, error) {
	seed, err := Derive(c, "ssh host key")
	if err != nil {
		return nil, err
	}
	return ssh.NewSignerFromKey(ed25519.NewKeyFromSeed(seed[:]))
}

// ParsePublicKey reads a file such as id_ed25519.pub. Its errors quote nothing, since the file may be a secret.
func ParsePublicKey(file []byte) (ssh.PublicKey, error) {
	if bytes.Contains(file, []byte("PRIVATE KEY")) || bytes.HasPrefix(file, []byte("PuTTY-User-Key-File")) {
		return nil, errors.New("this is a private key, which should not leave its machine: give the file that ends in .pub")
	}
	var lines []string
	for line := range strings.Lines(strings.TrimPrefix(string(file), "\ufeff")) {
		if line = strings.TrimSpace(line); line != "" && line[0] != '#' {
			lines = append(lines, line)
		}
	}
	key, _, options, _, err := ssh.ParseAuthorizedKey([]byte(strings.Join(lines, "\n")))
	switch {
	case bytes.Contains(file, []byte("BEGIN SSH2 PUBLIC KEY")):
		return nil, errors.New("this key is not in OpenSSH's format: convert it with `ssh-keygen -i -f FILE`")
	case err != nil:
		return nil, errors.New("this is not an SSH public key: give a file such as ~/.ssh/id_ed25519.pub, which `ssh-keygen` makes")
	case len(lines) > 1:
		return nil, fmt.Errorf("this file has %d lines, and a key is one: add each key under a name of its own", len(lines))
	case len(options) > 0:
		return nil, errors.New("options such as from= and command= would not be obeyed: remove what precedes the key's type, and use --role and --expires")
	}
	return key, checkStrength(key)
}

func checkStrength(key ssh.PublicKey) error {
	switch key.Type() {
	case ssh.KeyAlgoED25519, ssh.KeyAlgoSKED25519, ssh.KeyAlgoECDSA256, ssh.KeyAlgoECDSA384, ssh.KeyAlgoECDSA521, ssh.KeyAlgoSKECDSA256:
		return nil
	}
	if _, ok := key.(*ssh.Certificate); ok {
		return errors.New("this is a certificate: give the key's own file, without -cert in its name")
	}
	if known, ok := key.(ssh.CryptoPublicKey); ok {
		if numbers, ok := known.CryptoPublicKey().(*rsa.PublicKey); ok && numbers.N.BitLen() >= minRSABits {
			return nil
		}
	}
	return fmt.Errorf("DSA keys, and RSA keys of under %d bits, are too weak: make a key with `ssh-keygen -t ed25519`", minRSABits)
}
