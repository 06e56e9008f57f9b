package api

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/url"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/sheafnas/sheaf/ontap/internal/access"
	"github.com/sheafnas/sheaf/ontap/internal/config"
)

// connectTimeout bounds a connection's start, with its handshake.
const connectTimeout = 10 * time.Second

// Remote is a node that is reached over HTTPS. Nothing is sent to it before it has proved who it is.
type Remote struct {
	Host, Port string
	Token      access.Token
	// Roots is nil to trust the authority that Token pins, and no other.
	Roots *x509.CertPool
}

var bareHost = regexp.MustCompile(`^([a-zA-Z0-9.-]{1,80}|\[[0-9a-fA-F:]{2,45}\])(:\d{1,5})?$`)

// ClientFor returns the client of a server's URL. A Remote has a Token only if the URL is a link with one.
// The errors do not repeat a URL, which may hold a token.
func ClientFor(server string) (Client, error) {
	u, err := url.Parse(server)
	switch {
	case err == nil && u.Scheme == "unix" && u.Opaque+u.Host+u.Path != "":
		return Client{Socket: u.Opaque + u.Host + u.Path}, nil
	case bareHost.MatchString(server):
		return Client{}, fmt.Errorf("the server is not given as a URL (did you mean https://%s?)", server)
	case err == nil && u.Scheme == "http":
		return Client{}, errors.New("a token is never sent over plain HTTP: write https:// in the server's URL")
	case err != nil || u.Scheme != "https" || u.Hostname() == "":
		return Client{}, errors.New("that is not a server's URL: write https://HOST:9423 or unix:///DIR/admin.sock, or use --data DIR")
	case u.User != nil || u.RawQuery != "" || strings.Trim(u.Path, "/") != "":
		return Client{}, errors.New("a server's URL has no user, path or query: write https://HOST:9423, and put the token in SHEAF_TOKEN")
	}
	remote := &Remote{Host: u.Hostname(), Port: cmp.Or(u.Port(), strconv.Itoa(config.StandardHTTPSPort))}
	if port, err := strconv.ParseUint(remote.Port, 10, 16); err != nil || port == 0 {
		return Client{}, fmt.Errorf("%.20s is not a port: write a number up to 65535, or leave it out for %d", remote.Port, config.StandardHTTPSPort)
	}
	if text, linked := strings.CutPrefix(u.Fragment, "token="); linked {
		if remote.Token, err = access.ParseToken(text); err != nil {
			return Client{}, fmt.Errorf("the end of the server's URL: %w", err)
		}
	}
	return Client{Remote: remote}, nil
}

func (r *Remote) address() string { return net.JoinHostPort(r.Host, r.Port) }

// unreached is why a request was never sent.
type unreached struct{ error }

func (r *Remote) dial(ctx context.Context) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, connectTimeout)
	defer cancel()
	trust := &tls.Config{MinVersion: tls.VersionTLS12, ServerName: r.Host, RootCAs: r.Roots, NextProtos: []string{"http/1.1"}}
	if r.Roots == nil {
		trust = r.Token.Trust(r.Host, time.Now)
	}
	conn, err := (&tls.Dialer{Config: trust}).DialContext(ctx, "tcp", r.address())
	if err != nil {
		return nil, unreached{r.explain(err)}
	}
	return conn, nil
}

func (r *Remote) explain(err error) error {
	remedy := "see that the node runs, that its address is not a loopback one, and that no firewall is in between; " +
		"`sheaf token create` on the node prints its URL"
	invalid, _ := errors.AsType[x509.CertificateInvalidError](err)
	switch {
	case errors.Is(err, access.ErrStranger):
		remedy = "check the URL, or use a token of that cluster; if a proxy stands in between, name its authority with --ca-file"
	case errors.As(err, new(x509.HostnameError)):
		remedy = "use one of those names in the URL, or leave --ca-file out to go by the token"
	case invalid.Reason == x509.Expired:
		remedy = "compare the clocks of the two machines, and see `sheaf certificate show` on the node"
	case errors.As(err, new(*tls.CertificateVerificationError)):
		remedy = "give --ca-file what `sheaf certificate show --pem` prints on the node, or leave it out to go by the token"
	case errors.As(err, new(tls.RecordHeaderError)):
		remedy = fmt.Sprintf("that port does not speak HTTPS; the standard one is %d", config.StandardHTTPSPort)
	case errors.As(err, new(*net.DNSError)):
		remedy = "check the host's name, or write its address"
	case errors.Is(err, context.DeadlineExceeded):
		err = fmt.Errorf("no answer within %s", connectTimeout)
	}
	return fmt.Errorf("cannot reach https://%s, so nothing was sent: %w: %s", r.address(), err, remedy)
}
