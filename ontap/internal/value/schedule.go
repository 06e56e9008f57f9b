package value

import (
	"cmp"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/sheafnas/sheaf/vldb"
	"github.com/sheafnas/sheaf/vod"
)

// defaultZone is the time zone of a schedule that names none.
const defaultZone = "UTC"

// Period is hourly, daily or weekly.
type Period string

// The periods.
const (
	Hourly Period = "hourly"
	Daily  Period = "daily"
	Weekly Period = "weekly"
)

// UnmarshalText also reads hour, day and week.
func (p *Period) UnmarshalText(text []byte) error {
	switch strings.ToLower(strings.TrimSpace(string(text))) {
	case "hour", "hourly":
		*p = Hourly
	case "day", "daily":
		*p = Daily
	case "week", "weekly":
		*p = Weekly
	default:
		return fmt.Errorf("%.40q is not a period: write hour, day or week, or give a cron expression", text)
	}
	return nil
}

// ScheduleOptions is what was said of a schedule. What is zero was not given.
type ScheduleOptions struct {
	Keep  int    `json:"keep,omitempty" value:"N" help:"how many of its snapshots stay (required)"`
	Every Period `json:"every,omitempty" value:"PERIOD" complete:"hour|day|week" help:"hour, day or week (default: what the name hourly, daily or weekly says)"`
	At    string `json:"at,omitempty" value:"HH:MM" help:"the time of day, or :MM for every hour (default :05, 00:10 daily, 00:15 weekly)"`
	Day   string `json:"day,omitempty" value:"WEEKDAY" complete:"monday|tuesday|wednesday|thursday|friday|saturday|sunday" help:"of a weekly run (default sunday)"`
	Cron  string `json:"cron,omitempty" value:"FIELDS" help:"minute, hour, day, month and weekday as in crontab, in place of --every"`
	Zone  string `json:"time_zone,omitempty" value:"ZONE" help:"such as Europe/Berlin (default UTC)"`
}

// Rule returns the rule of a schedule with the given name.
func (o *ScheduleOptions) Rule(name string) (vldb.ScheduleRule, error) {
	rule := vldb.ScheduleRule{Name: name, Keep: o.Keep, Zone: cmp.Or(o.Zone, defaultZone)}
	err := rule.Check()
	if err != nil {
		return rule, err
	}
	if rule.Cron, err = o.cron(name); err == nil {
		_, err = vod.NewCalendar(rule.Cron, rule.Zone)
	}
	return rule, err
}

func (o *ScheduleOptions) cron(name string) (string, error) {
	if o.Cron != "" {
		if o.Every != "" || o.At != "" || o.Day != "" {
			return "", invalid("cron says all about the time: leave out every, at and day")
		}
		return strings.Join(strings.Fields(o.Cron), " "), nil
	}
	period := cmp.Or(o.Every, Period(name))
	usual, known := map[Period]string{Hourly: ":05", Daily: "00:10", Weekly: "00:15"}[period]
	switch at := cmp.Or(o.At, usual); {
	case !known:
		return "", invalid("the schedule %q does not say when it runs: give every (hour, day or week) or cron", name)
	case o.Day != "" && period != Weekly:
		return "", invalid("only a weekly schedule has a day: leave it out, or use cron")
	case period == Hourly:
		minute, err := strconv.ParseUint(strings.TrimPrefix(at, ":"), 10, 8)
		if err != nil || minute > 59 {
			return "", invalid("an hourly schedule runs at a minute from :00 to :59, not at %.40q", at)
		}
		return fmt.Sprintf("%d * * * *", minute), nil
	default:
		t, err := time.Parse("15:04", at)
		if err != nil {
			return "", invalid("%.40q is not a time of day: write one from 00:00 to 23:59", at)
		}
		day := "*"
		if period == Weekly {
			day, err = weekday(cmp.Or(o.Day, "sunday"))
		}
		return fmt.Sprintf("%d %d * * %s", t.Minute(), t.Hour(), day), err
	}
}

func weekday(text string) (string, error) {
	for d := range time.Saturday + 1 {
		if name := strings.ToLower(d.String()); len(text) >= 3 && strings.HasPrefix(name, strings.ToLower(text)) {
			return name[:3], nil
		}
	}
	return "", invalid("%.40q is not a weekday: write one such as mon or sunday", text)
}

func invalid(format string, args ...any) error { return vldb.Refuse(vldb.ErrInvalid, format, args...) }

// Threshold is an amount of an aggregate: a size, or a percentage.
type Threshold vldb.Threshold

// UnmarshalText reads 10% or 50G.
func (t *Threshold) UnmarshalText(text []byte) error {
	if number, relative := strings.CutSuffix(strings.TrimSpace(string(text)), "%"); relative {
		percent, err := ParseCount(number)
		if *t = (Threshold{Percent: percent}); err != nil || percent > 99 {
			return fmt.Errorf("%.40q is not a whole percentage from 1%% to 99%%", text)
		}
		return nil
	}
	var size Size
	if err := size.UnmarshalText(text); err != nil || size < vldb.MinThreshold {
		return fmt.Errorf("%.40q is not an amount of free space: write a percentage such as 10%%, or a size from 1M up such as 50G", text)
	}
	*t = Threshold{Bytes: uint64(size)}
	return nil
}

// MarshalText writes what UnmarshalText reads.
func (t Threshold) MarshalText() ([]byte, error) { return []byte(t.String()), nil }

func (t Threshold) String() string {
	if t.Percent != 0 {
		return fmt.Sprintf("%d%%", t.Percent)
	}
	return Size(t.Bytes).String()
}

// AutodeleteOptions is what was said of deleting snapshots for space. What is nil was not given.
type AutodeleteOptions struct {
	Below  *Threshold `json:"below,omitempty" value:"AMOUNT" help:"delete while an aggregate has less free space, such as 10% or 50G (at first 10%)"`
	Keep   *Number    `json:"keep,omitempty" value:"N" help:"how many of the newest snapshots always stay (at first 1)"`
	Manual *bool      `json:"manual,omitempty" help:"also delete snapshots that no schedule owns, once those of schedules are gone"`
}

// Apply returns the settings that the options make of old ones, which may be nil.
func (o *AutodeleteOptions) Apply(old *vldb.Autodelete) *vldb.Autodelete {
	a := *cmp.Or(old, &vldb.Autodelete{Below: vldb.Threshold{Percent: 10}, Keep: 1})
	if o.Below != nil {
		a.Below = vldb.Threshold(*o.Below)
	}
	if o.Keep != nil {
		a.Keep = int(*o.Keep)
	}
	if o.Manual != nil {
		a.Manual = *o.Manual
	}
	return &a
}

// Number is a count that may be zero.
type Number uint32

// UnmarshalText reads a whole number.
func (n *Number) UnmarshalText(text []byte) error {
	parsed, err := strconv.ParseUint(strings.TrimSpace(string(text)), 10, 31)
	if *n = Number(parsed); err != nil {
		return fmt.Errorf("%.40q is not a count: write a whole number from 0 up", text)
	}
	return nil
}

// UnmarshalJSON reads a JSON number.
func (n *Number) UnmarshalJSON(data []byte) error { return n.UnmarshalText(data) }
