package provision

import (
	"fmt"
	"log/slog"
	"maps"
	"math/rand/v2"
	"net/netip"
	"strings"
	"testing"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/ontap/internal/value"
	"github.com/sheafnas/sheaf/vldb"
)

// facts returns all that a file could change, by keys such as "a size". What is off or missing has no key.
func facts(m *vldb.Map) map[string]string {
	all := map[string]string{}
	for _, a := range m.Addresses {
		all["floating"] += a.Prefix.String()
	}
	for _, v := range m.Volumes {
		all[v.Name+" exists"], all[v.Name+" size"], all[v.Name+" exports"] = "yes", fmt.Sprint(v.Size), fmt.Sprint(v.Exports)
		if v.Autodelete != nil {
			all[v.Name+" autodelete"] = fmt.Sprint(*v.Autodelete)
		}
		if s := m.Schedule(v.ID, "daily"); s != nil {
			all[v.Name+" daily"] = fmt.Sprint(s.ScheduleRule, len(s.Volumes))
		}
	}
	return all
}

type dice struct{ *rand.Rand }

func (d dice) name() string { return string(rune('a' + d.IntN(4))) }

func (d dice) entry(name string) Volume {
	return entry(fmt.Sprintf("%s,%dG,10.0.0.%d", name, 2+d.IntN(3), 1+d.IntN(3)))
}

func (d dice) file() *File {
	f := new(File)
	for _, name := range []string{"a", "b", "c", "d"} {
		if d.IntN(4) == 0 {
			continue
		}
		v := d.entry(name)
		if v.Exported = d.IntN(4) > 0; d.IntN(2) == 0 {
			v.Autodelete = &vldb.Autodelete{Below: vldb.Threshold{Percent: 1 + d.IntN(2)}}
		}
		f.Volumes = append(f.Volumes, v)
		if last := len(f.Schedules) - 1; last >= 0 && d.IntN(4) == 0 {
			f.Schedules[last].Volumes = append(f.Schedules[last].Volumes, name)
		} else if d.IntN(2) == 0 {
			f.Schedules = append(f.Schedules, daily(fmt.Sprintf("%s=%d", name, 1+d.IntN(3))))
		}
	}
	if n := d.IntN(3); n > 0 {
		f.Floating = []netip.Prefix{netip.MustParsePrefix(fmt.Sprintf("10.1.0.%d/24", n))}
	}
	return f
}

// command gives a command, and returns its words and the facts that it sets even if they were so already.
func (d dice) command(t *testing.T, c *Cluster) (words string, keys []string, err error) {
	m, name := c.DB.Map(), d.name()
	v, wanted := m.VolumeNamed(name), d.entry(name)
	commit := func(command vldb.Command, key string) (string, []string, error) {
		_, err := c.DB.Commit(command)
		return fmt.Sprintf("%T of %s", command, name), []string{name + " " + key}, err
	}
	switch n := d.IntN(8); {
	case n == 0:
		f := d.file()
		if err := applyChecked(t.Context(), c, f); err != nil {
			t.Fatal(err)
		}
		if rest, err := c.Preview(t.Context(), f); err != nil || len(rest.Changes) > 0 {
			t.Fatalf("after apply there remains %v, %v", rest, err)
		}
		return "apply", nil, nil
	case v == nil:
		_, err = c.VOD.Create(t.Context(), wanted.Spec(nil))
		return "create " + name, nil, err
	case n == 1:
		return "delete " + name, nil, c.VOD.Delete(t.Context(), v.ID)
	case n == 2:
		return commit(&vldb.RenameVolume{Volume: v.ID, Name: d.name()}, "exists")
	case n == 3:
		return commit(&vldb.ResizeVolume{Volume: v.ID, Size: uint64(wanted.Size)}, "size")
	case n == 4:
		return commit(&vldb.SetExports{Volume: v.ID, Seen: v.Exports, Rules: wanted.Exports}, "exports")
	case n == 5:
		return commit(&vldb.SetAutodelete{Volume: v.ID}, "autodelete")
	case n == 6:
		return commit(&vldb.RemoveSchedule{Volume: v.ID, Name: "daily"}, "daily")
	default:
		return commit(&vldb.SetSchedule{Plan: new(daily(name + "=9")).plan(m), Replace: true}, "daily")
	}
}

func changed(before, after map[string]string) (keys []string) {
	all := maps.Clone(before)
	maps.Copy(all, after)
	for key := range all {
		if before[key] != after[key] {
			keys = append(keys, key)
		}
	}
	return keys
}

// Three nodes start in any order with old, new and edited files, between commands.
func TestNoRestartUndoesACommand(t *testing.T) {
	var byFile, withheld int
	for seed := range uint64(100) {
		d, n := dice{rand.New(rand.NewPCG(seed, 0))}, new(node)
		c := newCluster(n, n, slog.New(slog.DiscardHandler))
		files, commanded := []*File{d.file()}, map[string]bool{}
		var story []string
		for range 30 {
			before := facts(n.m)
			if d.IntN(2) == 0 {
				words, keys, err := d.command(t, c)
				if err != nil && !vldb.IsRefusal(err) {
					t.Fatal(err)
				} else if err == nil {
					story = append(story, words)
					for _, key := range append(keys, changed(before, facts(n.m))...) {
						// The others of a group only lose a deleted member.
						bystander := strings.HasPrefix(words, "delete") && key[0] != words[len(words)-1]
						commanded[key] = commanded[key] || !bystander
					}
				}
				continue
			}
			if d.IntN(2) == 0 {
				files = append(files, d.file())
			}
			id, i := cf.NodeID(1+d.IntN(3)), d.IntN(len(files))
			story = append(story, fmt.Sprintf("start %d with file %d", id, i))
			if err := c.Start(t.Context(), id, files[i]); err != nil {
				t.Fatalf("seed %d: %q: %v", seed, story, err)
			}
			after := facts(n.m)
			for _, key := range changed(before, after) {
				if byFile++; commanded[key] || strings.HasSuffix(key, "exists") && after[key] == "" {
					t.Fatalf("seed %d: %q took %s from %q to %q", seed, story, key, before[key], after[key])
				}
			}
			if err := c.Start(t.Context(), id, files[i]); err != nil || !maps.Equal(facts(n.m), after) {
				t.Fatalf("seed %d: %q: the same start again changed %q: %v", seed, story, changed(after, facts(n.m)), err)
			}
			rest, _ := c.Preview(t.Context(), files[i])
			withheld += len(rest.Changes)
		}
		checkExport(t, c, seed)
	}
	if byFile < 1000 || withheld < 1000 {
		t.Errorf("files made %d changes and were denied %d: the stories are too tame", byFile, withheld)
	}
}

func checkExport(t *testing.T, c *Cluster, seed uint64) {
	f, _ := Export(c.DB.Map(), 1)
	if rest, err := c.Preview(t.Context(), f); err != nil || len(rest.Changes)+len(rest.Notes) > 0 {
		t.Fatalf("seed %d: an export differs by %v, %v", seed, rest, err)
	}
	fresh := new(node)
	if err := newCluster(fresh, fresh, c.Log).Start(t.Context(), 1, f); err != nil || !maps.Equal(facts(fresh.m), facts(c.DB.Map())) {
		t.Fatalf("seed %d: a cluster started from an export differs in %q: %v", seed, changed(facts(fresh.m), facts(c.DB.Map())), err)
	}
}

func TestAFilesDeletedVolumeOutlastsOthersInMemory(t *testing.T) {
	n := new(node)
	c := newCluster(n, n, slog.New(slog.DiscardHandler))
	story := []string{"start kept", "delete kept", "create v0"}
	for i := range 2*vldb.MaxVolumes + 5 {
		story = append(story, fmt.Sprintf("rename v%d v%d", i, i+1))
	}
	for _, line := range append(story, "start kept,2G") {
		if err := act(t.Context(), c, line); err != nil {
			t.Fatal(line, err)
		}
	}
	if n.m.VolumeNamed("kept") != nil || len(n.m.Retired) != 2*vldb.MaxVolumes {
		t.Errorf("it is %v, with %d names remembered", n.m.VolumeNamed("kept"), len(n.m.Retired))
	}
}

func TestWhatApplyCannotChangeIsAllNamed(t *testing.T) {
	n := new(node)
	c := newCluster(n, n, slog.New(slog.DiscardHandler))
	if err := act(t.Context(), c, "start a,2G b,2G"); err != nil {
		t.Fatal(err)
	}
	f := &File{Volumes: []Volume{{Name: "a", Copies: 3, StripeWidth: value.Size(64 << 10), Origin: "f:1"}, {Name: "b", Size: 1 << 30, Origin: "f:2"}}}
	_, err := c.Preview(t.Context(), f)
	for _, want := range []string{"f:1: volume a has `copies: 1` and `stripe_width: 1MiB`, which cannot be changed", `f:2: volume "b" cannot shrink`} {
		if !vldb.IsRefusal(err) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}
