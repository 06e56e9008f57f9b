package config

import (
	"strings"
	"testing"
	"time"
)

func TestNFS4Settings(t *testing.T) {
	for text, want := range map[string]NFS4{
		"cluster: lab":                            {Lease: DefaultLease},
		"nfs4: {domain: x}":                       {DefaultLease, "x", PNFSFloating, false},
		"nfs4: {domain: x, owner_names: always}":  {DefaultLease, "x", PNFSFloating, true},
		"nfs4: {pnfs: off}":                       {DefaultLease, "", PNFSOff, false},
		"nfs4: {pnfs: any}":                       {DefaultLease, "", PNFSAny, false},
		"nfs4: {lease: 5s}":                       {Lease: 5 * time.Second},
		"nfs4: {lease: 1h}":                       {Lease: time.Hour},
		"nfs4: {lease: 1m30s, domain: a-1.b.org}": {90 * time.Second, "a-1.b.org", PNFSFloating, false},
	} {
		c, err := Parse("a.yaml", []byte(text))
		if err != nil || c.NFS4 != want {
			t.Fatalf("%s: got %+v, %v", text, c, err)
		}
		if again, err := Parse("a.yaml", []byte(new(c.Summary()).YAML())); err != nil || again.NFS4 != want {
			t.Errorf("%s: its summary gives %+v, %v", text, again, err)
		}
	}
}

func TestNFS4Mistakes(t *testing.T) {
	const badLease, badDomain = "is not a whole number of seconds from 5s to 1h", "is not a domain name"
	for text, want := range map[string]string{
		"{lease: 4s}": badLease, "{lease: 3601s}": badLease, "{lease: 5500ms}": badLease, "{lease: -30s}": badLease,
		"{lease: 30}": badLease, "{lease: soon}": badLease, "{lease: [30s]}": "takes a single value",
		`{domain: "a@b"}`: badDomain, `{domain: "a b"}`: badDomain, `{domain: "a\nb"}`: badDomain, "{domain: .org}": badDomain,
		"{owner_names: always}": "only in a domain", "{owner_names: yes}": "is not kerberos or always",
		"{pnfs: true}": "is not floating, any or off",
		"{domain: " + strings.Repeat("a", 254) + "}": badDomain,
		"{leese: 30s}": `did you mean "lease"?`, "on": "is written as key: value",
	} {
		if _, err := Parse("a.yaml", []byte("nfs4: "+text)); err == nil || !strings.HasPrefix(err.Error(), "a.yaml:1: ") || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %s", text, err, want)
		}
	}
}
