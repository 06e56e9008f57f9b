package config

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/sheafnas/sheaf/ontap/internal/plain"
	"github.com/sheafnas/sheaf/ontap/internal/value"
	"github.com/sheafnas/sheaf/vldb"
)

// Bounds of the key snmp.
const (
	maxSNMPUsers    = 16
	maxTrapTargets  = 8
	maxSNMPUserName = 32  // RFC 3414, 2.4
	maxSNMPText     = 255 // a DisplayString
)

const standardTrapPort = 162

// SNMP is the settings of the SNMP agent. It has a community, or users, or both.
type SNMP struct {
	Community SNMPSecret    `json:"community,omitzero"`
	Users     []SNMPUser    `json:"users,omitempty"`
	Clients   value.Clients `json:"clients,omitempty"` // empty for all
	Location  string        `json:"location,omitempty"`
	Contact   string        `json:"contact,omitempty"`
	Traps     []TrapTarget  `json:"traps,omitempty"`
}

// SNMPUser is a user of SNMPv3, who always authenticates and encrypts.
type SNMPUser struct {
	Name           string     `json:"name"`
	Auth           SNMPAuth   `json:"auth"`
	AuthPassphrase SNMPSecret `json:"auth_passphrase"`
	Priv           SNMPPriv   `json:"priv"`
	PrivPassphrase SNMPSecret `json:"priv_passphrase"`
}

// TrapTarget is a receiver of traps: in SNMPv3 if it has a User, and else in SNMPv2c.
type TrapTarget struct {
	To        string     `json:"to"`                 // host:port
	Community SNMPSecret `json:"community,omitzero"` // zero for the agent's own
	User      string     `json:"user,omitempty"`
}

// SNMPAuth and SNMPPriv name the algorithms of SNMPv3 as net-snmp does.
type (
	SNMPAuth string
	SNMPPriv string
)

// The algorithms. AES-192 and AES-256 have no standard way to lengthen a short
// key: the names that end in C are for Cisco's way.
const (
	SHA    SNMPAuth = "SHA"
	SHA224 SNMPAuth = "SHA-224"
	SHA256 SNMPAuth = "SHA-256"
	SHA384 SNMPAuth = "SHA-384"
	SHA512 SNMPAuth = "SHA-512"

	AES     SNMPPriv = "AES"
	AES192  SNMPPriv = "AES-192"
	AES256  SNMPPriv = "AES-256"
	AES192C SNMPPriv = "AES-192-C"
	AES256C SNMPPriv = "AES-256-C"
)

func (r *reader) snmp(n *yaml.Node) *SNMP {
	s, before := new(SNMP), len(r.problems)
	var traps []*yaml.Node
	known := map[string]setting{
		"location": r.displayString(&s.Location),
		"contact":  r.displayString(&s.Contact),
		"clients":  r.scalars(vldb.MaxExportClients, func(text string) error { return s.Clients.UnmarshalText([]byte(text)) }),
		"traps":    func(key string, n *yaml.Node) { traps = r.items(key, n, maxTrapTargets) },
		"users": func(key string, n *yaml.Node) {
			for _, item := range r.items(key, n, maxSNMPUsers) {
				s.Users = append(s.Users, r.snmpUser(item, s))
			}
		},
	}
	r.snmpSecret(known, communityKind, &s.Community)
	if !isEmpty(n) {
		r.settings(n, "snmp", known)
	}
	if len(r.problems) == before && s.Community.IsZero() && len(s.Users) == 0 {
		r.fail(n, "snmp would answer nobody: give it a community, as in `snmp: {community: WORD}`, or users")
	}
	if len(r.problems) == before { // or a user with a mistake would be reported as missing too
		for _, item := range traps {
			s.Traps = append(s.Traps, r.trapTarget(resolve(item), s))
		}
	}
	return s
}

func (r *reader) displayString(field *string) setting {
	return r.scalar(func(text string) error {
		if *field = text; len(text) > maxSNMPText || plain.Line(text) != text {
			return fmt.Errorf("write one line of at most %d bytes, without control characters", maxSNMPText)
		}
		return nil
	})
}

func (r *reader) snmpUser(n *yaml.Node, s *SNMP) SNMPUser {
	u, before := SNMPUser{Auth: SHA256, Priv: AES}, len(r.problems)
	known := map[string]setting{
		"name": r.scalar(func(text string) error {
			if text == "" || len(text) > maxSNMPUserName || strings.ContainsFunc(text, func(c rune) bool { return c <= ' ' || c > '~' }) {
				return fmt.Errorf("%.60q is not a user's name: write 1 to %d ASCII characters without spaces", text, maxSNMPUserName)
			}
			if u.Name = text; slices.Contains(s.userNames(), text) {
				return fmt.Errorf("the user %q is listed twice: rename or remove one", text)
			}
			return nil
		}),
		"auth": r.scalar(func(text string) error { return chooseAlgorithm(&u.Auth, text, SHA, SHA224, SHA256, SHA384, SHA512) }),
		"priv": r.scalar(func(text string) error { return chooseAlgorithm(&u.Priv, text, AES, AES192, AES256, AES192C, AES256C) }),
	}
	r.snmpSecret(known, authKind, &u.AuthPassphrase)
	r.snmpSecret(known, privKind, &u.PrivPassphrase)
	switch r.settings(n, "an SNMP user", known); {
	case len(r.problems) > before:
	case u.Name == "":
		r.fail(n, "this user has no name: add one, or remove the dash if it belongs to the user above")
	case u.AuthPassphrase.IsZero():
		r.fail(n, "user %s has no auth_passphrase: give one, or an auth_passphrase_file", u.Name)
	case u.PrivPassphrase.IsZero():
		r.fail(n, "user %s has no priv_passphrase, and only authPriv is served: give one, or a priv_passphrase_file", u.Name)
	}
	return u
}

func (s *SNMP) userNames() (names []string) {
	for _, u := range s.Users {
		names = append(names, u.Name)
	}
	return names
}

// chooseAlgorithm never repeats the text, which may be a passphrase under the wrong key.
func chooseAlgorithm[T ~string](field *T, text string, offered ...T) error {
	bare := func(name string) string { return strings.NewReplacer("-", "", "_", "").Replace(strings.ToUpper(name)) }
	wanted := bare(text)
	wanted = cmp.Or(map[string]string{"SHA1": "SHA", "AES128": "AES"}[wanted], wanted)
	var names []string
	for _, name := range offered {
		if names = append(names, string(name)); bare(string(name)) == wanted {
			*field = name
			return nil
		}
	}
	if slices.Contains([]string{"MD5", "DES", "3DES", "NONE"}, wanted) {
		return fmt.Errorf("%s is too weak, and is not offered: choose one of %s", wanted, strings.Join(names, ", "))
	}
	return fmt.Errorf("this key takes the name of an algorithm: choose one of %s", strings.Join(names, ", "))
}

func (r *reader) trapTarget(n *yaml.Node, s *SNMP) (t TrapTarget) {
	before := len(r.problems)
	known := map[string]setting{
		"to": r.scalar(func(text string) (err error) {
			t.To, err = parseTrapAddress(text)
			return err
		}),
		"user": r.scalar(func(text string) error {
			if t.User = text; slices.Contains(s.userNames(), text) {
				return nil
			}
			if meant := plain.Closest(text, s.userNames()); meant != "" {
				return fmt.Errorf("there is no user %.40q (did you mean %q?)", text, meant)
			}
			return fmt.Errorf("there is no user %.40q: add it under users", text)
		}),
	}
	if r.snmpSecret(known, communityKind, &t.Community); n.Kind == yaml.ScalarNode {
		known["to"]("traps", n)
	} else {
		r.settings(n, "a receiver of traps", known)
	}
	switch {
	case len(r.problems) > before:
	case t.To == "":
		r.fail(n, "this receiver has no address: add `to: HOST`, or remove the dash if it belongs to the one above")
	case t.User != "" && !t.Community.IsZero():
		r.fail(n, "traps go to %s with a community (SNMPv2c) or as a user (SNMPv3): remove one", t.To)
	case t.User == "" && t.Community.IsZero() && s.Community.IsZero():
		r.fail(n, "traps to %s need a user or a community (did you mean {to: %[1]q, user: %s}?)", t.To, s.Users[0].Name)
	}
	return t
}

// parseTrapAddress reads a host with or without a port, and returns it with one.
func parseTrapAddress(text string) (string, error) {
	host, port, err := net.SplitHostPort(text)
	if err != nil {
		host, port = strings.Trim(text, "[]"), strconv.Itoa(standardTrapPort)
	}
	addr, err := netip.ParseAddr(host)
	switch isName := domainName.MatchString(host) && strings.Trim(host, "0123456789.") != ""; {
	case err != nil && !isName || addr.IsUnspecified() || plain.Line(host) != host:
		return "", fmt.Errorf("%.60q is not a receiver: write an address or a host name, such as 192.168.1.9 or nms.example.com:162", text)
	case !isTrapPort(port):
		return "", errors.New("the port after the colon goes from 1 to 65535: correct it, or leave it out for 162")
	}
	return net.JoinHostPort(host, port), nil
}

func isTrapPort(text string) bool {
	port, err := strconv.ParseUint(text, 10, 16)
	return err == nil && port != 0
}

// YAML writes the key snmp, or nothing for nil. Secrets are never written. If that
// leaves gaps, the whole is a comment, so that it cannot be served by mistake.
func (s *SNMP) YAML() string {
	if s == nil {
		return ""
	}
	lines := []string{"snmp:"}
	add := func(format string, args ...any) { lines = append(lines, fmt.Sprintf(format, args...)) }
	if !s.Community.IsZero() {
		add("  %s", s.Community.yaml(communityKind))
	}
	if len(s.Clients) > 0 {
		add("  clients: %s", flowList(s.Clients.Strings()))
	}
	if s.Location != "" {
		add("  location: %q", s.Location)
	}
	if s.Contact != "" {
		add("  contact: %q", s.Contact)
	}
	if len(s.Users) > 0 {
		add("  users:")
	}
	for _, u := range s.Users {
		add("    - {name: %q, auth: %s, %s, priv: %s, %s}", u.Name, u.Auth, u.AuthPassphrase.yaml(authKind), u.Priv, u.PrivPassphrase.yaml(privKind))
	}
	if len(s.Traps) > 0 {
		add("  traps:")
	}
	for _, t := range s.Traps {
		switch {
		case t.User != "":
			add("    - {to: %q, user: %q}", t.To, t.User)
		case !t.Community.IsZero():
			add("    - {to: %q, %s}", t.To, t.Community.yaml(communityKind))
		default:
			add("    - {to: %q}", t.To)
		}
	}
	for _, secret := range s.secrets() {
		if secret.File == "" {
			return "# Note: secrets are never printed. To serve SNMP from this text, fill them in and remove the # signs.\n# " + strings.Join(lines, "\n# ") + "\n"
		}
	}
	return strings.Join(lines, "\n") + "\n"
}
