package value

import (
	"fmt"
	"strings"
	"time"

	"github.com/sheafnas/sheaf/vldb"
)

// Rights is the role of a token or a key.
type Rights vldb.Rights

// UnmarshalText reads admin or read-only.
func (r *Rights) UnmarshalText(text []byte) error {
	switch strings.ToLower(strings.TrimSpace(string(text))) {
	case string(vldb.Admin):
		*r = Rights(vldb.Admin)
	case string(vldb.Observer), "readonly", "read_only", "ro":
		*r = Rights(vldb.Observer)
	default:
		return fmt.Errorf("%.40q is not a role: write admin or read-only", text)
	}
	return nil
}

// Expiry is a Deadline, or never.
type Expiry struct{ deadline *Deadline }

const never = "never"

// UnmarshalText reads what a Deadline does, and never.
func (e *Expiry) UnmarshalText(text []byte) error {
	if e.deadline = nil; strings.EqualFold(strings.TrimSpace(string(text)), never) {
		return nil
	}
	e.deadline = new(Deadline)
	if err := e.deadline.UnmarshalText(text); err != nil {
		return fmt.Errorf("%w, or never", err)
	}
	return nil
}

// MarshalText writes what was read.
func (e Expiry) MarshalText() ([]byte, error) {
	if e.deadline == nil {
		return []byte(never), nil
	}
	return e.deadline.MarshalText()
}

// After is Deadline.After, with the zero time for never.
func (e Expiry) After(now time.Time) (time.Time, error) {
	if e.deadline == nil {
		return time.Time{}, nil
	}
	return e.deadline.After(now)
}
