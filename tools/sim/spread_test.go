package sim

import (
	"fmt"
	"testing"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/tools/history/tree"
)

// spread is a story about a tree over four members, of which the nth is led by the nth node.
// All that it does is in the history, which is audited at the end.
type spread struct {
	*TreeLoad
	m *treeMount
}

// splitting is more ballast than a directory of a spread takes before it splits.
const splitting = 24

func spreadShape(copies int) Shape {
	return Shape{Nodes: 4, Volumes: 1, Stripes: 4, Copies: copies, VolumeBytes: 1 << 30, DiskBytes: []uint64{128 * mib}, LogWindow: mib, SplitBlocks: 2}
}

func runSpread(seed uint64, shape Shape, story func(*spread)) error {
	return Play(seeded(seed), shape, func(c *Cluster) {
		c.DB.MapDelay = 20 * time.Millisecond
		s := &spread{TreeLoad: NewTreeLoad(c)}
		s.m = s.mount(0)
		story(s)
		c.AtSpan = nil
		s.audit()
	})
}

func playSpread(t *testing.T, shape Shape, story func(*spread)) {
	t.Parallel()
	if err := runSpread(*firstSeed, shape, story); err != nil {
		t.Error(err)
	}
}

// another returns a second client of the story.
func (s *spread) another() *spread { return &spread{s.TreeLoad, s.mount(0)} }

func (s *spread) expect(ok bool, format string, args ...any) {
	if !ok {
		s.Must(fmt.Errorf(format, args...))
	}
}

func (s *spread) try(op tree.Op) tree.Op {
	op, _, err := s.Perform(s.m, op)
	s.Must(err)
	return op
}

func (s *spread) do(op tree.Op) tree.File {
	op = s.try(op)
	s.expect(op.Outcome == tree.Done, "%v", op)
	return op.File
}

func (s *spread) id(f tree.File) cf.FileID { return fileOf(s.Handle(f)) }

func (s *spread) homeOf(f tree.File) int { return int(uint32(s.Volume().Home(s.id(f).Inode).ID)) }

func (s *spread) create(dir tree.File, name string) tree.File {
	return s.do(tree.Op{Kind: tree.Create, Dir: dir, Name: name, Mode: 0o666})
}

func (s *spread) mkdir(dir tree.File, name string) tree.File {
	return s.do(tree.Op{Kind: tree.Mkdir, Dir: dir, Name: name, Mode: 0o777})
}

func (s *spread) rmdir(dir tree.File, name string) {
	s.do(tree.Op{Kind: tree.Rmdir, Dir: dir, Name: name})
}

func (s *spread) rename(dir tree.File, name string, toDir tree.File, to string) {
	s.do(tree.Op{Kind: tree.Rename, Dir: dir, Name: name, ToDir: toDir, To: to})
}

// mkdirOn makes a directory again and again, until it is on a member.
func (s *spread) mkdirOn(member int, dir tree.File, name string) tree.File {
	for tries := 0; ; tries++ {
		if made := s.mkdir(dir, name); s.homeOf(made) == member {
			return made
		}
		s.expect(tries < 2*s.Stripes, "no new directory goes to member %d", member)
		s.rmdir(dir, name)
	}
}

// createOn makes a file whose home is a member, and gives it a name anywhere.
func (s *spread) createOn(member int, dir tree.File, name string) tree.File {
	nursery := s.mkdirOn(member, tree.Root, "nursery")
	file := s.create(nursery, name)
	s.rename(nursery, name, dir, name)
	s.rmdir(tree.Root, "nursery")
	return file
}

// ballast loads or unloads the names from first up to end.
func (s *spread) ballast(kind tree.Kind, dir tree.File, first, end int) {
	for i := first; i < end; i++ {
		s.do(tree.Op{Kind: kind, Dir: dir, Name: tree.BallastName(i)})
	}
}

// splitOf asks the directory's home.
func (s *spread) splitOf(dir tree.File) cf.Split {
	id := s.id(dir)
	attr, err := sendHome(s.m.Client, id, func(b cf.Blade, call *cf.Call, res *cf.Attr) error { return b.GetAttr(call, id, res) })
	s.Must(err)
	return attr.Split
}

func (s *spread) awaitSplit(dir tree.File) {
	s.Await(30*time.Second, func() string {
		if split := s.splitOf(dir); !split.Finished() {
			return fmt.Sprintf("#%d has not split: %+v", dir, split)
		}
		return ""
	})
}

// splitDir returns an empty directory that has split.
func (s *spread) splitDir(home int, name string) tree.File {
	dir := s.mkdirOn(home, tree.Root, name)
	s.ballast(tree.Load, dir, 0, splitting)
	s.awaitSplit(dir)
	s.ballast(tree.Unload, dir, 0, splitting)
	return dir
}

// nameOn returns a free name in a split directory that belongs to a member's part.
func (s *spread) nameOn(member int, dir tree.File) string {
	for i, split := 0, s.splitOf(dir); ; i++ {
		name := fmt.Sprint("name", i)
		if key := cf.NameKey(s.Volume().NameKey); uint32(s.Volume().PartOf(s.id(dir).Inode, split, key.Bucket([]byte(name))).ID) == uint32(member) {
			return name
		}
	}
}

// begin runs something beside the story, and returns whether it has ended.
func (s *spread) begin(do func(*spread)) (ended *bool) {
	ended, other := new(bool), s.another()
	s.Outside.Go(func() { do(other); *ended = true })
	return ended
}

func (s *spread) awaitEnd(limit time.Duration, of string, ended ...*bool) {
	s.Await(limit, func() string {
		for i := range ended {
			if !*ended[i] {
				return fmt.Sprintf("%s (%d of %d) has not ended", of, i+1, len(ended))
			}
		}
		return ""
	})
}

// total sums a metric over the nodes that are up.
func (s *spread) total(name string) (sum float64) {
	for _, n := range s.Nodes {
		if n.Up() {
			sum += (&Workload{Cluster: s.Cluster}).metric(n, name)
		}
	}
	return sum
}
