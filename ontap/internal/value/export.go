package value

import (
	"fmt"
	"strings"

	"github.com/sheafnas/sheaf/vldb"
)

// Access is what an export rule allows.
type Access string

// The choices.
const (
	ReadWrite Access = "rw"
	ReadOnly  Access = "ro"
)

// UnmarshalText reads rw and ro, also spelled out.
func (a *Access) UnmarshalText(text []byte) error {
	switch strings.NewReplacer("-", "", "_", "", " ", "", "/", "").Replace(strings.ToLower(string(text))) {
	case "rw", "readwrite":
		*a = ReadWrite
	case "ro", "readonly":
		*a = ReadOnly
	default:
		return fmt.Errorf("%.40q is not a kind of access: write rw or ro", text)
	}
	return nil
}

// ExportOptions is the settings of an export rule. What is nil was not given.
type ExportOptions struct {
	Access     *Access `json:"access,omitempty" value:"rw|ro" help:"what the clients may do (new rules: rw)"`
	RootSquash *bool   `json:"root_squash,omitempty" help:"treat root as the anonymous user (new rules: on)"`
	AllSquash  *bool   `json:"all_squash,omitempty" help:"treat everyone as the anonymous user (new rules: off)"`
	AnonUID    *uint32 `json:"anon_uid,omitempty" value:"UID" help:"the anonymous user (new rules: 65534)"`
	AnonGID    *uint32 `json:"anon_gid,omitempty" value:"GID" help:"the anonymous group (new rules: 65534)"`

	Sec           *Flavors        `json:"sec,omitempty" value:"FLAVOR,..." complete:"sys|krb5|krb5i|krb5p|any" help:"the security flavors that are allowed, the preferred one first: sys, krb5, krb5i, krb5p (new rules: any)"`
	TLS           *vldb.TLSDemand `json:"tls,omitempty" value:"off|required|mutual" help:"whether clients need TLS, or TLS with a certificate (new rules: off)"`
	ReservedPorts *bool           `json:"reserved_ports,omitempty" help:"take calls only from ports below 1024 (new rules: off)"`
	ServerGroups  *bool           `json:"server_groups,omitempty" help:"look up users' groups on the server, so that more than 16 count (new rules: off)"`
	Label         *RuleLabel      `json:"label,omitempty" value:"LABEL" help:"the clients' mandatory label, such as s2:c1/i1 (new rules: none)"`
	Trusted       *bool           `json:"trusted,omitempty" help:"let the clients carry labels by labeled NFS (new rules: off)"`
}

// NewRule returns the rule that clients get when no option is given.
func NewRule(clients Clients) vldb.ExportRule {
	return vldb.ExportRule{Clients: clients, Squash: vldb.SquashRoot, AnonUID: vldb.Nobody, AnonGID: vldb.Nobody}
}

// Apply returns a rule with the given options changed.
func (o ExportOptions) Apply(r vldb.ExportRule) (vldb.ExportRule, error) {
	if o.Access != nil {
		r.ReadOnly = *o.Access == ReadOnly
	}
	set(&r.AnonUID, o.AnonUID)
	set(&r.AnonGID, o.AnonGID)
	set(&r.TLS, o.TLS)
	set(&r.ReservedPorts, o.ReservedPorts)
	set(&r.ServerGroups, o.ServerGroups)
	set(&r.Trusted, o.Trusted)
	if o.Sec != nil {
		r.Security = append([]vldb.Security(nil), *o.Sec...)
	}
	if o.Label != nil {
		if r.Label = string(*o.Label); *o.Label == NoLabel {
			r.Label = ""
		}
	}
	root, all := r.Squash != vldb.SquashNone, r.Squash == vldb.SquashAll
	if o.AllSquash != nil {
		all = *o.AllSquash
	}
	if o.RootSquash != nil {
		if root = *o.RootSquash; all && !root {
			return r, vldb.Refuse(vldb.ErrInvalid, "all_squash squashes root too: turn it off, or leave root_squash on")
		}
	}
	switch {
	case all:
		r.Squash = vldb.SquashAll
	case root:
		r.Squash = vldb.SquashRoot
	default:
		r.Squash = vldb.SquashNone
	}
	return r, nil
}

func set[T any](field, given *T) {
	if given != nil {
		*field = *given
	}
}

// Export is a rule in the words of the configuration file.
type Export struct {
	Clients    RuleClients `json:"clients"`
	Access     Access      `json:"access"`
	RootSquash bool        `json:"root_squash"`
	AllSquash  bool        `json:"all_squash"`
	AnonUID    uint32      `json:"anon_uid"`
	AnonGID    uint32      `json:"anon_gid"`

	Sec           Flavors        `json:"sec"`
	TLS           vldb.TLSDemand `json:"tls"`
	ReservedPorts bool           `json:"reserved_ports"`
	ServerGroups  bool           `json:"server_groups"`
	Label         string         `json:"label,omitempty"`
	Trusted       bool           `json:"trusted"`
}

// Exports puts rules into the words of the configuration file.
func Exports(rules []vldb.ExportRule) []Export {
	exports := make([]Export, len(rules))
	for i, r := range rules {
		exports[i] = Export{
			Clients: ClientsOf(r), Access: ReadWrite, AnonUID: r.AnonUID, AnonGID: r.AnonGID,
			RootSquash: r.Squash != vldb.SquashNone, AllSquash: r.Squash == vldb.SquashAll,
			Sec: r.Security, TLS: r.TLS, ReservedPorts: r.ReservedPorts, ServerGroups: r.ServerGroups, Label: r.Label, Trusted: r.Trusted,
		}
		if r.ReadOnly {
			exports[i].Access = ReadOnly
		}
	}
	return exports
}

// Option is a setting of a rule beyond access and squashing. The value of a switch is empty.
type Option struct{ Key, Value string }

// Options is those of one rule.
type Options []Option

// Options returns the settings that are not at their defaults.
func (e Export) Options() (options Options) {
	add := func(given bool, key, value string) {
		if given {
			options = append(options, Option{key, value})
		}
	}
	add(len(e.Sec) > 0, "sec", e.Sec.String())
	add(e.TLS != vldb.TLSOff, "tls", e.TLS.String())
	add(e.ReservedPorts, "reserved_ports", "")
	add(e.ServerGroups, "server_groups", "")
	add(e.Label != "", "label", e.Label)
	add(e.Trusted, "trusted", "")
	return options
}

func (o Option) String() string { return strings.TrimSuffix(o.Key+"="+o.Value, "=") }

func (options Options) String() string {
	words := make([]string, len(options))
	for i, o := range options {
		words[i] = o.String()
	}
	return strings.Join(words, " ")
}

// Terms says in a line what the rule's clients get.
func (e Export) Terms() string {
	line := string(e.Access)
	switch {
	case e.AllSquash:
		line += ", all_squash"
	case !e.RootSquash:
		line += ", root_squash off"
	}
	if e.AnonUID != vldb.Nobody || e.AnonGID != vldb.Nobody {
		line += fmt.Sprintf(", anonymous %d:%d", e.AnonUID, e.AnonGID)
	}
	for _, option := range e.Options() {
		line += ", " + option.String()
	}
	return line
}

// Shadowed returns a warning for each rule whose clients all match earlier rules.
func Shadowed(rules []vldb.ExportRule) []string {
	var warnings []string
	var earlier RuleClients
	demands := false
	for i, r := range rules {
		demands = demands || len(r.Security) > 0 || r.TLS != vldb.TLSOff || r.ReservedPorts
		if earlier.Covers(ClientsOf(r)) {
			warning := fmt.Sprintf("rule %d has no effect, because earlier rules match all of its clients: move it up", i+1)
			if demands {
				warning += "; the address alone chooses a rule, whatever the flavor, TLS or port"
			}
			warnings = append(warnings, warning)
		}
		earlier.Networks, earlier.Hosts = append(earlier.Networks, r.Clients...), append(earlier.Hosts, r.Hosts...)
	}
	return warnings
}
