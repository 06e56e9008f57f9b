package value

import (
	"encoding/json"
	"errors"
	"slices"
	"strings"

	"github.com/sheafnas/sheaf/cf/mac"
	"github.com/sheafnas/sheaf/vldb"
)

// Flavors is the security flavors of an export rule, the preferred one first. None stands for all.
type Flavors []vldb.Security

const anyFlavor = "any"

// UnmarshalText adds to the list. It reads colons too, as in /etc/exports.
func (f *Flavors) UnmarshalText(text []byte) error {
	words := Words(strings.ToLower(strings.ReplaceAll(string(text), ":", ",")))
	switch {
	case len(words) == 0:
		return errors.New("no flavor is given: write sys, krb5, krb5i, krb5p, several of them, or any")
	case slices.Equal(words, []string{anyFlavor}) && len(*f) == 0:
		*f = Flavors{}
		return nil
	case slices.Contains(words, anyFlavor) || *f != nil && len(*f) == 0:
		return errors.New("any stands alone: give it, or a list of flavors")
	}
	for _, word := range words {
		var s vldb.Security
		if err := s.UnmarshalText([]byte(word)); err != nil {
			return err
		}
		if !slices.Contains(*f, s) {
			*f = append(*f, s)
		}
	}
	return nil
}

// Strings writes the words that UnmarshalText reads.
func (f Flavors) Strings() []string {
	if len(f) == 0 {
		return []string{anyFlavor}
	}
	words := make([]string, len(f))
	for i, s := range f {
		words[i] = s.String()
	}
	return words
}

func (f Flavors) String() string { return strings.Join(f.Strings(), ":") }

// MarshalJSON writes a list of strings.
func (f Flavors) MarshalJSON() ([]byte, error) { return json.Marshal(f.Strings()) }

// UnmarshalJSON reads a list of strings.
func (f *Flavors) UnmarshalJSON(data []byte) error {
	var words []string
	if err := json.Unmarshal(data, &words); err != nil {
		return errors.New("sec must be a list of strings")
	}
	*f = nil
	return f.UnmarshalText([]byte(strings.Join(words, ",")))
}

// RuleLabel is the label that a rule gives its clients, in its usual spelling, or NoLabel.
type RuleLabel string

// NoLabel leaves the clients' label to the host table.
const NoLabel RuleLabel = "none"

// UnmarshalText reads a label, or none.
func (l *RuleLabel) UnmarshalText(text []byte) error {
	if strings.EqualFold(string(text), string(NoLabel)) {
		*l = NoLabel
		return nil
	}
	label, err := mac.Parse(string(text))
	if err == nil {
		*l = RuleLabel(label.String())
	}
	return err
}
