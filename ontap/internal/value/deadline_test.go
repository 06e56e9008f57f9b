package value

import (
	"strings"
	"testing"
	"time"
)

func TestDeadline(t *testing.T) {
	now := time.Date(2026, 12, 21, 12, 0, 0, 0, time.UTC)
	for text, want := range map[string]string{
		"2027-01-31": "2027-01-31T00:00:00Z", "2027-01-31 18:00": "2027-01-31T18:00:00Z", "2027-01-31T18:00+01:00": "2027-01-31T17:00:00Z",
		"30d": "2027-01-20T12:00:00Z", "2 Weeks": "2027-01-04T12:00:00Z", "90s": "2026-12-21T12:01:30Z",
		"6m": "no clear unit", "6ms": "no clear unit", "0d": "not between", "999999999y": "not between",
		"2026-12-21": "in the past", "0001-01-01": "in the past", "9999-01-01": "before 2200", "2027-02-30": "neither", "30": "neither",
	} {
		var d Deadline
		at, err := now, d.UnmarshalText([]byte(text))
		if err == nil {
			at, err = d.After(now)
		}
		got := at.UTC().Format(time.RFC3339)
		if err != nil {
			got = err.Error()
		}
		if !strings.Contains(got, want) {
			t.Errorf("%s: got %s, want %s", text, got, want)
		}
	}
}
