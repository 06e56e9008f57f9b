package snmp

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hmac"
	"crypto/rand"
	"encoding/binary"
	"fmt"
	"hash"
	"sync/atomic"
	"time"

	"github.com/gosnmp/gosnmp"

	"github.com/sheafnas/sheaf/ontap/internal/config"
)

// This file is the cryptography of the User-based Security Model: RFC 3414, 3826 (AES) and 7860 (SHA-2).

const (
	saltSize   = 8
	timeWindow = 150 // seconds (RFC 3414, 2.2.3)
)

// NewEngineID returns a random snmpEngineID: an enterprise number, "octets follow", and those (RFC 3411, 5).
func NewEngineID() []byte {
	random := make([]byte, 12)
	_, _ = rand.Read(random) // it never fails
	return append(append(binary.BigEndian.AppendUint32(nil, 1<<31|enterprise), 5), random...)
}

var authProtocols = map[config.SNMPAuth]struct {
	protocol gosnmp.SnmpV3AuthProtocol
	macSize  int
}{
	config.SHA: {gosnmp.SHA, 12}, config.SHA224: {gosnmp.SHA224, 16}, config.SHA256: {gosnmp.SHA256, 24},
	config.SHA384: {gosnmp.SHA384, 32}, config.SHA512: {gosnmp.SHA512, 48},
}

var privProtocols = map[config.SNMPPriv]gosnmp.SnmpV3PrivProtocol{
	config.AES: gosnmp.AES, config.AES192: gosnmp.AES192, config.AES256: gosnmp.AES256, config.AES192C: gosnmp.AES192C, config.AES256C: gosnmp.AES256C,
}

// user has keys that are localized to one engine.
type user struct {
	name    string
	hash    func() hash.Hash
	authKey []byte
	macSize int
	cipher  cipher.Block
}

func newUser(u *config.SNMPUser, engineID []byte) (*user, error) {
	auth := authProtocols[u.Auth]
	keys := gosnmp.UsmSecurityParameters{
		AuthoritativeEngineID:  string(engineID),
		AuthenticationProtocol: auth.protocol, AuthenticationPassphrase: u.AuthPassphrase.Reveal(),
		PrivacyProtocol: privProtocols[u.Priv], PrivacyPassphrase: u.PrivPassphrase.Reveal(),
	}
	if err := keys.InitSecurityKeys(); err != nil {
		return nil, fmt.Errorf("making the keys of SNMP user %s: %w", u.Name, err)
	}
	block, err := aes.NewCipher(keys.PrivacyKey)
	return &user{name: u.Name, hash: auth.protocol.HashType().New, authKey: keys.SecretKey, macSize: auth.macSize, cipher: block}, err
}

// mac takes a message that has zeros where its MAC belongs.
func (u *user) mac(message []byte) []byte {
	h := hmac.New(u.hash, u.authKey)
	h.Write(message)
	return h.Sum(nil)[:u.macSize]
}

// crypt runs text through a stream, under the initialization vector of RFC 3826, 3.1.2.1.
func (u *user) crypt(stream func(cipher.Block, []byte) cipher.Stream, s *security, text []byte) []byte {
	iv := binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(nil, uint32(s.boots)), uint32(s.time))
	out := make([]byte, len(text))
	stream(u.cipher, append(iv, s.salt...)).XORKeyStream(out, text)
	return out
}

func (u *user) encrypt(s *security, text []byte) []byte {
	return u.crypt(cipher.NewCFBEncrypter, s, text) //nolint:staticcheck // RFC 3826 fixes the mode, and the MAC covers the result
}

func (u *user) decrypt(s *security, text []byte) []byte {
	return u.crypt(cipher.NewCFBDecrypter, s, text) //nolint:staticcheck // likewise
}

// engine is the authoritative end of every exchange, be it a request or a trap.
type engine struct {
	id     []byte
	boots  int32
	uptime func() time.Duration
	users  map[string]*user
	// salts never repeat within a boot, and the boot is in the initialization vector too.
	salts atomic.Uint64
}

func newEngine(c *Config) (*engine, error) {
	started := c.Now()
	e := &engine{id: c.EngineID, boots: c.Boots, uptime: func() time.Duration { return c.Now().Sub(started) }, users: map[string]*user{}}
	var first [saltSize]byte
	_, _ = rand.Read(first[:]) // it never fails
	e.salts.Store(binary.BigEndian.Uint64(first[:]))
	for _, given := range c.Settings.Users {
		u, err := newUser(&given, e.id)
		if err != nil {
			return nil, err
		}
		e.users[u.name] = u
	}
	return e, nil
}

func (e *engine) time() int32 { return int32(e.uptime() / time.Second) }

// timely reports whether a message is too recent to be a replay.
func (e *engine) timely(s *security) bool {
	ahead := int64(s.time) - int64(e.time())
	return s.boots == e.boots && max(ahead, -ahead) <= timeWindow
}
