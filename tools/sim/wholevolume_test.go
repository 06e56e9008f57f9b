package sim

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/vldb"
	"github.com/sheafnas/sheaf/vldb/paths"
	"github.com/sheafnas/sheaf/vldb/route"
	"github.com/sheafnas/sheaf/vod"
)

// These are the features of whole volumes, over directories and files on every member.

func (w *Workload) homeOf(file cf.FileID) int { return int(uint32(w.Volume().Home(file.Inode).ID)) }

func (w *Workload) mustChange(cl *Client, change cf.Change) cf.FileID {
	res, err := cl.Change(change)
	w.Must(err)
	return res.File.After.ID
}

// newDirOn makes a directory again and again, until it is a member's turn.
func (w *Workload) newDirOn(cl *Client, member int, parent cf.FileID, name string) cf.FileID {
	for {
		if dir := w.mustChange(cl, &cf.Create{Dir: parent, Name: []byte(name), Type: cf.Directory}); w.homeOf(dir) == member {
			return dir
		}
		w.mustChange(cl, &cf.Remove{Dir: parent, Name: []byte(name), Directory: true})
	}
}

// newFileIn makes a file whose home is some member, and moves it into a directory.
func (w *Workload) newFileIn(cl *Client, member int, dir cf.FileID, name string, data []byte) cf.FileID {
	cradle := w.newDirOn(cl, member, cf.Root, "cradle")
	file := w.mustChange(cl, &cf.Create{Dir: cradle, Name: []byte(name), Type: cf.Regular})
	_, err := cl.Write(file, 0, data)
	w.Must(err)
	w.mustChange(cl, &cf.Rename{Dir: cradle, Name: []byte(name), ToDir: dir, ToName: []byte(name)})
	w.mustChange(cl, &cf.Remove{Dir: cf.Root, Name: []byte("cradle"), Directory: true})
	return file
}

func (w *Workload) newFileOn(cl *Client, member int, name string, data []byte) cf.FileID {
	return w.newFileIn(cl, member, cf.Root, name, data)
}

func longName(i int) string { return fmt.Sprintf("%0200d", i) }

// growUntilSplit adds files to a directory until all members have a part, and returns how many.
func (w *Workload) growUntilSplit(cl *Client, dir cf.FileID) (files int) {
	for ; !w.splitOf(cl, dir).Finished(); files++ {
		w.mustChange(cl, &cf.Create{Dir: dir, Name: []byte(longName(files)), Type: cf.Regular})
		w.Outside.Sleep(10 * time.Millisecond)
	}
	return files
}

func (w *Workload) splitOf(cl *Client, dir cf.FileID) cf.Split {
	attr, err := sendHome(cl, dir, func(b cf.Blade, call *cf.Call, res *cf.Attr) error { return b.GetAttr(call, dir, res) })
	w.Must(err)
	return attr.Split
}

type walked struct {
	cf.Attr
	dir  cf.FileID
	name string
}

// walk lists all that a mount has, by path.
func (w *Workload) walk(cl *Client) map[string]walked {
	all := map[string]walked{}
	var enter func(cf.FileID, string)
	enter = func(dir cf.FileID, path string) {
		for after, ended := uint64(2), false; !ended; {
			page := cf.Page{After: after, Budget: mib, WithAttrs: true}
			res, err := send(cl, func(l *Life, v *vldb.Volume, call *cf.Call, res *cf.Listing) error {
				return l.Router.ReadDir(v, call, dir, page, res)
			})
			w.Must(err)
			for _, e := range res.Entries {
				below := path + "/" + string(e.Name)
				if all[below], after = (walked{e.Attr, dir, string(e.Name)}), e.Cookie; e.Attr.Type == cf.Directory {
					enter(e.Attr.ID, below)
				}
			}
			ended = res.EOF
		}
	}
	enter(cf.Root, "")
	return all
}

func splittingEarly(shape Shape) Shape {
	shape.SplitBlocks = 2
	return shape
}

func TestARestoreIsOneInstantOnAllMembers(t *testing.T) {
	for _, shape := range []Shape{oneCopy(), threeNodes()} {
		t.Run(fmt.Sprint(shape.Copies, " copies"), func(t *testing.T) {
			play(t, shape, func(w *Workload, cl *Client) {
				old := []byte("restored")
				var dirs, files [3]cf.FileID
				for i := range dirs {
					dirs[i] = w.newDirOn(cl, i, cf.Root, fmt.Sprint("dir", i))
					files[i] = w.newFileIn(cl, i, dirs[i], "file", old)
				}
				snapshot, readers := w.Snapshot("s"), []*Client{w.NewClient(1), w.NewClient(2), w.NewClient(3)}
				for round := range 9 {
					for _, file := range files {
						_, err := cl.Write(file, 0, []byte("replaced"))
						w.Must(err)
					}
					w.AtMoment = func(m Moment) {
						if m.Step == "CommitRestore" && !m.After {
							w.Outside.Go(func() { w.delay(w.Nodes[round%3], round/3) })
						}
					}
					// Each reader waits at its own member, and then finds the restore at the others, where its changes stay.
					sched.Each(w.Outside, 1+len(readers), func(role int) {
						if role == len(readers) {
							w.MustDo(&vldb.RestoreVolume{Volume: 1, Snapshot: snapshot})
							return
						}
						reader := readers[role]
						for got := []byte(nil); !bytes.Equal(got, old); w.Outside.Sleep(5 * time.Millisecond) {
							got, _, _ = reader.Read(files[role], 0, len(old))
						}
						for i := range files {
							w.mustChange(reader, &cf.Create{Dir: dirs[i], Name: fmt.Append(nil, "after", role), Type: cf.Regular})
							got, _, err := reader.Read(files[i], 0, len(old))
							w.expect(err == nil && bytes.Equal(got, old), "round %d: member %d had the restore, and then member %d had %q: %v", round, role, i, got, err)
						}
					})
					w.AwaitHealth()
					tree := w.walk(cl)
					w.expect(len(tree) == 1+3*(2+len(readers)), "round %d: the volume has %q", round, slices.Sorted(maps.Keys(tree)))
				}
				w.Outside.Sleep(time.Second) // for the followers to apply the last create
				w.CheckCopies()
			})
		})
	}
}

// delay keeps a node from a job for a while: by a late map, a kill or a freeze.
func (w *Workload) delay(n *Node, how int) {
	switch how {
	case 0:
		n.Lagging = true
		defer func() { n.Lagging = false }()
	case 1:
		w.Outside.Sleep(w.Between(0, 10*time.Millisecond))
		w.Kill(n)
		defer w.Start(n)
	default:
		defer n.Process.Pause(false)()
	}
	w.Outside.Sleep(2 * time.Second)
}

func (w *Workload) diff(from, to cf.SnapshotID) (all []cf.Difference) {
	n := w.DB.Leader() // whose map is the newest
	w.Outside.Sleep(10 * time.Millisecond)
	w.expect(w.On(n, time.Minute, func(l *Life) {
		w.Must(l.VOD.Diff(context.Background(), 1, from, to, func(d cf.Difference) error {
			all = append(all, d)
			return nil
		}))
	}), "the comparison did not end")
	return all
}

// stirTree makes random changes, of which some are refused. One directory gets many, so that it splits.
func (w *Workload) stirTree(cl *Client, changes int) {
	tree, dirs := w.walk(cl), []cf.FileID{cf.Root}
	files := []walked{{dir: cf.Root, name: "none"}}
	for _, path := range slices.Sorted(maps.Keys(tree)) {
		if files = append(files, tree[path]); tree[path].Type == cf.Directory {
			dirs = append(dirs, tree[path].ID)
		}
	}
	for range changes {
		dir, f, name := dirs[w.Rand.IntN(len(dirs))*w.Rand.IntN(2)], files[w.Rand.IntN(len(files))], []byte(longName(w.Rand.IntN(100)))
		switch choice := w.Rand.IntN(9); {
		case choice == 0 && f.Type == cf.Regular:
			_, _ = cl.Write(f.ID, uint64(w.Rand.IntN(2*StripeWidth)), []byte("x"))
		case f.Type != 0 || choice < 3:
			_, _ = cl.Change([]cf.Change{
				&cf.Create{Dir: dir, Name: name, Type: cf.Regular}, &cf.Create{Dir: dir, Name: name, Type: cf.Regular}, &cf.Create{Dir: dir, Name: name, Type: cf.Directory},
				&cf.Remove{Dir: f.dir, Name: []byte(f.name), Either: true},
				&cf.Rename{Dir: f.dir, Name: []byte(f.name), ToDir: dir, ToName: name}, &cf.Rename{Dir: f.dir, Name: []byte(f.name), ToDir: f.dir, ToName: name},
				&cf.Link{File: f.ID, Dir: dir, Name: name}, &cf.Link{File: f.ID, Dir: cf.Root, Name: name},
				&cf.SetAttr{File: f.ID, Attr: cf.NewAttr{Fields: cf.SetMode, Mode: cf.Mode(w.Rand.IntN(0o777))}},
			}[choice])
		}
	}
}

// checkDiff compares differences with all the names and files of two snapshots.
func (w *Workload) checkDiff(lines []cf.Difference, first, second map[string]walked, seen map[string]int) {
	only := func(here, there map[string]walked) map[string]bool {
		others, paths := map[walked]bool{}, map[string]bool{}
		for _, f := range there {
			others[walked{cf.Attr{ID: f.ID}, f.dir, f.name}] = true
		}
		for path, f := range here {
			if !others[walked{cf.Attr{ID: f.ID}, f.dir, f.name}] {
				paths[path] = true
			}
		}
		return paths
	}
	gone, came, modified, before := only(first, second), only(second, first), map[cf.FileID]bool{}, map[cf.FileID]walked{}
	for _, f := range first {
		before[f.ID] = f
	}
	single := map[cf.FileID]bool{} // those that have one name in each
	for _, f := range second {
		if old, ok := before[f.ID]; ok {
			single[f.ID] = f.Type == cf.Directory || f.Links == 1 && old.Links == 1
			if old.Mode != f.Mode || f.Type == cf.Regular && (old.Mtime != f.Mtime || old.Size != f.Size) {
				modified[f.ID] = true
			}
		}
	}
	unreported := maps.Clone(modified)
	take := func(paths map[string]bool, path string) bool { defer delete(paths, path); return paths[path] }
	for _, d := range lines {
		path, right := string(d.Path), false
		switch seen[d.Kind.String()]++; d.Kind {
		case cf.Added:
			right = take(came, path) && !single[second[path].ID]
		case cf.Removed:
			right = take(gone, path) && !single[first[path].ID]
		case cf.Renamed:
			from, to := first[path], second[string(d.To)]
			if right = take(gone, path) && take(came, string(d.To)) && from.ID == to.ID; w.homeOf(from.dir) != w.homeOf(to.dir) {
				seen["renamed across members"]++
			}
		case cf.Modified:
			right = modified[second[path].ID]
			delete(unreported, second[path].ID)
		}
		w.expect(right, "wrong: %v %s %s", d.Kind, d.Path, d.To)
	}
	w.expect(len(gone)+len(came)+len(unreported) == 0, "missing: gone %v, came %v, modified %v", gone, came, unreported)
}

func (w *Workload) findPaths(n *Node, snapshot cf.SnapshotID, files ...cf.FileID) (paths [][]byte, err error) {
	w.expect(w.On(n, time.Minute, func(l *Life) { paths, err = l.VOD.FindPaths(context.Background(), w.Volume(), snapshot, files) }), "no paths came")
	return paths, err
}

func TestDiffAndPathsAgreeWithListingAllMembers(t *testing.T) {
	play(t, splittingEarly(oneCopy()), func(w *Workload, cl *Client) {
		w.DB.MapDelay = time.Millisecond
		var ids []cf.SnapshotID
		trees, seen := map[cf.SnapshotID]map[string]walked{}, map[string]int{}
		for round := range 10 {
			if round == 7 {
				w.MustDo(&vldb.RestoreVolume{Volume: 1, Snapshot: ids[1]})
			}
			for range 3 {
				w.stirTree(cl, 20)
			}
			id := w.Snapshot(fmt.Sprint("s", round))
			ids, trees[id] = append(ids, id), w.walk(cl.In(1, id))
			for _, other := range []cf.SnapshotID{ids[max(round-1, 0)], ids[w.Rand.IntN(len(ids))]} {
				w.checkDiff(w.diff(id, other), trees[id], trees[other], seen)
				w.checkDiff(w.diff(other, id), trees[other], trees[id], seen)
			}
			tree := trees[id]
			var files []cf.FileID
			for _, path := range slices.Sorted(maps.Keys(tree)) {
				files = append(files, tree[path].ID)
			}
			paths, err := w.findPaths(w.Nodes[round%3], id*cf.SnapshotID(round%2), files...)
			for i, path := range paths {
				if path != nil {
					seen["paths"]++
				}
				// Only a file that has had several names can have lost the one that it notes.
				isDir := slices.ContainsFunc(slices.Collect(maps.Values(tree)), func(f walked) bool { return f.ID == files[i] && f.Type == cf.Directory })
				w.expect(err == nil && (tree[string(path)].ID == files[i] || path == nil && !isDir), "%v has the path %q: %v", files[i], path, err)
			}
			if w.splitOf(cl, cf.Root).Parts != 0 {
				seen["split"]++
			}
		}
		w.expect(len(seen) == 7, "it saw only %v", seen)
	})
}

func TestASplitIsNoDifference(t *testing.T) {
	play(t, splittingEarly(oneCopy()), func(w *Workload, cl *Client) {
		w.DB.MapDelay = time.Millisecond
		dir, other := w.newDirOn(cl, 1, cf.Root, "big"), w.newDirOn(cl, 2, cf.Root, "other")
		var files []cf.FileID
		for i := range 12 {
			files = append(files, w.mustChange(cl, &cf.Create{Dir: dir, Name: []byte(longName(1000 + i)), Type: cf.Regular}))
		}
		whole := w.Snapshot("whole")
		w.expect(w.splitOf(cl, dir).Parts == 0, "it has split too early")
		for i := range w.growUntilSplit(cl, dir) {
			w.mustChange(cl, &cf.Remove{Dir: dir, Name: []byte(longName(i))})
		}
		split := w.Snapshot("split")
		w.expectDiff(whole, split)
		w.expectDiff(split, whole)

		// Most of these names have left the home of their files, which has to find them.
		var want []string
		for i, file := range files {
			_, err := cl.Write(file, 0, []byte("x"))
			w.Must(err)
			want = append(want, "modified /large/"+longName(1000+i))
		}
		w.mustChange(cl, &cf.Link{File: files[0], Dir: other, Name: []byte("brief")})
		w.mustChange(cl, &cf.Remove{Dir: other, Name: []byte("brief")})
		w.mustChange(cl, &cf.Rename{Dir: cf.Root, Name: []byte("big"), ToDir: cf.Root, ToName: []byte("large")})
		w.expectDiff(whole, w.Snapshot("later"), append(want, "renamed /big")...)

		// Without a member, only the paths that lead through it are missing.
		near := w.newFileIn(cl, 1, cf.Root, "near", nil)
		far := w.newFileIn(cl, 1, other, "far", nil)
		w.Kill(w.Nodes[2])
		paths, err := w.findPaths(w.Nodes[0], 0, near, far)
		w.expect(errors.Is(err, cf.ErrUnavailable) && string(paths[0]) == "/near" && paths[1] == nil, "it found %q: %v", paths, err)
	})
}

// tracing counts what a comparison asks of members.
type tracing struct {
	cf.Blade
	calls, items *int
}

func (b tracing) Diff(ctx context.Context, q cf.DiffQuery) (cf.DiffPage, error) {
	page, err := b.Blade.Diff(ctx, q)
	*b.calls, *b.items = *b.calls+1, *b.items+len(page.Names)+len(page.Modified)
	return page, err
}

func (b tracing) Trace(ctx context.Context, q cf.TraceQuery) (cf.Traces, error) {
	*b.calls, *b.items = *b.calls+1, *b.items+len(q.Inodes)+len(q.Places)
	return b.Blade.Trace(ctx, q)
}

func TestDiffAsksInProportionToTheChange(t *testing.T) {
	play(t, splittingEarly(oneCopy()), func(w *Workload, cl *Client) {
		const files = 1000
		dir, other := w.newDirOn(cl, 1, cf.Root, "big"), w.newDirOn(cl, 2, cf.Root, "other")
		empty := w.Snapshot("empty")
		for i := range files {
			w.mustChange(cl, &cf.Create{Dir: dir, Name: []byte(longName(i)), Type: cf.Regular})
		}
		full := w.Snapshot("full")
		w.mustChange(cl, &cf.Rename{Dir: dir, Name: []byte(longName(7)), ToDir: other, ToName: []byte("out")})
		later := w.Snapshot("later")
		cost := func(from, to cf.SnapshotID) (lines, calls, items int) {
			w.On(w.Nodes[0], time.Minute, func(l *Life) {
				ask := func(id cf.MemberID, op func(cf.Blade) error) error {
					return l.Router.Try(w.DB.Map().Member(id), func(b cf.Blade) error { return op(tracing{b, &calls, &items}) })
				}
				w.Must(paths.Diff(context.Background(), paths.Members{Volume: w.Volume(), Scheduler: l.Process, Ask: ask}, from, to, func(cf.Difference) error {
					lines++
					return nil
				}))
			})
			return lines, calls, items
		}
		lines, calls, items := cost(full, later)
		w.expect(lines == 1 && items < 30, "one rename gave %d lines, from %d items in %d calls", lines, items, calls)
		lines, calls, items = cost(empty, full)
		w.expect(lines == files && calls < 30 && items < 3*files, "%d new files gave %d lines, from %d items in %d calls", files, lines, items, calls)
	})
}

// isTableOf matches the leaves of directories that hold some of the files.
func isTableOf(block []byte, files map[string]walked) bool {
	for _, f := range files {
		entry := binary.LittleEndian.AppendUint64(binary.LittleEndian.AppendUint64(nil, f.ID.Inode), f.ID.Uniquifier)
		if len(f.name) > 100 && bytes.Contains(block, append(append(entry, byte(f.Type)), f.name...)) {
			return true
		}
	}
	return false
}

// A clone of the volume, a restore, the list of snapshots and a copy that was away all have to cope with parts.
func TestPartsOfDirectoriesAreClonedRestoredAndCaughtUp(t *testing.T) {
	shape := splittingEarly(threeNodes())
	shape.LogWindow = 16 << 10
	play(t, shape, func(w *Workload, cl *Client) {
		w.Snapshot("before")
		dir := w.newDirOn(cl, 2, cf.Root, "big")
		w.newFileIn(cl, 1, dir, "file", []byte("x"))
		whole := w.Snapshot("whole")
		w.Kill(w.Nodes[0])
		files := w.growUntilSplit(cl, dir)
		w.newDirOn(cl, 0, dir, "sub")
		w.write(cl, 0, w.Pattern(mib)) // which takes every log past the window
		split, want := w.Snapshot("split"), w.walk(cl)
		w.Start(w.Nodes[0])
		w.AwaitHealth()
		w.Kill(w.Nodes[1]) // so that the copies that caught up are needed
		same := func(cl *Client, what string) {
			got := w.walk(cl)
			w.expect(maps.EqualFunc(got, want, func(a, b walked) bool {
				return a.ID == b.ID && a.Links == b.Links && a.Size == b.Size && a.Mtime == b.Mtime
			}),
				"%s has %d names that are not the %d expected", what, len(got), len(want))
		}
		same(cl, "the volume")
		w.Start(w.Nodes[1])
		w.AwaitHealth()

		// A part whose blocks rot is repaired from the other copies.
		isLeaf := func(block []byte) bool { return isTableOf(block, want) }
		w.damage(w.Nodes[1], len(w.Nodes[1].Disk.Find(isLeaf)), isLeaf)
		same(cl, "the volume with a rotten copy")
		w.expect(w.CheckCopies() > 0, "no block was repaired")

		list, err := send(cl, func(l *Life, v *vldb.Volume, call *cf.Call, res *cf.Listing) error {
			return l.Router.ReadDir(v, call, dir, cf.Page{Images: true, Budget: 9, EntryCost: 1}, res)
		})
		w.expect(err == nil && len(list.Entries) == 2, "the directory is in %+v: %v", list.Entries, err)
		for i, id := range []cf.SnapshotID{whole, split} {
			attr, err := cl.In(1, id).GetAttr(dir)
			w.expect(err == nil && list.Entries[i].Attr == attr && attr.Links == uint32(2+i), "its list has %+v, and snapshot %d %+v: %v", list.Entries[i], id, attr, err)
		}

		clone := cl.In(w.MustDo(&vldb.CloneVolume{Volume: 1, Snapshot: split, Name: "clone"}).Target, 0)
		same(clone, "the clone")
		for i := range files {
			w.mustChange(clone, &cf.Rename{Dir: dir, Name: []byte(longName(i)), ToDir: dir, ToName: []byte(longName(files + i))})
		}
		w.expect(len(w.walk(clone)) == len(want), "renames have changed the number of the clone's names")

		// A restore to before the split takes the parts away, and the directory splits again.
		last, err := cl.GetAttr(dir)
		w.Must(err)
		w.MustDo(&vldb.RestoreVolume{Volume: 1, Snapshot: whole})
		now, err := cl.GetAttr(dir)
		w.expect(err == nil && now.Change > last.Change && now.Ctime != last.Ctime && len(w.walk(cl)) == 3, "it went from %+v to %+v: %v", last, now, err)
		w.growUntilSplit(cl, dir)
		w.MustDo(&vldb.RestoreVolume{Volume: 1, Snapshot: split})
		same(cl, "the restored volume")
		w.AwaitHealth()
		w.CheckCopies()
	})
}

func TestClonesBetweenHomes(t *testing.T) {
	play(t, oneCopy(), func(w *Workload, cl *Client) {
		sparse := append(make([]byte, 2*cf.BlockSize), 1)
		for i, data := range [][]byte{nil, w.numbered(100), w.numbered(StripeWidth), w.numbered(StripeWidth + 1), w.numbered(mib - 5), sparse} {
			source := w.newFileOn(cl, 1, fmt.Sprint("source", i), data)
			w.Must(cl.deallocate(source, 0, uint64(len(data)-len(bytes.TrimLeft(data, "\x00")))/cf.BlockSize*cf.BlockSize))
			old, small := cl.In(1, w.Snapshot(fmt.Sprint("s", i))), i < 3
			for n, from := range []*Client{cl, old} {
				name := fmt.Sprint("clone", i, n)
				target := w.newFileOn(cl, 0, name, nil)
				if small {
					w.Kill(w.Nodes[2]) // it takes no third member
				}
				_, err := cl.copyFrom(from, source, 0, target, 0, route.Copying{Clone: true})
				w.Must(err)
				w.Start(w.Nodes[2])
				w.AwaitHealth()
				attr := w.expectFile(cl, name, data)
				w.expect((attr.Layout == cf.Layout{}) == small && slices.Equal(w.extents(cl, target), w.extents(cl, source)), "%s is %+v", name, attr)
				_, err = cl.Write(target, 1, []byte("x"))
				w.Must(err)
			}
			w.expectFile(cl, fmt.Sprint("source", i), data)
		}
		w.CheckCopies()
	})
}

func (w *Workload) expectPath(cl *Client, path string, want []byte) walked {
	f := w.walk(cl)[path]
	got, _, err := cl.Read(f.ID, 0, mib)
	w.expect(err == nil && bytes.Equal(got, want), "%s has %d bytes that are not the %d expected: %v", path, len(got), len(want), err)
	return f
}

func TestAFileIsRestoredWhereverItsNameAndVictimAre(t *testing.T) {
	play(t, splittingEarly(oneCopy()), func(w *Workload, cl *Client) {
		w.DB.MapDelay = time.Millisecond
		data := w.numbered(5*StripeWidth - 5)
		var dirs [3]cf.FileID
		for i := range dirs {
			dirs[i] = w.newDirOn(cl, i, cf.Root, fmt.Sprint("dir", i))
		}
		big := w.newDirOn(cl, 2, dirs[0], "big")
		crowd := w.growUntilSplit(cl, big)
		source := w.newFileIn(cl, 1, dirs[2], "source", data)
		link := w.mustChange(cl, &cf.Create{Dir: dirs[1], Name: []byte("sym"), Type: cf.Symlink, Target: []byte("there")})
		snapshot, before := w.Snapshot("s"), w.bytesOnDisks()
		restore := func(path string) walked {
			w.MustDo(fileRequest(snapshot, source, path))
			return w.expectPath(cl, path, data)
		}

		_, err := cl.Truncate(source, 9)
		w.Must(err)
		w.expect(restore("/dir2/source").ID == source, "a file that still has its name did not keep its handle")
		for i, dir := range dirs {
			restore(fmt.Sprintf("/dir%d/new", i))
			for home := range 3 {
				name := fmt.Sprint("victim", home)
				victim := w.newFileIn(cl, home, dir, name, w.Pattern(2*StripeWidth))
				linked := home == i
				if linked {
					w.mustChange(cl, &cf.Link{File: victim, Dir: cf.Root, Name: []byte(name)})
				}
				restore(fmt.Sprintf("/dir%d/%s", i, name))
				attr, err := cl.GetAttr(victim)
				w.expect(linked && attr.Links == 1 || !linked && errors.Is(err, cf.ErrStale), "%s of dir%d is left as %+v: %v", name, i, attr, err)
				if linked {
					w.Must(cl.Remove(name))
				}
			}
		}
		for i := range 6 {
			restore("/dir0/big/" + longName(crowd-3+i))
		}
		took := w.bytesOnDisks() - before
		w.expect(took < 4*uint64(len(data)), "18 restored files took %d bytes", took)

		w.MustDo(fileRequest(snapshot, link, "/dir2/new"))
		w.expect(w.walk(cl)["/dir2/new"].Type == cf.Symlink, "the link is none")
		for path, want := range map[string]string{"/dir0/big": "is a directory", "/dir2/none/f": "does not exist", "/dir2/source/f": "not a directory"} {
			_, err := w.Do(fileRequest(snapshot, source, path))
			w.expect(strings.Contains(fmt.Sprint(err), want), "restoring to %s gave %v", path, err)
		}
		w.CheckCopies()
	})
}

// The source, the directory and the victim each have a member. A mover takes the restored file
// away as soon as it appears, so a second execution would show.
func TestAFileIsRestoredAcrossMembersOnceThroughCrashes(t *testing.T) {
	for _, shape := range []Shape{oneCopy(), threeNodes()} {
		t.Run(fmt.Sprint(shape.Copies, " copies"), func(t *testing.T) {
			play(t, shape, func(w *Workload, cl *Client) {
				w.DB.MapDelay = time.Millisecond
				data := w.numbered(3 * StripeWidth)
				source := w.newFileOn(cl, 1, "source", data)
				snapshot, mover := w.Snapshot("s"), w.NewClient(1)
				for round := range 4 * 5 {
					struck, step, after := [][]*Node{w.Nodes[:1], w.Nodes[1:2], w.Nodes[2:], w.Nodes, nil}[round%5], []string{"Share", "Release"}[round/10], round/5%2 == 1
					victim := w.newFileOn(cl, 2, "name", w.Pattern(2*StripeWidth))
					w.Outside.Sleep(100 * time.Millisecond) // for the releases of that
					reached := w.Outside.NewSignal()
					w.AtSpan = func(m SpanMoment) {
						if m.Step != step || m.After != after || m.ID.Lead != w.Volume().Members[1].ID {
							return
						}
						w.AtSpan = nil
						for _, n := range struck {
							w.Kill(n)
						}
						if reached.Notify(); struck == nil {
							w.Outside.Sleep(1500 * time.Millisecond) // for the reserved inode to be freed
						}
					}
					id, err := w.Submit(fileRequest(snapshot, source, "name"))
					w.Must(err)
					sched.Each(w.Outside, 3, func(role int) {
						switch role {
						case 0:
							w.Must(vod.Outcome(w.AwaitJob(id)))
						case 1:
							w.expect(reached.WaitFor(time.Minute), "round %d: it never came to a %s", round, step)
							w.Outside.Sleep(300 * time.Millisecond)
							for _, n := range struck {
								w.Start(n)
							}
						case 2:
							for w.mustFind(mover, "name") == victim {
								w.Outside.Sleep(2 * time.Millisecond)
							}
							_, err := mover.GetAttr(victim)
							w.expect(errors.Is(err, cf.ErrStale), "round %d: the victim outlived its name: %v", round, err)
							w.Must(mover.Rename("name", "moved"))
						}
					})
					w.expectFile(cl, "moved", data)
					w.Must(cl.Remove("moved"))
					w.AwaitHealth()
					w.Await(10*time.Second, func() string {
						if usage, err := cl.Usage(); err != nil || usage.Files != 3 {
							return fmt.Sprintf("round %d: beside the root and two files, there are %d inodes: %v", round, usage.Files-3, err)
						}
						return ""
					})
				}
				w.Outside.Sleep(time.Second) // for the followers to apply the last release
				w.CheckCopies()
			})
		})
	}
}
