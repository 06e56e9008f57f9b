package provision

import (
	"fmt"
	"log/slog"
	"strconv"
	"strings"
	"testing"

	"github.com/sheafnas/sheaf/vldb"
)

// daily reads VOLUME[+VOLUME...]=KEEP.
func daily(word string) Schedule {
	volumes, number, _ := strings.Cut(word, "=")
	keep, _ := strconv.Atoi(number)
	return Schedule{ScheduleRule: vldb.ScheduleRule{Name: "daily", Cron: "0 0 * * *", Zone: "UTC", Keep: keep}, Volumes: strings.Split(volumes, "+")}
}

// actOnSnapshots adds schedules to the words of act, and NAME! for a volume with autodelete.
func actOnSnapshots(t *testing.T, c *Cluster, line string) (err error) {
	m, words := c.DB.Map(), strings.Fields(line)
	switch words[0] {
	case "start":
		var f File
		for _, word := range words[1:] {
			if name, auto := strings.CutSuffix(word, "!"); auto {
				f.Volumes = append(f.Volumes, Volume{Name: name, Autodelete: &vldb.Autodelete{Below: vldb.Threshold{Percent: 5}}})
			} else if strings.Contains(word, "=") {
				f.Schedules = append(f.Schedules, daily(word))
			} else {
				f.Volumes = append(f.Volumes, entry(word))
			}
		}
		return c.Start(t.Context(), 1, &f)
	case "set":
		s := daily(words[1])
		return c.VOD.SetSchedule(s.plan(m), true)
	case "remove":
		_, err = c.DB.Commit(&vldb.RemoveSchedule{Volume: m.VolumeNamed(words[1]).ID, Name: "daily"})
	case "off":
		_, err = c.DB.Commit(&vldb.SetAutodelete{Volume: m.VolumeNamed(words[1]).ID})
	default:
		err = act(t.Context(), c, line)
	}
	return err
}

func TestSchedulesInTheFileAndCommands(t *testing.T) {
	for _, test := range []struct{ name, story, want string }{
		{"creates", "start a b c! a+b=7 c=2", "a+b=7 c=2 c!"},
		{"an edit applies", "start a a=7; start a! a=3", "a=3 a!"},
		{"so does a removal", "start a! b c a=7 b+c=1; start a b c", ""},
		{"a restart undoes no change", "start a a=7; set a=2; start a a=7", "a=2"},
		{"nor a removal", "start a! a=7; remove a; off a; start a! a=7", ""},
		{"nor does another edit", "start a! a=7; remove a; off a; start a! b b=1 a=7; start a,2G b b=1 a=7", "b=1"},
		{"a command's own schedule stays", "start a; set a=2; start a,2G", "a=2"},
		{"the order of a group means nothing", "start a b a+b=7; set a+b=2; start a b b+a=7", "a+b=2"},
		{"a group can split", "start a b a+b=7; start a b a=7 b=3", "a=7 b=3"},
		{"and form", "start a b a=7 b=3; start a b a+b=7", "a+b=7"},
		{"a volume that leaves the file keeps its own", "start a! b c a=7 b+c=1; start c", "a=7 a!"},
		{"a group outlives a volume", "start a b a+b=7; delete a; start a b a+b=7; start a b a+b=3", "b=3"},
		{"a schedule does not", "start a! a=7; delete a; start a! a=7; start a a=3", ""},
		{"it stays with a renamed volume", "start a c a+c=7; rename a b; start a c a+c=3", "b+c=7"},
		{"whatever the file calls that", "start a! a=7; rename a b; remove b; off b; start b! b=7", ""},
	} {
		n := new(node)
		c := newCluster(n, n, slog.New(slog.DiscardHandler))
		for line := range strings.SplitSeq(test.story, "; ") {
			if err := actOnSnapshots(t, c, line); err != nil {
				t.Fatalf("%s: %s: %v", test.name, line, err)
			}
		}
		var got []string
		for _, s := range n.m.Schedules {
			got = append(got, fmt.Sprintf("%s=%d", strings.Join(n.m.VolumeNames(s.Volumes), "+"), s.Keep))
		}
		for _, v := range n.m.Volumes {
			if v.Autodelete != nil {
				got = append(got, v.Name+"!")
			}
		}
		if strings.Join(got, " ") != test.want {
			t.Errorf("%s: got %q, want %q", test.name, got, test.want)
		}
	}
}
