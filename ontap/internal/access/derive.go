// Package access holds what the doors from the network share: the keys by which a
// cluster proves its identity, the tokens by which a caller proves theirs, and the
// limit on guessing.
//
// Nothing here is stored. Keys derive from the cluster's AdminKey, so every node shows the
// same identity at every start, and of a token the cluster keeps only a hash.
package access

import (
	"crypto/hkdf"
	"crypto/sha256"
	"errors"

	"github.com/sheafnas/sheaf/vldb"
)

// ErrNoKey is why nothing derives from a cluster whose AdminKey is zero, which anybody could guess.
var ErrNoKey = errors.New("this cluster was founded without a key for HTTPS and SSH: " +
	"turn them off with `admin: {https: false, ssh: false}`, or found the cluster again")

// Derive returns the cluster's secret for one purpose. It tells nothing of those for other purposes.
func Derive(c vldb.Cluster, purpose string) ([32]byte, error) {
	if c.AdminKey == [32]byte{} {
		return [32]byte{}, ErrNoKey
	}
	key, err := hkdf.Key(sha256.New, c.AdminKey[:], c.ID[:], "sheaf "+purpose, 32)
	if err != nil {
		return [32]byte{}, err
	}
	return [32]byte(key), nil
}
