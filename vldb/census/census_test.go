package census

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/vldb"
)

const members = 3

// model is a volume as its records, each with the member that has it.
type model struct {
	volume  *vldb.Volume
	records []*cf.Record
	paths   map[cf.FileID]string
	used    [members]uint64
	fetched atomic.Int64
}

func newModel() *model {
	m := &model{volume: &vldb.Volume{ID: 1, Allotments: []vldb.Allotment{{Members: []int{0, 1, 2}}}}, paths: map[cf.FileID]string{}}
	for i := range members {
		m.volume.Members = append(m.volume.Members, vldb.Member{ID: member(i)})
	}
	m.add(cf.Record{Kind: cf.FileRecord, File: cf.Root, Holder: member(0), Type: cf.Directory, Dir: cf.Root})
	return m
}

func member(i int) cf.MemberID { return cf.MemberOf(1, uint32(i)) }

func (m *model) add(r cf.Record) *cf.Record {
	m.records = append(m.records, &r)
	return &r
}

func (m *model) drop(r *cf.Record) {
	m.records = slices.DeleteFunc(m.records, func(other *cf.Record) bool { return other == r })
}

func (m *model) create(home int, kind cf.FileType, dir cf.FileID, name string) (file, entry *cf.Record) {
	m.used[home]++
	n := m.used[home] + 1
	id := cf.FileID{Inode: (n/cf.InodeChunk*members+uint64(home))*cf.InodeChunk + n%cf.InodeChunk, Uniquifier: 7}
	if file = m.add(cf.Record{Kind: cf.FileRecord, File: id, Holder: member(home), Type: kind, Mode: 0o755}); kind == cf.Directory {
		file.Dir = dir
	}
	m.paths[id] = m.paths[dir] + "/" + name
	return file, m.link(file, dir, name)
}

func (m *model) link(file *cf.Record, dir cf.FileID, name string) *cf.Record {
	file.Links++
	return m.add(cf.Record{Kind: cf.NameRecord, File: file.File, Holder: m.volume.Home(dir.Inode).ID, Type: file.Type, Dir: dir, Name: []byte(name)})
}

// ask answers in pages of a few records.
func (m *model) ask(of *vldb.Member, q cf.CensusQuery) (page cf.CensusPage, err error) {
	own := slices.DeleteFunc(slices.Clone(m.records), func(r *cf.Record) bool {
		if r.Kind == cf.AccountRecord {
			return m.volume.Home(r.File.Inode) != of
		}
		return r.Holder != of.ID
	})
	slices.SortStableFunc(own, func(a, b *cf.Record) int { return cmp.Compare(a.File.Inode, b.File.Inode) })
	if page.Next.Key = q.From.Key + 1 + uint64(len(own))/4; q.Question != cf.AskParents {
		page.End = page.Next.Key >= uint64(len(own))
		own = own[q.From.Key:min(page.Next.Key, uint64(len(own)))]
	}
	var sums Sums
	for _, r := range own {
		sums.Add(m.volume, r)
		if slices.Contains(q.Buckets, BucketOf(r.File.Inode)) {
			page.Records = append(page.Records, *r)
		}
		if r.Kind == cf.FileRecord && r.Type == cf.Directory && (q.Question != cf.AskParents || slices.Contains(q.Inodes, r.File.Inode)) {
			page.Parents = append(page.Parents, cf.Parent{Of: r.File.Inode, Is: r.Dir.Inode})
		}
	}
	m.fetched.Add(int64(len(page.Records)))
	page.Sums, page.Inodes = sums.List(), uint64(len(own))
	return page, nil
}

func (m *model) take(t *testing.T, limits Limits) Result {
	t.Helper()
	c := Census{Volume: m.volume, Sched: sched.System{}, Limits: limits, Ask: m.ask, PathOf: func(id cf.FileID) []byte { return []byte(m.paths[id]) }}
	res, err := c.Take()
	if err != nil {
		t.Fatal(err)
	}
	return res
}

// sound is a volume with one of everything: /a/b/f, which is also /g, and an orphan. /a is half split.
type sound struct {
	*model
	a, aName, b, bName, f, fName, gName, orphan, listing, part, stripes, account *cf.Record
}

func newSound() *sound {
	s := &sound{model: newModel()}
	s.a, s.aName = s.create(1, cf.Directory, cf.Root, "a")
	s.b, s.bName = s.create(2, cf.Directory, s.a.File, "b")
	s.f, s.fName = s.create(2, cf.Regular, s.b.File, "f")
	s.gName = s.link(s.f, cf.Root, "g")
	s.a.Split = cf.Split{Parts: members, Frontier: 7 << 60}
	s.part = s.add(cf.Record{Kind: cf.PartRecord, File: s.a.File, Holder: member(0), Split: s.a.Split, Mode: 0o755})
	s.stripes = s.add(cf.Record{Kind: cf.StripesRecord, File: s.f.File, Holder: member(1), Blocks: 16})
	s.account = s.add(cf.Record{Kind: cf.AccountRecord, File: s.f.File, Holder: member(1), Blocks: 16})
	var name *cf.Record
	s.orphan, name = s.create(0, cf.Regular, cf.Root, "gone")
	s.drop(name)
	s.orphan.Links, s.listing = 0, s.add(cf.Record{Kind: cf.OrphanRecord, File: s.orphan.File, Holder: member(0)})
	return s
}

func TestEachKindOfFaultIsNamed(t *testing.T) {
	const a, b, f, orphan = cf.InodeChunk + 2, 2*cf.InodeChunk + 2, 2*cf.InodeChunk + 3, 2
	at := func(path string, inode int, what string) string {
		return fmt.Sprintf("%q (inode %d): %s", path, inode, what)
	}
	for name, c := range map[string]struct {
		plant func(*sound)
		want  []string
	}{
		"none":          {func(*sound) {}, nil},
		"empty stripes": {func(s *sound) { s.drop(s.account); s.stripes.Blocks = 0; s.add(*s.stripes).File.Uniquifier-- }, nil},
		"dangling name": {func(s *sound) { s.drop(s.b) }, []string{at("/a/b", b, "the name is on member 1, and member 2 has no such file")}},
		"name of an earlier file": {func(s *sound) { s.gName.File.Uniquifier-- }, []string{
			at("/g", f, "the name is on member 0, and member 2 has no such file"), at("/a/b/f", f, "1 names lead to it, and it counts 2"),
		}},
		"wrong type":         {func(s *sound) { s.fName.Type = cf.FIFO }, []string{at("/a/b/f", f, "the name has type 7, and the file has type 1")}},
		"nameless file":      {func(s *sound) { s.drop(s.fName); s.drop(s.gName) }, []string{at("?", f, "member 2 has it, and no name leads to it")}},
		"nameless directory": {func(s *sound) { s.drop(s.bName) }, []string{at("?", b, "member 2 has it, and no name leads to it")}},
		"unlisted orphan":    {func(s *sound) { s.drop(s.listing) }, []string{at("?", orphan, "member 0 has it, and no name leads to it")}},
		"missing orphan":     {func(s *sound) { s.drop(s.orphan) }, []string{at("?", orphan, "it is listed as an orphan, and does not exist")}},
		"named orphan":       {func(s *sound) { s.link(s.orphan, cf.Root, "o") }, []string{at("/o", orphan, "it is listed as an orphan, and is none")}},
		"too few links":      {func(s *sound) { s.f.Links-- }, []string{at("/g", f, "2 names lead to it, and it counts 1")}},
		"too many links":     {func(s *sound) { s.f.Links++ }, []string{at("/g", f, "2 names lead to it, and it counts 3")}},
		"directory twice":    {func(s *sound) { s.link(s.b, s.a.File, "c") }, []string{at("/a/b", b, "2 names lead to it, and it counts 1")}},
		"wrong parent":       {func(s *sound) { s.b.Dir = cf.Root }, []string{at("/a/b", b, fmt.Sprintf("the name is in inode %d, and its parent is inode 1", a))}},
		"cycle": {func(s *sound) { s.a.Dir, s.aName.Dir, s.aName.Holder = s.b.File, s.b.File, member(2) }, []string{
			at("?", a, "the directory is among its own ancestors"),
		}},
		"missing part": {func(s *sound) { s.drop(s.part) }, []string{at("/a", a, "member 0 lacks its part of the directory")}},
		"unknown part": {func(s *sound) { s.a.Split = cf.Split{} }, []string{at("/a", a, "member 0 has a part of it that its home does not know of")}},
		"stray part": {func(s *sound) { s.add(*s.part).File.Uniquifier-- }, []string{
			at("?", a, "member 0 has a part of it, and there is no such directory"),
		}},
		"gap in the keys": {func(s *sound) { s.a.Split.Frontier = 6 << 60 }, []string{at("/a", a,
			"its part on member 0 has the keys from 0x7000000000000000 to 0x7fffffffffffffff, and should have the keys from 0x6000000000000000 to 0x7fffffffffffffff",
		)}},
		"part's owner": {func(s *sound) { s.part.GID = 5 }, []string{
			at("/a", a, "it has mode 0755 and owner 0:0, and its part on member 0 has mode 0755 and owner 0:5"),
		}},
		"part's mode": {func(s *sound) { s.part.Mode = 0o777 }, []string{
			at("/a", a, "it has mode 0755 and owner 0:0, and its part on member 0 has mode 0777 and owner 0:0"),
		}},
		"lost stripes": {func(s *sound) { s.drop(s.stripes) }, []string{at("/g", f, "member 1 has 0 blocks of it, and its home counts 16 there")}},
		"stray stripes": {func(s *sound) { s.add(*s.stripes).File.Uniquifier-- }, []string{
			at("?", f, "member 1 has stripes of it, and there is no such file"),
		}},
	} {
		s := newSound()
		c.plant(s)
		if got := s.take(t, DefaultLimits); !slices.Equal(got.Problems, c.want) || got.Faults != uint64(len(c.want)) {
			t.Errorf("%s: %d faults:\n%s\nwant\n%s", name, got.Faults, strings.Join(got.Problems, "\n"), strings.Join(c.want, "\n"))
		}
	}
}

func TestOnlySuspectRecordsAreFetched(t *testing.T) {
	s := newSound()
	var files []*cf.Record
	for i := range 5000 {
		f, _ := s.create(i%members, cf.Regular, s.b.File, fmt.Sprint(i))
		files = append(files, f)
	}
	if got := s.take(t, DefaultLimits); got.Faults != 0 || s.fetched.Load() != 0 {
		t.Errorf("a sound volume took %d records: %q", s.fetched.Load(), got.Problems)
	}
	files[77].Links++
	if got := s.take(t, DefaultLimits); got.Faults != 1 || s.fetched.Load() > 20 {
		t.Errorf("one fault took %d records: %q", s.fetched.Load(), got.Problems)
	}
	for _, f := range files {
		f.Links += 2
	}
	s.fetched.Store(0)
	if got := s.take(t, Limits{Files: 200, Directories: 10}); len(got.Problems) != cf.MaxProblems || s.fetched.Load() > 1000 {
		t.Errorf("%d faults took %d records", got.Faults, s.fetched.Load())
	}
}

// Each directory gets any parent, so that there are cycles of all lengths with trees hanging from them.
func TestEveryCycleIsFoundOnceInWindowsOfAnySize(t *testing.T) {
	withCycles := 0
	for seed := range uint64(300) {
		random, m := rand.New(rand.NewPCG(seed, 0)), newModel()
		ids, parents := []cf.FileID{cf.Root}, map[cf.FileID]cf.FileID{}
		for i := range 1 + random.IntN(30) {
			dir, _ := m.create(random.IntN(members), cf.Directory, cf.Root, fmt.Sprint(i))
			ids = append(ids, dir.File)
		}
		for i, id := range ids[1:] {
			parents[id] = ids[random.IntN(len(ids))]
			m.records[1+2*i].Dir, m.records[2+2*i].Dir = parents[id], parents[id]
		}
		var want uint64
		for _, id := range ids[1:] {
			at := parents[id]
			for steps := 0; at.Inode > id.Inode && steps < len(ids); steps++ {
				at = parents[at]
			}
			if at == id { // it is the lowest of a cycle
				want++
			}
		}
		withCycles += min(int(want), 1)
		for _, window := range []int{1, 2, 7, 100} {
			if got := m.take(t, Limits{Files: 1, Directories: window}); got.Faults != want {
				t.Fatalf("seed %d has %d cycles, and windows of %d found %q", seed, want, window, got.Problems)
			}
		}
	}
	if withCycles < 50 || withCycles > 290 {
		t.Errorf("%d of the seeds had cycles", withCycles)
	}
}
