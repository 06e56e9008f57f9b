package sim

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/tools/history/tree"
)

// spanStories each prepare a tree, and return an action that has one kind of span.
var spanStories = []struct {
	name    string
	prepare func(s *spread) (act func())
}{
	{"mkdir", func(s *spread) func() {
		dir := s.mkdirOn(1, tree.Root, "a")
		s.mkdirOn(1, dir, "b") // so the next goes elsewhere
		return func() { s.mkdir(dir, "a") }
	}},
	{"rmdir", func(s *spread) func() {
		s.mkdirOn(1, tree.Root, "a")
		return func() { s.rmdir(tree.Root, "a") }
	}},
	{"link", func(s *spread) func() {
		dir, file := s.mkdirOn(1, tree.Root, "a"), s.createOn(2, tree.Root, "b")
		return func() { s.do(tree.Op{Kind: tree.Link, Dir: dir, Name: "a", File: file}) }
	}},
	{"remove", func(s *spread) func() {
		s.createOn(2, tree.Root, "a")
		return func() { s.do(tree.Op{Kind: tree.Remove, Dir: tree.Root, Name: "a"}) }
	}},
	{"rename", func(s *spread) func() {
		from, to := s.mkdirOn(1, tree.Root, "a"), s.mkdirOn(2, tree.Root, "b")
		s.create(from, "a")
		return func() { s.rename(from, "a", to, "a") }
	}},
	{"rename-over", func(s *spread) func() {
		to := s.mkdirOn(1, tree.Root, "b")
		s.createOn(2, tree.Root, "a")
		s.createOn(3, to, "a")
		return func() { s.rename(tree.Root, "a", to, "a") }
	}},
	{"move-directory", func(s *spread) func() {
		from, to := s.mkdirOn(1, tree.Root, "a"), s.mkdirOn(2, tree.Root, "b")
		s.mkdirOn(3, from, "a")
		s.mkdirOn(1, to, "a")
		return func() { s.rename(from, "a", to, "a") }
	}},
	{"rename-between-parts", func(s *spread) func() {
		dir := s.splitDir(1, "a")
		name, to := s.nameOn(2, dir), s.nameOn(3, dir)
		s.mkdirOn(2, dir, name)
		return func() { s.rename(dir, name, dir, to) }
	}},
	{"chmod-split", func(s *spread) func() {
		dir := s.splitDir(1, "a")
		return func() { s.do(tree.Op{Kind: tree.Chmod, File: dir, Mode: 0o705}) }
	}},
	{"acl-split", aclOfASplitDirectory},
	{"mkdir-inherits", mkdirThatInherits},
	{"rmdir-split", func(s *spread) func() {
		s.splitDir(1, "a")
		return func() { s.rmdir(tree.Root, "a") }
	}},
	{"split", func(s *spread) func() {
		dir := s.mkdirOn(1, tree.Root, "a")
		for _, name := range tree.Names {
			s.mkdirOn(1, dir, name)
		}
		return func() {
			s.ballast(tree.Load, dir, 0, splitting)
			// A split that was cut short goes on with the next change at the home.
			for i := splitting; !s.splitOf(dir).Finished(); i++ {
				s.expect(i < 4*splitting, "the split does not go on")
				s.Outside.Sleep(300 * time.Millisecond)
				s.do(tree.Op{Kind: tree.Load, Dir: dir, Name: tree.BallastName(i)})
			}
		}
	}},
}

// spanCrash is a harm to the leaders of some members, at a moment of a span or a little later.
type spanCrash struct {
	at SpanMoment
	// late lets the step, or the commit that follows it, get as far as the log.
	late         bool
	victims      []int
	harm, copies int
	outage       time.Duration
}

func (k spanCrash) String() string {
	return fmt.Sprintf("%v%s/%s%v-%v", k.at, map[bool]string{true: "-late"}[k.late], harms[k.harm].name, k.victims, k.outage)
}

// spanCourse is what an action does if nothing crashes.
type spanCourse struct {
	moments []SpanMoment
	members map[cf.MemberID][]int // of the span in which each has a share, with the lead first
}

func courseOf(prepare func(*spread) func(), copies int) (course spanCourse, err error) {
	spans := map[cf.SpanID][]int{}
	err = runSpread(*firstSeed, spreadShape(copies), func(s *spread) {
		act := prepare(s)
		s.Outside.Sleep(releaseTime)
		s.look(s.m.Client) // as a crash does, which so takes the same course up to its moment
		s.AtSpan = func(m SpanMoment) {
			if m.Step == "Share" && m.After {
				spans[m.ID] = append(spans[m.ID], int(uint32(m.Member)))
			}
			ofSpan := m.Step == "Share" || m.Step == "Release" || m.Step == "Observe" && !m.After || m.Step == "Change" && m.After && len(spans) > 0
			if ofSpan && !slices.ContainsFunc(course.moments, m.sameStep) {
				course.moments = append(course.moments, m)
			}
		}
		act()
		s.Outside.Sleep(releaseTime)
		s.expect(len(spans) > 0, "the action has no span")
	})
	course.members = map[cf.MemberID][]int{}
	for _, m := range course.moments {
		if m.Step == "Share" {
			all := append([]int{int(uint32(m.ID.Lead))}, slices.Sorted(slices.Values(spans[m.ID]))...)
			course.members[m.Member], course.members[m.ID.Lead] = all, all
		}
	}
	return course, err
}

// releaseTime is far more than the releases take, which may follow the answer.
const releaseTime = 400 * time.Millisecond

func (m SpanMoment) sameStep(other SpanMoment) bool {
	return m.Step == other.Step && m.Member == other.Member && m.After == other.After
}

// crashes returns every moment with every subset of the members. The harms and outages take turns.
func (c spanCourse) crashes(copies int) (all []spanCrash) {
	turn := int(*firstSeed)
	for _, at := range c.moments {
		members := c.members[at.Member]
		if members == nil { // it is only asked
			members = []int{int(uint32(at.Member))}
		}
		for subset := 1; subset < 1<<len(members); subset++ {
			k := spanCrash{at: at, copies: copies}
			for i, member := range members {
				if subset&(1<<i) != 0 {
					k.victims = append(k.victims, member)
				}
			}
			for _, k.late = range []bool{false, true} {
				if k.late && at.Step != "Share" && (at.Step != "Release" || at.After) {
					continue
				}
				turn++
				k.harm, k.outage = 0, outages[turn/3%2]
				if all = append(all, k); turn%3 > 0 {
					k.harm, k.outage = turn%3, outages[1]
					all = append(all, k)
				}
			}
		}
	}
	return all
}

// mustRollBack reports whether a share is durable, and its lead dies without knowing.
func (k spanCrash) mustRollBack() bool {
	return k.at.Step == "Share" && k.at.After && !k.late && k.harm == 0 && slices.Contains(k.victims, int(uint32(k.at.ID.Lead)))
}

func (k spanCrash) play(s *spread, act func()) {
	s.Outside.Sleep(releaseTime)
	before, struck, mended := s.look(s.m.Client), false, false
	var witnesses []*bool
	var undoneBefore float64
	strike := func() {
		s.Tell("%v", k)
		var undos []func()
		for _, member := range k.victims {
			undos = append(undos, harms[k.harm].do(s.Cluster, s.Nodes[member]))
		}
		undoneBefore = s.rollbacks()
		for _, file := range before.Files() {
			witnesses = append(witnesses, s.begin(func(s *spread) { s.witness(file, before.IsDir(file), &mended) }))
		}
		s.Outside.Go(func() {
			s.Outside.Sleep(k.outage)
			for _, undo := range undos {
				undo()
				s.Outside.Sleep(s.Between(0, 300*time.Millisecond))
			}
			mended = true
		})
	}
	s.AtSpan = func(m SpanMoment) {
		if struck || !k.at.sameStep(m) {
			return
		}
		if struck = true; k.late {
			s.Outside.goAfter(s.Between(0, 3*time.Millisecond), strike)
		} else {
			strike()
		}
	}
	act()
	s.awaitEnd(time.Minute, "the outage", &mended)
	s.awaitEnd(time.Minute, "a witness", witnesses...)
	s.Await(5*time.Second, func() string {
		if k.mustRollBack() && s.rollbacks() == undoneBefore {
			return "no share was rolled back"
		}
		return ""
	})
}

func (s *spread) rollbacks() float64 { return s.total("sheaf_spans_undone_total") }

// witness keeps looking at a file, so that the history has it if a share is seen and then undone.
func (s *spread) witness(file tree.File, isDir bool, done *bool) {
	for pause := time.Millisecond; !*done; pause = min(4*pause, 500*time.Millisecond) {
		if s.try(tree.Op{Kind: tree.GetAttr, File: file}); isDir {
			s.try(tree.Op{Kind: tree.List, Dir: file})
		}
		s.Outside.Sleep(pause)
	}
}

func TestCrashesInASpan(t *testing.T) {
	t.Parallel()
	for i, story := range spanStories {
		for j, copies := range []int{1, 3} {
			if !*exhaustive && (i+j+int(*firstSeed))%2 == 0 {
				continue
			}
			t.Run(fmt.Sprintf("%s/copies=%d", story.name, copies), func(t *testing.T) {
				t.Parallel()
				course, err := courseOf(story.prepare, copies)
				if err != nil {
					t.Fatal(err)
				}
				for _, k := range someOf(course.crashes(copies)) {
					t.Run(k.String(), func(t *testing.T) {
						t.Parallel()
						if err := runSpread(*firstSeed, spreadShape(copies), func(s *spread) { k.play(s, story.prepare(s)) }); err != nil {
							t.Error(err)
						}
					})
				}
			})
		}
	}
}

// someOf returns a crash that needs a rollback and a few others, unless the run is exhaustive.
func someOf(all []spanCrash) []spanCrash {
	if *exhaustive {
		return all
	}
	NewWorld(*firstSeed).Rand.Shuffle(len(all), func(i, j int) { all[i], all[j] = all[j], all[i] })
	const few = 3
	return append(all[:few:few], all[slices.IndexFunc(all, spanCrash.mustRollBack)])
}
