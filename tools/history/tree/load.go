package tree

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
)

// Names is all that the load uses in a directory, beside ballast. They are few, so that clients collide.
var Names = []string{"a", "b", "c", "d"}

// fewDirs is how many directories the load keeps at most, as far as it knows.
const fewDirs = 7

// guess is what the clients together believe of the tree. It only steers them, and may be wrong.
type guess struct {
	entries []entry
	dirs    map[File]bool
	// latest is the last change that was begun, which the next operation may cross.
	latest Op
}

func (g *guess) meet(a Attr) {
	if g.dirs == nil {
		g.dirs = map[File]bool{}
	}
	g.dirs[a.File] = a.IsDir
}

func (g *guess) put(p place, f File) {
	g.entries = slices.DeleteFunc(g.entries, func(e entry) bool { return e.place == p })
	if f != 0 && f != Some {
		g.entries = append(g.entries, entry{p, f})
	}
}

func (g *guess) at(p place) File {
	if i := slices.IndexFunc(g.entries, func(e entry) bool { return e.place == p }); i >= 0 {
		return g.entries[i].file
	}
	return 0
}

func (g *guess) follow(op *Op) {
	from := place{op.Dir, op.Name}
	switch {
	case op.Kind == Restore:
		g.entries = slices.Clone(op.Image.entries)
	case op.Outcome == NotFound && op.Kind != Link:
		g.put(from, 0)
	case op.Outcome != Done:
	case op.Kind == Link:
		g.put(from, op.File)
	case op.Kind == Remove || op.Kind == Rmdir:
		g.put(from, 0)
	case op.Kind == Rename:
		moved := g.at(from)
		g.put(from, 0)
		g.put(place{op.ToDir, op.To}, moved)
	}
	for _, f := range op.Facts {
		if f.Name == "" && f.Links == 0 {
			g.entries = slices.DeleteFunc(g.entries, func(e entry) bool { return e.dir == f.File || e.file == f.File })
		} else if f.Name != "" && f.Name != ".." {
			g.put(place{f.Dir, f.Name}, f.File)
		}
	}
}

func pick[T any](random *rand.Rand, from []T) T { return from[random.IntN(len(from))] }

func (g *guess) named(dirs bool) []entry {
	return slices.DeleteFunc(slices.Clone(g.entries), func(e entry) bool { return g.dirs[e.file] != dirs })
}

func (g *guess) anyDir(random *rand.Rand) File {
	return pick(random, append(g.named(true), entry{file: Root})).file
}

func (g *guess) anyPlace(random *rand.Rand) place {
	return place{g.anyDir(random), pick(random, Names)}
}

// anyEntry mostly returns a name of the wanted type.
func (g *guess) anyEntry(random *rand.Rand, isDir bool) entry {
	if all := g.named(isDir != (random.IntN(10) == 0)); len(all) > 0 {
		return pick(random, all)
	}
	return entry{g.anyPlace(random), Root}
}

var mix = []Kind{
	Mkdir, Mkdir, Mkdir, Rmdir, Rmdir, Create, Create, Link, Link, Remove, Remove, Remove,
	Rename, Rename, Rename, Rename, Rename, Rename, Chmod, Lookup, Lookup, List, List, GetAttr,
}

func (g *guess) choose(random *rand.Rand) Op {
	if op, crosses := g.cross(random); crosses {
		return op
	}
	op := Op{Kind: pick(random, mix)}
	if op.Kind == Mkdir && len(g.named(true)) >= fewDirs {
		op.Kind = Rmdir
	}
	isDir := op.Kind == Rmdir || op.Kind != Remove && op.Kind != Link && random.IntN(2) == 0
	old, fresh := g.anyEntry(random, isDir), g.anyPlace(random)
	for tries := 4; op.Kind == Rmdir && tries > 0 && slices.ContainsFunc(g.entries, func(e entry) bool { return e.dir == old.file }); tries-- {
		old = g.anyEntry(random, true) // most should be empty
	}
	mode := uint16(random.IntN(64))<<3 | pick(random, []uint16{5, 7, 7})
	switch op.Kind {
	case Mkdir, Create:
		op.Dir, op.Name, op.Mode = fresh.dir, fresh.name, mode
	case Link:
		op.Dir, op.Name, op.File, op.Stranger = fresh.dir, fresh.name, old.file, random.IntN(4) == 0
	case Rename:
		if random.IntN(4) == 0 {
			fresh = g.anyEntry(random, isDir).place
		}
		op.ToDir, op.To = fresh.dir, fresh.name
		fallthrough
	case Remove, Rmdir:
		op.Dir, op.Name, op.Stranger = old.dir, old.name, random.IntN(4) == 0
	case Chmod:
		op.File, op.Mode = old.file, mode
	case GetAttr:
		op.File = old.file
	case Lookup:
		op.Dir, op.Name = fresh.dir, pick(random, []string{fresh.name, fresh.name, ".."})
	default:
		op.Dir = fresh.dir
	}
	if op.Kind.Changes() {
		g.latest = op
	}
	return op
}

// cross now and then returns an operation that would show the latest change half done, or that must not succeed beside it.
func (g *guess) cross(random *rand.Rand) (Op, bool) {
	last := g.latest
	if last.Dir == 0 || random.IntN(4) > 0 {
		return Op{}, false
	}
	g.latest = Op{}
	name, subject := pick(random, Names), max(last.File, g.at(place{last.Dir, last.Name}))
	rivals := []Op{{Kind: Lookup, Dir: last.Dir, Name: last.Name}, {Kind: GetAttr, File: last.Dir}}
	if last.Kind == Rename {
		rivals = append(rivals, Op{Kind: Lookup, Dir: last.ToDir, Name: last.To})
	}
	if g.dirs[subject] {
		rivals = append(rivals, Op{Kind: Create, Dir: subject, Name: name, Mode: 0o777}, Op{Kind: Lookup, Dir: subject, Name: ".."})
	} else if subject != 0 {
		rivals = append(rivals, Op{Kind: Link, Dir: g.anyDir(random), Name: name, File: subject}, Op{Kind: GetAttr, File: subject})
	}
	for _, e := range g.entries {
		switch {
		case e.file == last.ToDir && g.dirs[subject]: // the other half of a cycle
			cycle := Op{Kind: Rename, Dir: e.dir, Name: e.name, ToDir: subject, To: name}
			rivals = append(rivals, cycle, cycle, cycle)
		case e.file == last.ToDir || e.file == last.Dir:
			rivals = append(rivals, Op{Kind: Rmdir, Dir: e.dir, Name: e.name})
		case e.file == subject && e.place != place{last.Dir, last.Name}:
			rivals = append(rivals, Op{Kind: Remove, Dir: e.dir, Name: e.name})
		}
	}
	return pick(random, rivals), true
}

// Step makes one random request.
func (r *Recorder) Step(client int, m Mount, random *rand.Rand) error {
	r.mu.Lock()
	op := r.guess.choose(random)
	r.mu.Unlock()
	op.Client = client
	_, _, err := r.Perform(m, op)
	return err
}

// BallastName returns a name of the greatest length, of which a block holds about a dozen.
func BallastName(number int) string {
	name := fmt.Sprint(ballastPrefix, number)
	return name + strings.Repeat("-", 255-len(name))
}

// Swell gives a random directory a number of names as ballast, so that it splits, and then takes
// all away. Only one client may do so at a time, and not during a restore.
func (r *Recorder) Swell(client int, m Mount, random *rand.Rand, count int, rest func()) error {
	r.mu.Lock()
	dir := r.guess.anyDir(random)
	r.mu.Unlock()
	_, listing, err := r.Perform(m, Op{Client: client, Kind: List, Dir: dir})
	var names []string
	for _, e := range listing.Entries { // that a restore has brought back
		if isBallast(e.Name) {
			names = append(names, e.Name)
		}
	}
	for number, outcome := 0, listing.Outcome; len(names) < count && outcome == Done && err == nil; number++ {
		if name := BallastName(number); !slices.Contains(names, name) {
			var op Op
			op, _, err = r.Perform(m, Op{Client: client, Kind: Load, Dir: dir, Name: name})
			if outcome = op.Outcome; outcome == Done {
				names = append(names, name)
			}
			rest()
		}
	}
	for i := 0; i < len(names) && err == nil; i++ {
		_, _, err = r.Perform(m, Op{Client: client, Kind: Unload, Dir: dir, Name: names[i]})
		rest()
	}
	return err
}
