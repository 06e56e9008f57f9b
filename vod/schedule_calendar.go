package vod

import (
	"regexp"
	"strings"
	"time"
	_ "time/tzdata" // the binary is static, and its machine may have no zones

	cron "github.com/netresearch/go-cron"

	"github.com/sheafnas/sheaf/vldb"
)

// Calendar says when a schedule runs.
//
// A wall time is what a clock in the zone shows, held as if it were UTC. The cron
// library sees only those, so no change of the clocks reaches it. A wall time runs at
// the first instant at which the clock shows it or a later one: that is once, whether
// it is skipped or repeated. An expression that names every hour follows real time.
type Calendar struct {
	times *cron.SpecSchedule
	zone  *time.Location
}

const (
	day        = 24 * time.Hour
	allHours   = 1<<24 - 1
	allMinutes = 1<<60 - 1
)

var (
	// As in crontab(5), either kind of day suffices if both are given.
	cronParser = cron.MustNewParser(cron.Minute | cron.Hour | cron.Dom | cron.Month | cron.Dow | cron.DowOrDom)
	// This keeps out the library's TZ= and @every.
	cronPattern = regexp.MustCompile(`^[0-9A-Za-z*,/-]+( [0-9A-Za-z*,/-]+){4}$`)
)

// LoadZone finds a time zone by its IANA name.
func LoadZone(name string) (*time.Location, error) {
	if name == "" || strings.EqualFold(name, "local") || name == "localtime" {
		return nil, vldb.Refuse(vldb.ErrInvalid, "nodes may differ in their local time: name a zone, such as UTC or Europe/Berlin")
	}
	zone, err := time.LoadLocation(name)
	if err != nil || len(name) > vldb.MaxName {
		return nil, vldb.Refuse(vldb.ErrInvalid, "there is no time zone %.70q: write one such as UTC, Europe/Berlin or America/New_York", name)
	}
	return zone, nil
}

// NewCalendar reads the five fields of a line in crontab(5), in a time zone.
func NewCalendar(expression, zone string) (*Calendar, error) {
	const form = `write minute, hour, day, month and weekday, such as "30 2 * * mon-fri"`
	if len(expression) > vldb.MaxCron || !cronPattern.MatchString(expression) {
		return nil, vldb.Refuse(vldb.ErrInvalid, "%.60q is not five cron fields in at most %d bytes: %s", expression, vldb.MaxCron, form)
	}
	parsed, err := cronParser.Parse(expression)
	times, ok := parsed.(*cron.SpecSchedule)
	if err != nil || !ok {
		return nil, vldb.Refuse(vldb.ErrInvalid, "%.60q cannot be read (%.100v): %s", expression, err, form)
	}
	times.Location, times.MaxSearchYears = time.UTC, 8 // leap days can be that far apart
	if times.Next(time.Unix(0, 0).UTC()).IsZero() {
		return nil, vldb.Refuse(vldb.ErrInvalid, "%.60q names a time that never comes: check its day and month", expression)
	}
	c := &Calendar{times: times}
	if c.zone, err = LoadZone(zone); err != nil {
		return nil, err
	}
	return c, nil
}

// Next returns the first run after an instant, in the calendar's zone.
func (c *Calendar) Next(after time.Time) time.Time {
	if c.times.Hour&allHours == allHours {
		return c.nextInRealTime(after).In(c.zone)
	}
	for wall := c.times.Next(c.wall(after)); ; wall = c.times.Next(wall) {
		if t := c.firstAt(wall); t.After(after) {
			return t.In(c.zone)
		}
	}
}

// nextInRealTime counts minutes on standard time, so that runs stay an hour apart
// where the clocks change by half of one. Days still go by the wall.
func (c *Calendar) nextInRealTime(t time.Time) time.Time {
	days := *c.times
	days.Minute = allMinutes
	for t = t.Truncate(time.Minute).Add(time.Minute); ; t = t.Add(time.Minute) {
		wall := c.wall(t)
		if next := days.Next(wall.Add(-time.Second)); next.Sub(wall) > day {
			t = t.Add((next.Sub(wall) - day).Truncate(time.Minute))
		} else if !next.After(wall) && c.times.Minute&(1<<c.standard(t).Minute()) != 0 {
			return t
		}
	}
}

// Stamp writes an instant for a snapshot's name, as 2026-12-21_0010. A time that the
// clock shows for the second time is 01b30, which sorts between 0159 and 0200.
func (c *Calendar) Stamp(t time.Time) string {
	wall := c.wall(t.Truncate(time.Minute))
	if t.Sub(c.firstAt(wall)) >= time.Minute {
		return wall.Format("2006-01-02_15b04")
	}
	return wall.Format("2006-01-02_1504")
}

// firstAt returns the first instant at which the clock has reached a wall time.
func (c *Calendar) firstAt(wall time.Time) time.Time {
	t := wall.Add(-max(c.offset(wall.Add(-day)), c.offset(wall.Add(day))))
	for c.wall(t).Before(wall) {
		t = t.Add(time.Minute)
	}
	return t
}

func (c *Calendar) wall(t time.Time) time.Time { return t.UTC().Add(c.offset(t)) }

// standard is the wall time without daylight saving, in either hemisphere.
func (c *Calendar) standard(t time.Time) time.Time {
	return t.UTC().Add(min(c.offset(t), c.offset(t.Add(-122*day)), c.offset(t.Add(-244*day))))
}

func (c *Calendar) offset(t time.Time) time.Duration {
	_, seconds := t.In(c.zone).Zone()
	return time.Duration(seconds) * time.Second
}
