// Package keys derives keys from the cluster's secret.
//
// Whoever reaches a node's ports sees enough to test guesses of the secret
// offline, so deriving is slow. A key for one purpose tells nothing of another.
package keys

import (
	"crypto/hkdf"
	"crypto/pbkdf2"
	"crypto/sha256"
	"errors"
	"sync"
)

// Purpose names the use of a key.
type Purpose string

// The purposes. Changing one, or a constant below, locks out older nodes.
const (
	Fabric Purpose = "fabric"
	Gossip Purpose = "gossip"
)

const (
	salt   = "sheaf cluster secret 1" // fixed, because nodes share nothing else before they meet
	rounds = 200_000
	size   = 32
)

// Derive returns 32 bytes.
func Derive(secret []byte, purpose Purpose) ([]byte, error) {
	if len(secret) == 0 {
		return nil, errors.New("the cluster secret is empty")
	}
	stretched, err := stretch(string(secret))
	if err != nil {
		return nil, err
	}
	return hkdf.Expand(sha256.New, stretched, string(purpose), size)
}

// last spares a node the slow step for its second key: clients may be waiting for its start.
var last struct {
	sync.Mutex
	secret    string
	stretched []byte
}

func stretch(secret string) ([]byte, error) {
	last.Lock()
	defer last.Unlock()
	if secret != last.secret {
		stretched, err := pbkdf2.Key(sha256.New, secret, []byte(salt), rounds, size)
		if err != nil {
			return nil, err
		}
		last.secret, last.stretched = secret, stretched
	}
	return last.stretched, nil
}
