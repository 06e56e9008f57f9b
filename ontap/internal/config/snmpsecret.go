package config

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"iter"
	"os"
	"slices"
)

// hidden stands for a secret in all that is printed.
const hidden = "(hidden)"

// SNMPSecret is a community or a passphrase. Only Reveal gives it away.
type SNMPSecret struct {
	File string // an absolute path; empty if the configuration holds the secret itself
	text string
}

// Reveal returns the secret. One in a File is empty until SNMP.WithSecrets has read it.
func (s SNMPSecret) Reveal() string { return s.text }

// IsZero reports whether no secret was given.
func (s SNMPSecret) IsZero() bool { return s == SNMPSecret{} }

// Format keeps the secret out of logs and errors, whatever the verb.
func (SNMPSecret) Format(f fmt.State, _ rune) { fmt.Fprint(f, hidden) }

// MarshalJSON writes the secret's file, or only that it is hidden.
func (s SNMPSecret) MarshalJSON() ([]byte, error) {
	if s.File != "" {
		return json.Marshal(map[string]string{"file": s.File})
	}
	return json.Marshal(map[string]bool{"hidden": true})
}

// UnmarshalJSON reads what MarshalJSON wrote, and so never a secret.
func (s *SNMPSecret) UnmarshalJSON(data []byte) error {
	var shown struct{ File string }
	err := json.Unmarshal(data, &shown)
	if *s = (SNMPSecret{File: shown.File}); shown.File == "" {
		s.text = hidden
	}
	return err
}

func (s SNMPSecret) yaml(kind secretKind) string {
	if s.File != "" {
		return fmt.Sprintf("%s_file: %q", kind.key, s.File)
	}
	return kind.key + ": " + hidden
}

// secretKind is the key of a secret, and its bounds in bytes.
type secretKind struct {
	key         string
	least, most int
}

var (
	communityKind = secretKind{"community", 1, 127}
	authKind      = secretKind{"auth_passphrase", 8, 255} // RFC 3414, 11.2
	privKind      = secretKind{"priv_passphrase", 8, 255}
)

func (k secretKind) check(text string) error {
	switch {
	case text == hidden:
		return fmt.Errorf("%s only stands for a secret that was not printed: write the secret itself", hidden)
	case len(text) < k.least || len(text) > k.most:
		return fmt.Errorf("it has %d bytes: choose one of %d to %d", len(text), k.least, k.most)
	}
	return nil
}

// snmpSecret adds the two keys by which a secret may be given.
func (r *reader) snmpSecret(known map[string]setting, kind secretKind, s *SNMPSecret) {
	once := func(read func(text string) error) setting {
		return r.scalar(func(text string) error {
			if !s.IsZero() {
				return fmt.Errorf("both %s and %[1]s_file are given: remove one", kind.key)
			}
			return read(text)
		})
	}
	known[kind.key] = once(func(text string) error {
		s.text = text
		return kind.check(text)
	})
	known[kind.key+"_file"] = once(func(text string) (err error) {
		s.File, err = r.fullPath(text, "a file that holds the "+kind.key)
		return err
	})
}

// secrets yields those that are given.
func (s *SNMP) secrets() iter.Seq2[secretKind, *SNMPSecret] {
	return func(yield func(secretKind, *SNMPSecret) bool) {
		given := func(kind secretKind, secret *SNMPSecret) bool { return secret.IsZero() || yield(kind, secret) }
		more := given(communityKind, &s.Community)
		for i := range s.Users {
			more = more && given(authKind, &s.Users[i].AuthPassphrase) && given(privKind, &s.Users[i].PrivPassphrase)
		}
		for i := range s.Traps {
			more = more && given(communityKind, &s.Traps[i].Community)
		}
	}
}

// WithSecrets returns a copy in which the secrets' files have been read.
func (s *SNMP) WithSecrets() (whole *SNMP, warnings []string, err error) {
	whole = new(*s)
	whole.Users, whole.Traps = slices.Clone(s.Users), slices.Clone(s.Traps)
	for kind, secret := range whole.secrets() {
		if secret.File == "" {
			continue
		}
		text, err := readBounded(secret.File)
		if cause, ok := errors.AsType[*fs.PathError](err); ok {
			err = fmt.Errorf("%w: make the file readable for this user, or correct the path", cause.Err)
		}
		if secret.text = string(bytes.TrimSpace(text)); err == nil {
			err = kind.check(secret.text)
		}
		if err != nil {
			return nil, nil, fmt.Errorf("cannot use SNMP's %s_file %q: %w", kind.key, secret.File, err)
		}
		if info, err := os.Stat(secret.File); err == nil && info.Mode().IsRegular() && info.Mode()&0o004 != 0 {
			warnings = append(warnings, fmt.Sprintf("every user of this machine can read SNMP's %s in %q: use chmod o-r", kind.key, secret.File))
		}
	}
	return whole, slices.Compact(warnings), nil
}
