package vldb

import (
	"cmp"
	"crypto/subtle"
	"slices"

	"github.com/sheafnas/sheaf/cf"
)

// Bounds on credentials.
const (
	MaxCredentials = 256
	MaxVerifier    = 4 << 10 // bytes; an RSA key of 16,384 bits fits
)

// Rights is what an administrator may do.
type Rights string

// The rights.
const (
	Admin    Rights = "admin"
	Observer Rights = "read-only"
)

// CredentialKind says what a credential's Verifier is.
type CredentialKind string

// The kinds.
const (
	APIToken CredentialKind = "token" // the SHA-256 of the token
	SSHKey   CredentialKind = "key"   // a public key, in SSH's wire format
)

// Credential lets an administrator in from the network. It holds nothing secret.
type Credential struct {
	Kind     CredentialKind `json:"kind"`
	Name     string         `json:"name"`
	Rights   Rights         `json:"rights"`
	Verifier []byte         `json:"verifier"`
	Created  cf.Time        `json:"created"`
	Expires  cf.Time        `json:"expires"` // zero for never
}

// Expired reports whether the credential's time is over.
func (c *Credential) Expired(now cf.Time) bool { return c.Expires != 0 && now >= c.Expires }

// CredentialWith returns the credential that has a verifier, expired or not, or nil.
func (m *Map) CredentialWith(kind CredentialKind, verifier []byte) *Credential {
	for _, c := range m.Credentials {
		if c.Kind == kind && subtle.ConstantTimeCompare(c.Verifier, verifier) == 1 {
			return c
		}
	}
	return nil
}

func (m *Map) credentialIndex(kind CredentialKind, name string) (int, bool) {
	return slices.BinarySearchFunc(m.Credentials, name, func(c *Credential, name string) int {
		return cmp.Or(cmp.Compare(c.Kind, kind), cmp.Compare(c.Name, name))
	})
}

// AddCredential records a token or a key.
type AddCredential struct{ Credential }

func (c *AddCredential) apply(m *Map) error {
	i, taken := m.credentialIndex(c.Kind, c.Name)
	switch twin := m.CredentialWith(c.Kind, c.Verifier); {
	case c.Kind != APIToken && c.Kind != SSHKey, c.Rights != Admin && c.Rights != Observer:
		return Refuse(ErrInvalid, "there is no %.20q with the role %.20q", c.Kind, c.Rights)
	case len(c.Verifier) == 0 || len(c.Verifier) > MaxVerifier:
		return Refuse(ErrInvalid, "a %s has 1 to %d bytes, not %d", c.Kind, MaxVerifier, len(c.Verifier))
	case taken:
		return Refuse(ErrConflict, "there is a %s named %s: choose another name, or remove that one first", c.Kind, c.Name)
	case twin != nil:
		return Refuse(ErrConflict, "this %s is known as %s: remove that first to give it another name or role", c.Kind, twin.Name)
	case len(m.Credentials) >= MaxCredentials:
		return Refuse(ErrConflict, "a cluster has at most %d tokens and keys: remove one first", MaxCredentials)
	}
	m.Credentials = slices.Insert(slices.Clone(m.Credentials), i, &c.Credential)
	return CheckName(string(c.Kind), c.Name)
}

// RemoveCredential forgets a token or a key.
type RemoveCredential struct {
	Kind CredentialKind `json:"kind"`
	Name string         `json:"name"`
}

func (c *RemoveCredential) apply(m *Map) error {
	i, found := m.credentialIndex(c.Kind, c.Name)
	if !found {
		return Refuse(ErrNotFound, "there is no %s %.80q: `sheaf %[1]s list` shows them all", c.Kind, c.Name)
	}
	m.Credentials = slices.Delete(slices.Clone(m.Credentials), i, i+1)
	return nil
}
