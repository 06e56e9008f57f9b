package access

import (
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/sheafnas/sheaf/vldb"
)

// Of an administrator's certificate.
const (
	rereadEvery   = 5 * time.Second     // how long it is shown before its files are read again
	RenewalNotice = 14 * 24 * time.Hour // how long before its end another is asked for
)

// Identity is the certificate that a node shows over HTTPS, or to NFS clients.
type Identity struct {
	DB      vldb.Source
	Subject Subject // without the floating addresses
	// File and KeyFile are empty unless the administrator has a certificate of their own.
	File, KeyFile string
	Section       string // of the configuration, which names them
	Now           func() time.Time
	Log           *slog.Logger

	mu        sync.Mutex
	issued    *tls.Certificate
	issuedFor string
	loaded    *tls.Certificate
	readAt    time.Time
	fault     string // why the files are not what is shown
	complaint string // the last that was logged
}

// Certificate returns the certificate to show to a client now.
func (i *Identity) Certificate() (*tls.Certificate, error) {
	if i.File != "" {
		return i.read()
	}
	return i.issue()
}

// Expires returns the end of the administrator's certificate. It is zero without one, and for a nil Identity.
func (i *Identity) Expires() time.Time {
	if i == nil || i.File == "" {
		return time.Time{}
	}
	shown, err := i.read()
	if err != nil {
		return time.Time{}
	}
	return shown.Leaf.NotAfter
}

// Fault says why the files could not be used when they were last read, or is empty.
func (i *Identity) Fault() string {
	i.mu.Lock()
	defer i.mu.Unlock()
	return i.fault
}

func (i *Identity) issue() (*tls.Certificate, error) {
	i.mu.Lock()
	defer i.mu.Unlock()
	m, now, subject := i.DB.Map(), i.Now(), i.Subject
	if !m.Cluster.Founded() {
		return nil, errors.New("this node has yet to get the volume database from the others: wait for it to serve")
	}
	subject.Addresses = slices.Clone(subject.Addresses)
	for _, floating := range m.Addresses {
		subject.Addresses = append(subject.Addresses, floating.Prefix.Addr())
	}
	wanted := fmt.Sprint(subject, termAt(now))
	if wanted == i.issuedFor {
		return i.issued, nil
	}
	authority, err := NewAuthority(m.Cluster)
	if err != nil {
		return nil, err
	}
	issued, err := authority.Issue(subject, now)
	if err == nil {
		i.issued, i.issuedFor = issued, wanted
	}
	return issued, err
}

// read keeps the last good pair while the files are bad, as they are half-way through a renewal.
func (i *Identity) read() (*tls.Certificate, error) {
	i.mu.Lock()
	defer i.mu.Unlock()
	now := i.Now()
	if i.loaded != nil && now.Sub(i.readAt).Abs() < rereadEvery {
		return i.loaded, nil
	}
	i.readAt = now
	pair, err := tls.LoadX509KeyPair(i.File, i.KeyFile)
	if i.fault = ""; err != nil {
		i.fault = err.Error()
	}
	switch {
	case err == nil && now.Add(RenewalNotice).Before(pair.Leaf.NotAfter):
		i.loaded, i.complaint = &pair, ""
	case err == nil:
		i.loaded = &pair
		i.complain("the certificate expires soon or has expired, and then clients refuse it: renew it", "expires", pair.Leaf.NotAfter)
	case i.loaded == nil:
		return nil, fmt.Errorf("cannot use the certificate %q with the key %q: %w: "+
			"name a matching pair of PEM files under %s, or leave both out to use the cluster's own certificate", i.File, i.KeyFile, err, i.Section)
	default:
		i.complain("the certificate's files cannot be used, so the last good pair is still shown: mend them before a restart", "error", err)
	}
	return i.loaded, nil
}

// complain logs a warning, unless it was the last.
func (i *Identity) complain(message, key string, detail any) {
	if complaint := fmt.Sprint(message, detail); complaint != i.complaint {
		i.complaint = complaint
		i.Log.Warn(message, "certificate", i.File, "key", i.KeyFile, key, detail)
	}
}

var hostName = regexp.MustCompile(`^([a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?\.)*[a-z]([a-z0-9-]{0,61}[a-z0-9])?$`)

// SubjectOf describes a node. It leaves out the names that DNS would not take, as clients refuse a certificate with one.
func SubjectOf(node, machine string, addresses []netip.Addr) Subject {
	s, names := Subject{Node: node, Addresses: addresses}, []string{node, machine}
	if slices.ContainsFunc(addresses, netip.Addr.IsLoopback) {
		names = append(names, "localhost")
	}
	for _, name := range names {
		if name = strings.ToLower(name); hostName.MatchString(name) && !slices.Contains(s.Hosts, name) {
			s.Hosts = append(s.Hosts, name)
		}
	}
	return s
}
