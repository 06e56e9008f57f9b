package value

import "time"

// Since is a date, or a duration before the moment at which it is used.
type Since struct{ deadline Deadline }

// UnmarshalText reads what a Deadline does.
func (s *Since) UnmarshalText(text []byte) error { return s.deadline.UnmarshalText(text) }

// MarshalText writes what was read.
func (s Since) MarshalText() ([]byte, error) { return s.deadline.MarshalText() }

// Before returns the time as seen from now. For nil that is the zero time.
func (s *Since) Before(now time.Time) time.Time {
	switch {
	case s == nil:
		return time.Time{}
	case s.deadline.after > 0:
		return now.Add(-s.deadline.after)
	}
	return s.deadline.at
}
