package dblade

import (
	"context"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/vldb"
	"github.com/sheafnas/sheaf/vldb/paths"
)

// newDiffRig keeps every image, since the map has heard of none.
func newDiffRig(t *testing.T) (*rig, *user) {
	r := newRoomyRig(t, 1<<30)
	r.volumes.Volumes[0].Rules = []vldb.StripingRule{{Members: []int{0}}}
	return r, r.as(t, 0, 0)
}

func (u *user) log(change cf.Change) {
	u.t.Helper()
	must(u.t, u.rig.replica(member1).running.Load().keeper.Tell(change))
}

type pageCounter struct {
	cf.Blade
	pages *int
}

func (c pageCounter) Diff(ctx context.Context, q cf.DiffQuery) (cf.DiffPage, error) {
	*c.pages++
	return c.Blade.Diff(ctx, q)
}

func (u *user) diff(from, to cf.SnapshotID) (lines []string, pages int) {
	u.t.Helper()
	ask := func(_ cf.MemberID, op func(cf.Blade) error) error { return op(pageCounter{u.rig.Blade, &pages}) }
	must(u.t, paths.Diff(u.t.Context(), paths.Members{Volume: u.rig.volumes.Volumes[0], Scheduler: sched.System{}, Ask: ask}, from, to, func(d cf.Difference) error {
		lines = append(lines, strings.TrimSpace(fmt.Sprintf("%v %s %s", d.Kind, d.Path, d.To)))
		return nil
	}))
	slices.Sort(lines)
	return lines, pages
}

type place struct {
	dir  cf.FileID
	name string
}

type listed struct {
	place
	cf.Attr
	data string
}

// tree lists a whole snapshot, by path.
func (u *user) tree(snapshot cf.SnapshotID) map[string]listed {
	all, in := map[string]listed{}, *u
	in.call.Snapshot = snapshot
	var walk func(cf.FileID, string)
	walk = func(dir cf.FileID, path string) {
		var res cf.Listing
		must(u.t, u.rig.ReadDir(&in.call, dir, cf.Page{After: 2, Budget: mib, WithAttrs: true}, &res))
		for _, e := range res.Entries {
			data, _ := in.read(e.Attr.ID, 0, 16) // a directory has none
			all[path+"/"+string(e.Name)] = listed{place{dir, string(e.Name)}, e.Attr, string(data)}
			if e.Attr.Type == cf.Directory {
				walk(e.Attr.ID, path+"/"+string(e.Name))
			}
		}
	}
	walk(cf.Root, "")
	return all
}

// stir makes random changes, of which some are refused.
func (u *user) stir(rng *rand.Rand, changes int) {
	dirs, files := []cf.FileID{cf.Root}, []listed{{place: place{cf.Root, "x"}}}
	tree := u.tree(0)
	for _, path := range slices.Sorted(maps.Keys(tree)) {
		if files = append(files, tree[path]); tree[path].Type == cf.Directory {
			dirs = append(dirs, tree[path].ID)
		}
	}
	for range changes {
		dir, f, name := dirs[rng.IntN(len(dirs))], files[rng.IntN(len(files))], fmt.Appendf(nil, "%0100d\xff", rng.IntN(60))
		_ = u.try([]cf.Change{
			creation(dir, string(name), cf.Regular, 0o644), creation(cf.Root, string(name), cf.Regular, 0o644), creation(dir, string(name), cf.Directory, 0o755),
			&cf.Remove{Dir: f.dir, Name: []byte(f.name), Directory: f.Type == cf.Directory},
			&cf.Rename{Dir: f.dir, Name: []byte(f.name), ToDir: dir, ToName: name},
			&cf.Link{File: f.ID, Dir: dir, Name: name},
			&cf.Write{File: f.ID, Data: noise(rng.Uint64(), 16)},
			&cf.SetAttr{File: f.ID, Attr: cf.NewAttr{Fields: cf.SetMode, Mode: cf.Mode(rng.IntN(0o777))}},
		}[rng.IntN(8)])
	}
}

// checkDiff compares the lines with all the names and files of two snapshots.
func checkDiff(t *testing.T, lines []string, first, second map[string]listed, kinds map[string]int) {
	t.Helper()
	only := func(here, there map[string]listed) map[string]bool {
		paths, others := map[string]bool{}, map[place]cf.FileID{}
		for _, f := range there {
			others[f.place] = f.ID
		}
		for path, f := range here {
			if others[f.place] != f.ID {
				paths[path] = true
			}
		}
		return paths
	}
	gone, came, modified, before := only(first, second), only(second, first), map[cf.FileID]bool{}, map[cf.FileID]listed{}
	for _, f := range first {
		before[f.ID] = f
	}
	for _, f := range second {
		if old, ok := before[f.ID]; ok && (old.Mode != f.Mode || old.data != f.data) {
			modified[f.ID] = true
		}
	}
	unreported := maps.Clone(modified)
	take := func(paths map[string]bool, path string) bool { defer delete(paths, path); return paths[path] }
	for _, line := range lines {
		words, right := strings.Split(line, " "), false
		switch kinds[words[0]]++; words[0] {
		case "added":
			f := second[words[1]]
			right = take(came, words[1]) && (f.Type != cf.Directory || before[f.ID].Type == 0)
		case "removed":
			right = take(gone, words[1])
		case "renamed":
			right = take(gone, words[1]) && take(came, words[2]) && first[words[1]].ID == second[words[2]].ID
		case "modified":
			right = modified[second[words[1]].ID]
			delete(unreported, second[words[1]].ID)
		}
		if !right {
			t.Fatalf("wrong line %q", line)
		}
	}
	if len(gone)+len(came)+len(unreported) > 0 || len(slices.Compact(slices.Clone(lines))) != len(lines) {
		t.Fatalf("a line is repeated, or some are missing: gone %v, came %v, modified %v", gone, came, unreported)
	}
}

func TestDiffAgreesWithListingEverything(t *testing.T) {
	r, u := newDiffRig(t)
	rng, kinds, era := rand.New(rand.NewPCG(1, 0)), map[string]int{}, cf.Era(0)
	trees := map[cf.SnapshotID]map[string]listed{}
	for id := cf.SnapshotID(1); id <= 15; id++ {
		if id%7 == 0 {
			era++
			u.log(&cf.RestoreImage{Snapshot: id - 3, Era: era})
			r.volumes.Volumes[0].Restored.Era = era
		}
		for range 4 {
			u.stir(rng, rng.IntN(40))
		}
		u.log(&cf.AddImage{Snapshot: id, Era: era})
		trees[id] = u.tree(id)
		for _, other := range []cf.SnapshotID{max(id-1, 1), 1 + cf.SnapshotID(rng.IntN(int(id)))} {
			for _, pair := range [][2]cf.SnapshotID{{id, other}, {other, id}} {
				lines, _ := u.diff(pair[0], pair[1])
				checkDiff(t, lines, trees[pair[0]], trees[pair[1]], kinds)
			}
		}
	}
	if len(kinds) != 4 {
		t.Errorf("the lines were only %v", kinds)
	}
}

func TestDiffReadsInProportionToTheChange(t *testing.T) {
	r, u := newDiffRig(t)
	const files = 6000
	name := func(i int) string { return fmt.Sprintf("%0200d", i) }
	u.log(&cf.AddImage{Snapshot: 1})
	dir, linked := u.create(cf.Root, "big", cf.Directory, 0o755), u.fill("linked", nil)
	var file cf.FileID
	for i := range files {
		file = u.create(dir, name(i), cf.Regular, 0o644)
	}
	u.log(&cf.AddImage{Snapshot: 2})
	u.do(&cf.Write{File: file, Data: []byte("x")})
	u.do(&cf.SetAttr{File: file, Attr: cf.NewAttr{Fields: cf.SetSize | cf.SetMtime, Mtime: u.attr(file).Btime}})
	u.do(removal(dir, name(7)))
	u.create(dir, name(7), cf.Regular, 0o644) // with the same inode number
	u.do(&cf.Rename{Dir: dir, Name: []byte(name(8)), ToDir: cf.Root, ToName: []byte("out")})
	u.do(&cf.Rename{Dir: cf.Root, Name: []byte("big"), ToDir: cf.Root, ToName: []byte("large")})
	u.log(&cf.AddImage{Snapshot: 3})
	u.do(&cf.Link{File: linked, Dir: dir, Name: []byte("brief")})
	u.do(removal(dir, "brief"))
	u.do(&cf.Write{File: linked, Data: []byte("x")})
	u.log(&cf.AddImage{Snapshot: 4})
	must(t, r.agg.Checkpoint())
	must(t, r.powerCycle())
	u.attr(cf.Root)

	before := r.agg.Stats().Read
	want := []string{"added /large/" + name(7), "modified /large/" + name(files-1), "removed /big/" + name(7), "renamed /big /large", "renamed /big/" + name(8) + " /out"}
	if got, _ := u.diff(2, 3); !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
	if read := (r.agg.Stats().Read - before) / cf.BlockSize; read == 0 || read > 50 {
		t.Errorf("it read %d blocks, of over 1000", read)
	}
	if got, _ := u.diff(3, 4); !slices.Equal(got, []string{"modified /linked"}) {
		t.Errorf("a file that has lost its newest name gave %q", got)
	}
	if got, pages := u.diff(2, 1); len(slices.Compact(got)) != files+2 || len(got) != files+2 || pages < 5 {
		t.Errorf("removing %d paths gave %d lines in %d pages", files+2, len(got), pages)
	}
	_, err := r.Diff(context.Background(), cf.DiffQuery{Member: member1, Image: 1, Other: 9})
	wantErr(t, "a missing image", err, cf.ErrStale)
}

func TestALongPathLosesItsStart(t *testing.T) {
	_, u := newDiffRig(t)
	dir, name := cf.Root, strings.Repeat("n", cf.MaxName)
	for range 17 {
		dir = u.create(dir, name, cf.Directory, 0o755)
	}
	u.log(&cf.AddImage{Snapshot: 1})
	u.create(dir, "file", cf.Regular, 0o644)
	u.log(&cf.AddImage{Snapshot: 2})
	if got, _ := u.diff(1, 2); !slices.Equal(got, []string{"added ..." + strings.Repeat("/"+name, 15) + "/file"}) {
		t.Errorf("got %q", got)
	}
}
