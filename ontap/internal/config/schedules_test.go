package config

import (
	"strings"
	"testing"
)

func TestSchedules(t *testing.T) {
	got, err := summary(`
schedules:
  - {name: busy, volumes: [db, logs], cron: 0 9-17 * * mon-fri, keep: 9, time_zone: UTC}
  - name: nightly
    volumes: db
    every: day
    at: 2:30
    keep: 3
volumes:
  - name: db
    snapshots: {hourly: 24, daily: 0, weekly: {keep: 4, day: Saturday, at: "23:00"}}
    autodelete: {below: 50G, keep: 0, manual: yes}
  - {name: logs, autodelete: on, snapshots: {daily: 7, hourly: {keep: 2, at: ":45"}}}
time_zone: Europe/Berlin
`)
	for _, want := range []string{
		`{name: "busy", volumes: ["db", "logs"], cron: "0 9-17 * * mon-fri", time_zone: "UTC", keep: 9}`,
		`{name: "nightly", volumes: ["db"], cron: "30 2 * * *", time_zone: "Europe/Berlin", keep: 3}`,
		`{name: "hourly", volumes: ["db"], cron: "5 * * * *", time_zone: "Europe/Berlin", keep: 24}`,
		`{name: "weekly", volumes: ["db"], cron: "0 23 * * sat", time_zone: "Europe/Berlin", keep: 4}`,
		`{name: "daily", volumes: ["logs"], cron: "10 0 * * *", time_zone: "Europe/Berlin", keep: 7}`,
		`{name: "hourly", volumes: ["logs"], cron: "45 * * * *", time_zone: "Europe/Berlin", keep: 2}`,
		`autodelete: {below: 50GiB, keep: 0, manual: true}`, `autodelete: {below: 10%, keep: 1, manual: false}`,
	} {
		if !strings.Contains(got, want) || strings.Count(got, "cron:") != 6 {
			t.Fatalf("got %v and\n%s\nwant six schedules, and %s", err, got, want)
		}
	}
	if again, err := summary(got); again != got {
		t.Errorf("read again, it is %v and\n%s", err, again)
	}
}

func TestScheduleProblems(t *testing.T) {
	const db = "volumes: [{name: db, snapshots: {daily: 7}}]\nschedules: "
	for _, tc := range [][2]string{
		{"time_zone: Berlin", `1: time_zone: there is no time zone "Berlin"`},
		{"volumes: [{name: a, snapshots: {dayly: 7}}]", `did you mean "daily"`},
		{"volumes: [{name: a, daily: 7}]", `indent it under "snapshots"`},
		{"volumes: [{name: a, snapshots: 7}]", "with the keys daily, hourly, weekly"},
		{"volumes: [{name: a, snapshots: {daily: -1}}]", "not a count"},
		{"volumes: [{name: a, snapshots: {daily: 100000}}]", "give keep, from 1 to"},
		{"volumes: [{name: a, snapshots: {daily: {at: 01:00}}}]", "give keep"},
		{"volumes: [{name: a, snapshots: {daily: {keep: 1, at: 24:00}}}]", "not a time of day"},
		{"volumes: [{name: a, snapshots: {daily: {keep: 1, day: mon}}}]", "only a weekly schedule"},
		{"volumes: [{name: a, snapshots: {hourly: {keep: 1, at: 01:00}}}]", "from :00 to :59"},
		{"volumes: [{name: a, snapshots: {weekly: {keep: 1, day: s}}}]", "not a weekday"},
		{"volumes: [{name: a, autodelete: {below: 100%}}]", "from 1% to 99%"},
		{"volumes: [{name: a, autodelete: {below: 10}}]", "such as 10%"},
		{"volumes: [{name: a, autodelete: 10%}]", "{below: 10%, keep: 1}"},
		{db + "{name: daily, volumes: db, keep: 1}", `2: the volume "db" gets the schedule "daily" twice, here and in line 1`},
		{db + "{name: hourly, volumes: [db, dbb], keep: 1}", `no volume "dbb" (did you mean "db"?)`},
		{db + "{name: hourly, keep: 1}", "volumes: [db, logs]"},
		{db + "{volumes: db, every: day, keep: 1}", "needs a name"},
		{db + "{name: x, volumes: db, keep: 1}", "does not say when"},
		{db + "{name: x, volumes: db, keep: 1, every: month}", "not a period"},
		{db + `{name: x, volumes: db, keep: 1, cron: "0 0 31 4 *"}`, "never comes"},
		{db + `{name: x, volumes: db, keep: 1, cron: "0 0 * * *", at: 01:00}`, "leave out"},
		{db + "\n  - cron: */5 * * * *", "in quotes"},
	} {
		if _, err := summary(tc[0]); err == nil || !strings.Contains(err.Error(), tc[1]) || strings.Contains(err.Error(), "\n") {
			t.Errorf("%s: got %v, want only %s", tc[0], err, tc[1])
		}
	}
}
