package sshd

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"time"

	"golang.org/x/crypto/ssh"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/ontap/internal/access"
	"github.com/sheafnas/sheaf/ontap/internal/admin"
	"github.com/sheafnas/sheaf/vldb"
)

// The fields of ssh.Permissions, in which the library tells which of the offered keys has signed.
const (
	keyField  = "key"
	nameField = "name"
)

const via = string(admin.BySSH)

var errUnknownKey = errors.New("an unknown key")

// attempt is the keys that one connection has offered. Together they count as one guess.
type attempt struct {
	*Server
	from    netip.Addr
	offered []byte
	wait    time.Duration // for which the source is turned away
	why     string
}

// login ignores the user's name: the key says who they are.
func (s *Server) login(raw net.Conn, from netip.Addr) (*ssh.ServerConn, <-chan ssh.NewChannel, <-chan *ssh.Request, error) {
	hostKey, err := access.HostKey(s.DB.Map().Cluster)
	if err != nil {
		return nil, nil, nil, err
	}
	a, sound := &attempt{Server: s, from: from}, ssh.SupportedAlgorithms() // the defaults have SHA-1 too
	config := &ssh.ServerConfig{
		Config:                  ssh.Config{KeyExchanges: sound.KeyExchanges, Ciphers: sound.Ciphers, MACs: sound.MACs},
		PublicKeyAuthAlgorithms: sound.PublicKeyAuths,
		PublicKeyCallback:       a.offer,
		MaxAuthTries:            maxAttempts,
		ServerVersion:           "SSH-2.0-Sheaf",
	}
	config.AddHostKey(hostKey)
	conn, channels, requests, err := ssh.NewServerConn(raw, config)
	if err == nil {
		s.Logins.Accept(via)
	} else if a.offered != nil { // ssh-keyscan and port checks guess nothing
		s.Logins.Refuse(via, from, a.offered, a.why)
	}
	return conn, channels, requests, err
}

func (a *attempt) offer(_ ssh.ConnMetadata, key ssh.PublicKey) (*ssh.Permissions, error) {
	if a.wait > 0 {
		return nil, errUnknownKey
	}
	if a.wait = a.Logins.Wait(via, a.from); a.wait > 0 {
		return nil, banner(fmt.Errorf("too many logins from your address have failed: try again in %s", (a.wait + time.Second).Truncate(time.Second)))
	}
	fingerprint := ssh.FingerprintSHA256(key)
	a.offered = append(a.offered, fingerprint...)
	c, err := a.credential(key.Marshal())
	switch {
	case errors.Is(err, errUnknownKey):
		if a.why == "" {
			a.why = "the key " + fingerprint + " is unknown: `sheaf key add` lets it in"
		}
		return nil, err
	case err != nil:
		a.why = "the key " + c.Name + " has expired"
		return nil, banner(err)
	}
	a.why = "the key " + c.Name + " was offered, but did not sign"
	return &ssh.Permissions{Extensions: map[string]string{keyField: string(c.Verifier), nameField: c.Name}}, nil
}

func banner(err error) error {
	return &ssh.BannerError{Err: err, Message: "sheaf: " + err.Error() + "\n"}
}

func (s *Server) credential(key []byte) (*vldb.Credential, error) {
	c := s.DB.Map().CredentialWith(vldb.SSHKey, key)
	switch {
	case c == nil:
		return nil, errUnknownKey
	case c.Expired(cf.Time(s.Now().UnixNano())):
		return c, errors.New("your key has expired: ask an administrator to remove it and add it again")
	}
	return c, nil
}
