package vod

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sheafnas/sheaf/vldb"
)

func instant(t *testing.T, text string) time.Time {
	t.Helper()
	at, err := time.Parse("2006-01-02T15:04Z07:00", text)
	if err != nil {
		t.Fatal(err)
	}
	return at
}

func calendar(t *testing.T, expression, zone string) *Calendar {
	t.Helper()
	c, err := NewCalendar(expression, zone)
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func TestCalendar(t *testing.T) {
	for _, tc := range []struct{ name, cron, zone, after, want string }{
		{"a skipped time runs after the gap", "30 2 * * *", "America/New_York", "2026-03-07T03:00-05:00", "2026-03-08_0300-04 2026-03-09_0230-04"},
		{"several skipped times run once", "*/20 2,3 * * *", "Europe/Berlin", "2026-03-29T00:00+01:00", "2026-03-29_0300+02 2026-03-29_0320+02"},
		{"a repeated time runs once", "30 1 * * *", "America/New_York", "2026-11-01T00:00-04:00", "2026-11-01_0130-04 2026-11-02_0130-05"},
		{"not even when asked within the repeat", "30 1 * * *", "America/New_York", "2026-11-01T01:10-05:00", "2026-11-02_0130-05"},
		{"a skipped midnight", "10 0 * * *", "America/Santiago", "2026-09-05T12:00-04:00", "2026-09-06_0100-03 2026-09-07_0010-03"},
		{"a skipped day", "0 12 * * *", "Pacific/Apia", "2011-12-29T13:00-10:00", "2011-12-31_0000+14 2011-12-31_1200+14"},
		{"a gap of half an hour", "15 2 * * *", "Australia/Lord_Howe", "2026-10-04T00:00+10:30", "2026-10-04_0230+11 2026-10-05_0215+11"},
		{"hourly in spring", "5 * * * *", "Europe/Berlin", "2026-03-29T01:00+01:00", "2026-03-29_0105+01 2026-03-29_0305+02"},
		{"hourly in autumn", "5 * * * *", "Europe/Berlin", "2026-10-25T02:00+02:00", "2026-10-25_0205+02 2026-10-25_02b05+01 2026-10-25_0305+01"},
		{"hourly on Lord Howe", "45 * * * *", "Australia/Lord_Howe", "2026-04-05T01:00+11:00", "2026-04-05_0115+11 2026-04-05_01b45+10 2026-04-05_0245+10"},
		{"hourly in India", "5 * * * *", "Asia/Kolkata", "2026-01-01T00:00+05:30", "2026-01-01_0005+05 2026-01-01_0105+05"},
		{"hourly on some days", "0 * 1 * *", "Europe/Berlin", "2026-03-01T22:30+01:00", "2026-03-01_2300+01 2026-04-01_0000+02"},
		{"7 is Sunday", "15 0 * * 7", "UTC", "2026-12-21T00:00Z", "2026-12-27_0015+00"},
		{"either kind of day", "0 0 1 * mon", "UTC", "2026-12-22T00:00Z", "2026-12-28_0000+00 2027-01-01_0000+00"},
		{"leap days", "0 0 29 2 *", "UTC", "2096-03-01T00:00Z", "2104-02-29_0000+00"},
	} {
		c, at := calendar(t, tc.cron, tc.zone), instant(t, tc.after)
		var got []string
		for range strings.Fields(tc.want) {
			at = c.Next(at)
			got = append(got, c.Stamp(at)+at.Format("-07"))
		}
		if strings.Join(got, " ") != tc.want {
			t.Errorf("%s: got %s, want %s", tc.name, got, tc.want)
		}
	}
}

func TestCalendarRefusals(t *testing.T) {
	for _, tc := range [][3]string{
		{"* * * *", "UTC", "five cron fields"}, {"@every 1s", "UTC", "five cron fields"}, {"TZ=UTC * * * *", "UTC", "five cron fields"},
		{"60 * * * *", "UTC", "cannot be read"}, {"*/0 * * * *", "UTC", "cannot be read"}, {"0 0 L * *", "UTC", "cannot be read"},
		{"0 0 30 2 *", "UTC", "never comes"}, {", * * * *", "UTC", `", * * * *"`},
		{"* * * * *", "Local", "name a zone"}, {"* * * * *", "Europe/Berln", "no time zone"},
	} {
		if _, err := NewCalendar(tc[0], tc[1]); !vldb.IsRefusal(err) || !strings.Contains(err.Error(), tc[2]) {
			t.Errorf("%q in %s: got %v, want %q", tc[0], tc[1], err, tc[2])
		}
	}
}

// Around real changes of the clocks, the calendar agrees with someone who watches a clock.
func TestCalendarAroundChanges(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for _, zone := range []string{
		"America/New_York", "Europe/Dublin", "Australia/Lord_Howe", "America/Santiago", "America/Havana",
		"America/St_Johns", "Pacific/Chatham", "Antarctica/Troll", "Africa/Cairo", "America/Nuuk",
	} {
		for range 6 {
			hour, minute := (22+random.IntN(6))%24, random.IntN(60)
			daily, hourly := calendar(t, fmt.Sprint(minute, hour, " * * *"), zone), calendar(t, fmt.Sprint(minute, " * * * *"), zone)
			_, change := time.Date(2024+random.IntN(8), time.Month(1+6*random.IntN(2)), 15, 0, 0, 0, 0, daily.zone).ZoneBounds()
			from := change.Add(-day - time.Duration(random.IntN(1440))*time.Minute)

			wanted := time.Date(from.Year(), from.Month(), from.Day(), hour, minute, 0, 0, time.UTC)
			if !wanted.After(daily.wall(from)) {
				wanted = wanted.Add(day)
			}
			var stamps []string
			for at := from; at.Before(change.Add(day)); at = at.Add(time.Minute) {
				reached := at.Add(time.Minute).Format(time.DateTime) >= wanted.Format(time.DateTime)
				if runs := daily.Next(at).Equal(at.Add(time.Minute)); runs != reached {
					t.Fatalf("%02d:%02d in %s: runs after %s: %t", hour, minute, zone, at, runs)
				}
				if stamps = append(stamps, daily.Stamp(at)); reached {
					wanted = wanted.Add(day)
				}
			}
			if len(slices.Compact(slices.Sorted(slices.Values(stamps)))) != len(stamps) {
				t.Fatalf("two minutes near %s share a name", change)
			}

			for at := hourly.Next(from); at.Before(change.Add(day)); at = at.Add(time.Hour) {
				next := hourly.Next(at)
				if next.Sub(at) != time.Hour || vldb.CheckName("snapshot", hourly.Stamp(at)) != nil {
					t.Fatalf("hourly in %s: %s follows %s, named %s", zone, next, at, hourly.Stamp(at))
				}
				// Troll repeats two hours, and so goes 01, 02, 01b, 02b.
				if hourly.Stamp(next) <= hourly.Stamp(at) && zone != "Antarctica/Troll" {
					t.Fatalf("in %s, %s follows %s", zone, hourly.Stamp(next), hourly.Stamp(at))
				}
			}
		}
	}
}
