package value

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// Deadline is a date, or a duration from the moment at which it is used.
type Deadline struct {
	text  string
	at    time.Time
	after time.Duration
}

// The bounds keep a deadline within cf.Time.
const (
	day         = 24 * time.Hour
	maxDuration = 100 * 366 * day
	lastYear    = 2200
)

var (
	durationPattern = regexp.MustCompile(`^(\d{1,9}) ?([a-z]+)$`)
	// There is no "m", which is a minute to some and a month to others.
	durationUnits = map[string]time.Duration{
		"s": time.Second, "sec": time.Second, "second": time.Second, "min": time.Minute, "minute": time.Minute,
		"h": time.Hour, "hour": time.Hour, "d": day, "day": day, "w": 7 * day, "week": 7 * day, "y": 365 * day, "year": 365 * day,
	}
	dateLayouts = []string{time.DateOnly, "2006-01-02T15:04", "2006-01-02T15:04:05", "2006-01-02T15:04Z07:00", time.RFC3339}
)

// UnmarshalText reads 2027-01-31, 2027-01-31T18:00+01:00 or 30d. A date without an offset is in UTC.
func (d *Deadline) UnmarshalText(text []byte) (err error) {
	*d = Deadline{text: strings.TrimSpace(string(text))}
	if parts := durationPattern.FindStringSubmatch(strings.ToLower(d.text)); parts != nil {
		n, _ := strconv.Atoi(parts[1]) // nine digits fit
		unit := max(durationUnits[parts[2]], durationUnits[strings.TrimSuffix(parts[2], "s")])
		switch {
		case unit == 0:
			return fmt.Errorf("%.40q has no clear unit: use s, min, h, d, w or y", text)
		case n == 0 || time.Duration(n) > maxDuration/unit:
			return fmt.Errorf("%.40q is not between a second and 100 years", text)
		}
		d.after = time.Duration(n) * unit
		return nil
	}
	for _, layout := range dateLayouts {
		if d.at, err = time.Parse(layout, strings.Replace(d.text, " ", "T", 1)); err == nil && d.at.Year() < lastYear {
			return nil
		}
	}
	return fmt.Errorf("%.40q is neither a date before %d nor a duration: write 2027-01-31, 2027-01-31T18:00+01:00 or 30d", text, lastYear)
}

// MarshalText writes what was read.
func (d Deadline) MarshalText() ([]byte, error) { return []byte(d.text), nil }

// After returns the deadline as seen from now, and refuses one that has passed.
func (d Deadline) After(now time.Time) (time.Time, error) {
	switch {
	case d.text == "":
		return now, invalid("a date or a duration is missing: write 2027-01-31 or 30d")
	case d.after > 0:
		return now.Add(d.after), nil
	case !d.at.After(now):
		return now, invalid("%s is in the past, as it is now %s: give a later date, or a duration such as 30d",
			d.at.Format(time.RFC3339), now.UTC().Format(time.RFC3339))
	}
	return d.at, nil
}
