package vldb

import (
	"regexp"
	"strings"
)

// HostPattern names clients in an export rule: a host, or with "*." in front every host below a domain.
// It is in lower case, with no dot at the end.
type HostPattern string

const maxHostName = 253

// The last label starts with a letter, so that no mistyped address passes for a name.
var hostPattern = regexp.MustCompile(`^(\*\.)?([a-z0-9_][a-z0-9_-]{0,62}\.)*[a-z][a-z0-9_-]{0,62}$`)

// Check refuses what is no HostPattern.
func (p HostPattern) Check() error {
	if len(p) > maxHostName || !hostPattern.MatchString(string(p)) {
		return Refuse(ErrInvalid, "%.60q is not a host name such as build.example.com, nor a domain such as *.example.com", string(p))
	}
	return nil
}

// IsDomain reports whether the pattern has a wildcard.
func (p HostPattern) IsDomain() bool { return strings.HasPrefix(string(p), "*.") }

// Covers reports whether a name, or every name of another pattern, fits this one.
func (p HostPattern) Covers(name string) bool {
	return name == string(p) || p.IsDomain() && strings.HasSuffix(name, string(p[1:]))
}
