package config

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/sheafnas/sheaf/ontap/internal/plain"
	"github.com/sheafnas/sheaf/ontap/internal/provision"
	"github.com/sheafnas/sheaf/ontap/internal/value"
	"github.com/sheafnas/sheaf/vldb"
	"github.com/sheafnas/sheaf/vod"
)

// listedSchedule is a schedule that has been read, and is not yet checked against the others.
type listedSchedule struct {
	provision.Schedule
	at *yaml.Node
}

func (r *reader) timeZone(field *string) setting {
	return r.scalar(func(text string) error {
		_, err := vod.LoadZone(text)
		if err == nil {
			*field = text
		}
		return err
	})
}

func (r *reader) verbatim(field *string) setting {
	return r.scalar(func(text string) error { *field = text; return nil })
}

// snapshots reads the short form, in which the key names the schedule and its period.
func (r *reader) snapshots(n *yaml.Node) (listed []listedSchedule) {
	period := func(name string, n *yaml.Node) {
		var o value.ScheduleOptions
		before := len(r.problems)
		switch {
		case n.Kind == yaml.MappingNode:
			r.settings(n, "a schedule", r.scheduleKeys(&o))
		case n.Value == "0":
			return
		default:
			r.scheduleKeys(&o)["keep"](name, n)
		}
		if len(r.problems) == before {
			listed = append(listed, r.schedule(n, name, &o)...)
		}
	}
	r.settings(n, "a volume's snapshots", map[string]setting{"hourly": period, "daily": period, "weekly": period})
	return listed
}

func (r *reader) scheduleKeys(o *value.ScheduleOptions) map[string]setting {
	return map[string]setting{
		"keep":      r.scalar(func(text string) (err error) { o.Keep, err = value.ParseCount(text); return err }),
		"at":        r.verbatim(&o.At),
		"day":       r.verbatim(&o.Day),
		"time_zone": r.timeZone(&o.Zone),
	}
}

// schedules reads the full form.
func (r *reader) schedules(key string, n *yaml.Node) {
	for _, item := range r.items(key, n, vldb.MaxSchedules) {
		var (
			o       value.ScheduleOptions
			name    string
			volumes []string
		)
		keys, before := r.scheduleKeys(&o), len(r.problems)
		keys["name"] = r.name("schedule", &name)
		keys["every"] = r.scalar(func(text string) error { return o.Every.UnmarshalText([]byte(text)) })
		// Within braces, tidy has put each * in quotes.
		keys["cron"] = r.scalar(func(text string) error { o.Cron = strings.ReplaceAll(text, `"*"`, "*"); return nil })
		keys["volumes"] = r.scalars(vldb.MaxGroup, func(text string) error { volumes = append(volumes, value.Words(text)...); return nil })
		if r.settings(item, "a schedule", keys); len(r.problems) > before {
			continue
		}
		for _, s := range r.schedule(item, name, &o) {
			s.Volumes = volumes
			r.listed = append(r.listed, s)
		}
	}
}

// schedule returns one schedule, or none after a problem.
func (r *reader) schedule(n *yaml.Node, name string, o *value.ScheduleOptions) []listedSchedule {
	o.Zone = cmp.Or(o.Zone, r.zone)
	rule, err := o.Rule(name)
	if err != nil {
		r.fail(n, "%v", err)
		return nil
	}
	return []listedSchedule{{provision.Schedule{ScheduleRule: rule, Origin: r.place(n.Line)}, n}}
}

// checkSchedules returns the schedules of both forms, once all volumes are known.
func (r *reader) checkSchedules(volumes []provision.Volume) (all []provision.Schedule) {
	names := make([]string, len(volumes))
	for i := range volumes {
		names[i] = volumes[i].Name
	}
	lines := map[[2]string]int{}
	for i, s := range r.listed {
		if len(s.Volumes) == 0 || len(s.Volumes) > vldb.MaxGroup {
			r.fail(s.at, "a schedule needs from 1 to %d volumes: write them as volumes: [db, logs]", vldb.MaxGroup)
		}
		if i == vldb.MaxSchedules {
			r.fail(s.at, "a cluster has at most %d schedules: one can cover several volumes", vldb.MaxSchedules)
		}
		for _, volume := range s.Volumes {
			key := [2]string{volume, s.Name}
			switch {
			case !slices.Contains(names, volume):
				fix := ": add it under \"volumes\""
				if meant := plain.Closest(volume, names); meant != "" {
					fix = fmt.Sprintf(" (did you mean %q?)", meant)
				}
				r.fail(s.at, "this file has no volume %.70q%s", volume, fix)
			case lines[key] != 0:
				r.fail(s.at, "the volume %q gets the schedule %q twice, here and in line %d: rename or remove one", volume, s.Name, lines[key])
			}
			lines[key] = s.at.Line
		}
		all = append(all, s.Schedule)
	}
	return all
}

// autodelete reads a switch, or the settings.
func (r *reader) autodelete(field **vldb.Autodelete) setting {
	return func(key string, n *yaml.Node) {
		var o value.AutodeleteOptions
		on := true
		if n.Kind == yaml.MappingNode {
			r.settings(n, key, map[string]setting{
				"below":  optional(r, &o.Below, fromText[value.Threshold]),
				"keep":   optional(r, &o.Keep, fromText[value.Number]),
				"manual": optional(r, &o.Manual, value.ParseBool),
			})
		} else {
			r.scalar(func(text string) (err error) {
				if on, err = value.ParseBool(text); err != nil {
					return fmt.Errorf("%w, or settings such as {below: 10%%, keep: 1}", err)
				}
				return nil
			})(key, n)
		}
		if on {
			*field = o.Apply(nil)
		}
	}
}
