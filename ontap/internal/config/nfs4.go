package config

import (
	"fmt"
	"regexp"
	"slices"
	"time"

	"go.yaml.in/yaml/v3"
)

// The lease of an NFSv4 client. The shortest outlasts a failover.
const (
	DefaultLease = 30 * time.Second
	minLease     = 5 * time.Second
	maxLease     = time.Hour
)

// NFS4 is the settings of NFSv4.
type NFS4 struct {
	Lease  time.Duration
	Domain string // empty if owners are numbers
	PNFS   PNFS
	// AlwaysNames sends owners as names also to callers without Kerberos.
	AlwaysNames bool
}

// PNFS says which addresses a layout may name.
type PNFS uint8

// The choices.
const (
	PNFSFloating PNFS = iota
	PNFSAny           // the nodes' own where there are no floating ones
	PNFSOff
)

var pnfsNames = []string{PNFSFloating: "floating", PNFSAny: "any", PNFSOff: "off"}

func (p PNFS) String() string { return pnfsNames[p] }

var domainName = regexp.MustCompile(`^[A-Za-z0-9]([A-Za-z0-9.-]{0,251}[A-Za-z0-9])?$`)

func (r *reader) nfs4(n *yaml.Node, s *NFS4) {
	r.settings(n, "nfs4", map[string]setting{
		"lease": r.scalar(func(text string) (err error) {
			if s.Lease, err = time.ParseDuration(text); err != nil || s.Lease < minLease || s.Lease > maxLease || s.Lease%time.Second != 0 {
				return fmt.Errorf("%.60q is not a whole number of seconds from 5s to 1h, such as 30s", text)
			}
			return nil
		}),
		"pnfs": r.scalar(func(text string) error {
			i := slices.Index(pnfsNames, text)
			if i < 0 {
				return fmt.Errorf("%.60q is not floating, any or off", text)
			}
			s.PNFS = PNFS(i)
			return nil
		}),
		"domain": r.scalar(func(text string) error {
			if s.Domain = text; !domainName.MatchString(text) {
				return fmt.Errorf("%.60q is not a domain name, such as example.com", text)
			}
			return nil
		}),
		"owner_names": r.scalar(func(text string) error {
			if s.AlwaysNames = text == "always"; !s.AlwaysNames && text != "kerberos" {
				return fmt.Errorf("%.60q is not kerberos or always", text)
			}
			return nil
		}),
	})
	if s.AlwaysNames && s.Domain == "" {
		r.fail(n, "owners have names only in a domain: add one, such as domain: example.com")
	}
}
