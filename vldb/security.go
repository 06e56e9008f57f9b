package vldb

import (
	"fmt"
	"slices"
)

// Security is how a call proves who makes it: a flavor, as in the mount option sec=.
type Security uint8

// The flavors. Sys also stands for AUTH_NONE, whose callers are anonymous.
const (
	Sys Security = iota
	Krb5
	Krb5i
	Krb5p
)

var securityNames = []string{Sys: "sys", Krb5: "krb5", Krb5i: "krb5i", Krb5p: "krb5p"}

// AllSecurity returns the flavors of a rule that lists none. Sys leads, so a client that is given the choice needs no ticket.
func AllSecurity() []Security { return []Security{Sys, Krb5p, Krb5i, Krb5} }

func (s Security) String() string {
	if int(s) < len(securityNames) {
		return securityNames[s]
	}
	return fmt.Sprintf("flavor %d", uint8(s))
}

// MarshalText writes the name.
func (s Security) MarshalText() ([]byte, error) { return []byte(s.String()), nil }

// UnmarshalText reads the name.
func (s *Security) UnmarshalText(text []byte) error {
	i := slices.Index(securityNames, string(text))
	if i < 0 {
		return fmt.Errorf("%.40q is not a security flavor: write sys, krb5, krb5i or krb5p", text)
	}
	*s = Security(i)
	return nil
}

// TLSDemand is what an export rule asks of a client's connection.
type TLSDemand uint8

// The demands. Each includes those before it.
const (
	TLSOff      TLSDemand = iota // TLS may be used, and need not be
	TLSRequired                  // the connection is encrypted
	TLSMutual                    // and the client has shown a certificate that the server trusts
)

var tlsDemandNames = []string{TLSOff: "off", TLSRequired: "required", TLSMutual: "mutual"}

func (d TLSDemand) String() string {
	if int(d) < len(tlsDemandNames) {
		return tlsDemandNames[d]
	}
	return fmt.Sprintf("demand %d", uint8(d))
}

// MarshalText writes the name.
func (d TLSDemand) MarshalText() ([]byte, error) { return []byte(d.String()), nil }

// UnmarshalText reads the name.
func (d *TLSDemand) UnmarshalText(text []byte) error {
	i := slices.Index(tlsDemandNames, string(text))
	if i < 0 {
		return fmt.Errorf("%.40q is not what an export can ask of TLS: write off, required or mutual", text)
	}
	*d = TLSDemand(i)
	return nil
}
