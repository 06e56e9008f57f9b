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
	if o.AnonUID != nil {
		r.AnonUID = *o.AnonUID
	}
	if o.AnonGID != nil {
		r.AnonGID = *o.AnonGID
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

// Export is a rule in the words of the configuration file.
type Export struct {
	Clients    Clients `json:"clients"`
	Access     Access  `json:"access"`
	RootSquash bool    `json:"root_squash"`
	AllSquash  bool    `json:"all_squash"`
	AnonUID    uint32  `json:"anon_uid"`
	AnonGID    uint32  `json:"anon_gid"`
}

// Exports puts rules into the words of the configuration file.
func Exports(rules []vldb.ExportRule) []Export {
	exports := make([]Export, len(rules))
	for i, r := range rules {
		exports[i] = Export{
			Clients: r.Clients, Access: ReadWrite, AnonUID: r.AnonUID, AnonGID: r.AnonGID,
			RootSquash: r.Squash != vldb.SquashNone, AllSquash: r.Squash == vldb.SquashAll,
		}
		if r.ReadOnly {
			exports[i].Access = ReadOnly
		}
	}
	return exports
}

// Shadowed returns a warning for each rule whose clients all match earlier rules.
func Shadowed(rules []vldb.ExportRule) []string {
	var warnings []string
	var earlier Clients
	for i, r := range rules {
		if earlier.Covers(r.Clients) {
			warnings = append(warnings, fmt.Sprintf("rule %d has no effect, because earlier rules match all of its clients: move it up", i+1))
		}
		earlier = append(earlier, r.Clients...)
	}
	return warnings
}
