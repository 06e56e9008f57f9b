// Package paths names files for people, and compares snapshots, wherever their directories lie.
//
// A file's home notes the place of the name that the file was given last. A directory has no
// other, so the notes lead up to the root with no search. Each step is taken for a whole batch
// of files, with one question to each member that it concerns.
//
// A snapshot never changes, so its paths are exact. The live volume moves between
// the steps: a path may be missing then, or be pieced together from two moments.
package paths

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/vldb"
)

// maxRemembered bounds the directories that a tree keeps beyond those of one batch.
const maxRemembered = 1 << 14

// Members reaches the members of a volume.
type Members struct {
	Volume    *vldb.Volume
	Scheduler sched.Scheduler
	// Ask runs op on a member's leader, with as much patience as it sees fit. It is called concurrently.
	Ask func(member cf.MemberID, op func(cf.Blade) error) error
}

// Tree reads a snapshot or the live volume, for one caller. A member that has
// failed is not asked again: what it holds counts as missing, and Err says so.
type Tree struct {
	Members
	ctx      context.Context
	snapshot cf.SnapshotID
	failures map[cf.MemberID]error
	err      error

	dirNotes memo[cf.Note]
	dirNames memo[cf.Name]
}

// NewTree returns a tree that remembers directories, so that of the live volume has to be short-lived.
func NewTree(ctx context.Context, members Members, snapshot cf.SnapshotID) *Tree {
	return &Tree{Members: members, ctx: ctx, snapshot: snapshot, failures: map[cf.MemberID]error{}, dirNotes: memo[cf.Note]{}, dirNames: memo[cf.Name]{}}
}

// Err returns the first failure of a member.
func (t *Tree) Err() error { return t.err }

// memo holds what is known of some directories, by inode number.
type memo[T any] map[uint64]T

// get fetches each that it lacks once.
func (m memo[T]) get(inodes []uint64, fetch func([]uint64) []T) []T {
	if len(m) > maxRemembered {
		clear(m)
	}
	missing := slices.DeleteFunc(slices.Compact(slices.Sorted(slices.Values(inodes))), func(inode uint64) bool {
		_, known := m[inode]
		return known
	})
	if len(missing) > 0 {
		for i, fetched := range fetch(missing) {
			m[missing[i]] = fetched
		}
	}
	return each(inodes, func(inode uint64) T { return m[inode] })
}

func each[T, U any](all []T, f func(T) U) []U {
	results := make([]U, len(all))
	for i := range all {
		results[i] = f(all[i])
	}
	return results
}

// gather has each question answered by its member. One whose member is zero gets the zero answer.
func gather[Q, A any](t *Tree, questions []Q, members []cf.MemberID, ask func(cf.Blade, cf.TraceQuery, []Q) ([]A, error)) []A {
	var asked []cf.MemberID
	indexes := map[cf.MemberID][]int{}
	for i, id := range members {
		if id == 0 || t.failures[id] != nil {
			continue
		}
		if indexes[id] = append(indexes[id], i); len(indexes[id]) == 1 {
			asked = append(asked, id)
		}
	}
	answers, failures := make([]A, len(questions)), make([]error, len(asked))
	sched.Each(t.Scheduler, len(asked), func(n int) {
		for batch := range slices.Chunk(indexes[asked[n]], cf.MaxTraced) {
			if failures[n] = t.Ask(asked[n], func(b cf.Blade) error {
				got, err := ask(b, cf.TraceQuery{Member: asked[n], Snapshot: t.snapshot}, each(batch, func(i int) Q { return questions[i] }))
				if err != nil || len(got) != len(batch) {
					return cmp.Or(err, fmt.Errorf("%d questions got %d answers", len(batch), len(got)))
				}
				for i, at := range batch {
					answers[at] = got[i]
				}
				return nil
			}); failures[n] != nil {
				return
			}
		}
	})
	for n, id := range asked {
		t.failures[id], t.err = failures[n], cmp.Or(t.err, failures[n])
	}
	return answers
}

// notes asks the homes of some inodes. Zero is no inode.
func (t *Tree) notes(inodes []uint64) []cf.Note {
	homes := each(inodes, func(inode uint64) cf.MemberID {
		if inode == 0 {
			return 0
		}
		return t.Volume.Home(inode).ID
	})
	return gather(t, inodes, homes, func(b cf.Blade, q cf.TraceQuery, some []uint64) ([]cf.Note, error) {
		q.Inodes = some
		res, err := b.Trace(t.ctx, q)
		return res.Notes, err
	})
}

// find returns the names at some places, whose directories it knows only by their inode
// numbers. It leaves out those that the member except would hold.
func (t *Tree) find(places []cf.Place, except cf.MemberID) []cf.Name {
	holders := make([]cf.MemberID, len(places))
	for i, dir := range t.dirNotes.get(each(places, func(p cf.Place) uint64 { return p.Dir.Inode }), t.notes) {
		if places[i].Dir = dir.ID; dir.Type != cf.Directory {
			continue
		}
		if id := t.Volume.PartOf(dir.ID.Inode, dir.Split, places[i].Key).ID; id != except {
			holders[i] = id
		}
	}
	return gather(t, places, holders, func(b cf.Blade, q cf.TraceQuery, some []cf.Place) ([]cf.Name, error) {
		q.Places = some
		res, err := b.Trace(t.ctx, q)
		return res.Names, err
	})
}

// has reports for each name whether the tree has it for the same file in the same directory.
func (t *Tree) has(names []cf.Name, except cf.MemberID) []bool {
	has := make([]bool, len(names))
	for i, found := range t.find(each(names, func(n cf.Name) cf.Place { return n.Place }), except) {
		has[i] = found.Exists() && found.Dir == names[i].Dir && found.File == names[i].File
	}
	return has
}

// notedNames returns the name that each file was given last, unless that has been removed.
func (t *Tree) notedNames(notes []cf.Note) []cf.Name {
	names := t.find(each(notes, func(n cf.Note) cf.Place { return cf.Place{Dir: cf.FileID{Inode: n.Parent}, Key: n.Key} }), 0)
	for i := range names {
		if notes[i].ID == cf.Root {
			names[i] = cf.Name{Place: cf.Place{Dir: cf.Root}, File: cf.Root, Type: cf.Directory}
		} else if names[i].File != notes[i].ID {
			names[i] = cf.Name{}
		}
	}
	return names
}

// PathsOf returns a path from the volume's root for each file. It searches nothing: a file
// that is gone, or that has lost the name it was given last, gets an empty one.
func (t *Tree) PathsOf(files []cf.FileID) [][]byte {
	notes := t.notes(each(files, func(f cf.FileID) uint64 { return f.Inode }))
	for i := range notes {
		if notes[i].ID != files[i] {
			notes[i] = cf.Note{}
		}
	}
	return t.pathsTo(t.notedNames(notes))
}

// ascent is a path that is known from a directory down.
type ascent struct {
	path   *[]byte
	dir    cf.FileID
	names  [][]byte // from the last to the first
	length int
}

// pathsTo goes up a level at a time. A name that does not exist or lead to the root gets an empty path.
func (t *Tree) pathsTo(names []cf.Name) [][]byte {
	paths := make([][]byte, len(names))
	var going []*ascent
	for i, name := range names {
		if a := (&ascent{path: &paths[i]}); a.climb(name) {
			going = append(going, a)
		}
	}
	for len(going) > 0 {
		above := t.dirNames.get(each(going, func(a *ascent) uint64 { return a.dir.Inode }), func(dirs []uint64) []cf.Name {
			return t.notedNames(t.dirNotes.get(dirs, t.notes))
		})
		still := going[:0]
		for i, a := range going {
			if above[i].File == a.dir && a.climb(above[i]) {
				still = append(still, a)
			}
		}
		going = still
	}
	return paths
}

// climb puts a name in front, and reports whether there is further to go. The bound on the length also ends a cycle.
func (a *ascent) climb(name cf.Name) bool {
	start := "..."
	if a.length += 1 + len(name.Name); !name.Exists() {
		return false
	} else if a.length <= cf.MaxPath {
		if a.dir, a.names, start = name.Dir, append(a.names, name.Name), ""; a.dir != cf.Root {
			return true
		}
	}
	a.names = append(a.names, []byte(start))
	slices.Reverse(a.names)
	*a.path = bytes.Join(a.names, []byte("/"))
	return false
}
