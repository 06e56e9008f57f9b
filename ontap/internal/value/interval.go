package value

import (
	"fmt"
	"strconv"
	"strings"
	"time"
)

// Interval is a short time between repetitions. A bare number is seconds, as for watch and iostat.
type Interval time.Duration

// UnmarshalText reads forms such as 2, 0.5, 500ms and 1min.
func (i *Interval) UnmarshalText(text []byte) error {
	spelled := strings.Replace(strings.ToLower(strings.TrimSpace(string(text))), "min", "m", 1)
	d, err := time.ParseDuration(spelled)
	if err != nil && strings.Trim(spelled, "0123456789.") == "" {
		d, err = time.ParseDuration(spelled + "s")
	}
	if err != nil || d <= 0 {
		return fmt.Errorf("%.40q is not an interval: write seconds, or a time such as 500ms or 5s", text)
	}
	*i = Interval(d)
	return nil
}

// UnmarshalJSON reads a number of seconds, or a string for UnmarshalText.
func (i *Interval) UnmarshalJSON(data []byte) error {
	if string(data) == "null" {
		return nil
	}
	if text, err := strconv.Unquote(string(data)); err == nil {
		data = []byte(text)
	}
	return i.UnmarshalText(data)
}

// MarshalText implements encoding.TextMarshaler.
func (i Interval) MarshalText() ([]byte, error) { return []byte(time.Duration(i).String()), nil }
