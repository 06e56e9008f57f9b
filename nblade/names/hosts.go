package names

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"

	"github.com/sheafnas/sheaf/vldb"
)

// An answer with more than these is a failure. To cut it short could hide the name that an earlier rule is about.
const (
	maxHostAddresses = 256
	maxHostNames     = 32
)

// Resolver is the part of *net.Resolver that finds hosts.
type Resolver interface {
	LookupNetIP(ctx context.Context, network, host string) ([]netip.Addr, error)
	LookupAddr(ctx context.Context, addr string) ([]string, error)
}

// systemResolver is strict, or a failure for one address family would pass for its having no address.
func systemResolver() *net.Resolver { return &net.Resolver{PreferGo: true, StrictErrors: true} }

func (d *Directory) cacheHosts(s *service, resolver Resolver) {
	d.addresses = newCache(s, func(ctx context.Context, host string) ([]netip.Addr, error) {
		if strings.Contains(host, ".") {
			host += "." // or the search list could give the name to another host
		}
		addresses, err := resolver.LookupNetIP(ctx, "ip", host)
		return tidied(addresses, err, maxHostAddresses, plainAddress)
	})
	d.hostNames = newCache(s, func(ctx context.Context, addr netip.Addr) ([]string, error) {
		names, err := resolver.LookupAddr(ctx, addr.String())
		return tidied(names, err, maxHostNames, plainName)
	})
}

func tidied[T any](found []T, err error, limit int, plain func(T) T) ([]T, error) {
	dns, _ := errors.AsType[*net.DNSError](err)
	switch {
	case dns != nil && dns.IsNotFound, err == nil && len(found) == 0:
		return nil, ErrUnknown
	case err != nil:
		return nil, err
	case len(found) > limit:
		return nil, fmt.Errorf("the answer has %d entries, and the limit is %d", len(found), limit)
	}
	tidy := make([]T, len(found))
	for i := range found {
		tidy[i] = plain(found[i])
	}
	return tidy, nil
}

func plainAddress(addr netip.Addr) netip.Addr { return addr.Unmap().WithZone("") }

func plainName(name string) string { return strings.ToLower(strings.TrimSuffix(name, ".")) }

// nameUnder returns a name of the client that fits the pattern, or "" if it surely has none. Whoever has an
// address can give it any name in reverse, so a name counts only if its own lookup leads back to the client.
func (d *Directory) nameUnder(pattern vldb.HostPattern, client netip.Addr, noWait bool) (name string, doubt error) {
	candidates := []string{string(pattern)}
	if pattern.IsDomain() {
		var err error
		if candidates, err = d.hostNames.get(client, noWait); !isAnswer(err) {
			return "", fmt.Errorf("the name of %s: %w", client, err)
		}
	}
	for _, name := range candidates {
		if !pattern.Covers(name) {
			continue
		}
		addresses, err := d.addresses.get(name, noWait)
		if slices.Contains(addresses, client) {
			return name, nil
		}
		if !isAnswer(err) && doubt == nil {
			doubt = fmt.Errorf("the address of %s: %w", name, err)
		}
	}
	return "", doubt
}
