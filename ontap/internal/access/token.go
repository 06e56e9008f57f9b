package access

import (
	"crypto/rand"
	"crypto/sha256"
	"crypto/x509"
	"encoding/base32"
	"errors"
	"regexp"
	"strings"
)

// Token is "sheaf_SECRET_PIN". The secret is 160 random bits, so a plain hash is safe to store.
// The pin names the cluster's authority, so whoever has a token can tell the cluster from an impostor.
type Token string

// partSize is the bytes in each part of a Token.
const partSize = 20

var (
	tokenPattern  = regexp.MustCompile(`^sheaf_[a-z2-7]{32}_[a-z2-7]{32}$`)
	secretPattern = regexp.MustCompile(`sheaf_[a-z2-7]{32}`)
	tokenLetters  = base32.NewEncoding("abcdefghijklmnopqrstuvwxyz234567")
)

// ErrNotAToken does not repeat the text, which may be most of a token, or some other secret.
var ErrNotAToken = errors.New("that is not a token: copy all 71 characters, from sheaf_ on, as `sheaf token create` printed them")

// NewToken returns a token that nobody has had.
func NewToken(authority *x509.Certificate) Token {
	var secret [partSize]byte
	_, _ = rand.Read(secret[:]) // it never fails
	return Token("sheaf_" + tokenLetters.EncodeToString(secret[:]) + "_" + pinOf(authority))
}

// ParseToken checks the form of a token. It ignores space around it.
func ParseToken(text string) (Token, error) {
	if text = strings.TrimSpace(text); !tokenPattern.MatchString(text) {
		return "", ErrNotAToken
	}
	return Token(text), nil
}

// Resembles reports whether a text may hold a token's secret, and so is not to be repeated in a message.
func Resembles(text string) bool { return secretPattern.MatchString(text) }

// Verifier returns what the cluster keeps of the token.
func (t Token) Verifier() []byte {
	sum := sha256.Sum256([]byte(t))
	return sum[:]
}

// Pins reports whether a certificate has the key of the authority that the token was made under.
func (t Token) Pins(c *x509.Certificate) bool { return strings.HasSuffix(string(t), "_"+pinOf(c)) }

func pinOf(c *x509.Certificate) string {
	sum := sha256.Sum256(c.RawSubjectPublicKeyInfo)
	return tokenLetters.EncodeToString(sum[:partSize])
}
