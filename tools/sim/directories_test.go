package sim

import (
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/tools/history/tree"
)

// useFile takes a small file through its life, all through one node.
func (s *spread) useFile(through *Node, dir tree.File, name string) {
	cl := s.m.Client
	cl.Prefer(through)
	made, err := cl.Change(&cf.Create{Dir: s.id(dir), Name: []byte(name), Type: cf.Regular})
	s.Must(err)
	found, err := cl.LookupIn(s.id(dir), name)
	s.expect(err == nil && found.File.ID == made.File.After.ID, "looking up %s: %v, %+v", name, err, found)
	_, err = cl.Write(found.File.ID, 0, make([]byte, 3000))
	s.Must(err)
	_, err = cl.Change(&cf.Remove{Dir: s.id(dir), Name: []byte(name)})
	s.Must(err)
}

func (s *spread) fileMessages() (sum uint64) {
	for _, n := range s.Nodes {
		sum += n.Sent(cf.ServiceChanges, cf.ServiceFiles, cf.ServiceIntents, cf.ServiceClaims, cf.ServiceShares, cf.ServiceReleases).Messages
	}
	return sum
}

func TestSmallFilesTouchOneMember(t *testing.T) {
	playSpread(t, spreadShape(1), func(s *spread) {
		split := s.splitDir(1, "split")
		for member, n := range s.Nodes {
			for _, dir := range []tree.File{s.mkdirOn(member, tree.Root, fmt.Sprint("on", member)), split} {
				name := s.nameOn(member, split)
				s.useFile(n, dir, name) // the node learns of the split, and the part that the home has no replies for this client
				s.Outside.Sleep(releaseTime)
				before := s.fileMessages()
				s.useFile(n, dir, name)
				s.Outside.Sleep(releaseTime)
				s.expect(s.fileMessages() == before, "a file in #%d on member %d took %d messages", dir, member, s.fileMessages()-before)
			}
		}
	})
}

func TestAMemberThatIsDownStallsOnlyWhatTouchesIt(t *testing.T) {
	for down := range 4 {
		t.Run(fmt.Sprint(down), func(t *testing.T) {
			playSpread(t, spreadShape(1), func(s *spread) { s.withoutMember(down, (down+1)%4, (down+2)%4) })
		})
	}
}

func (s *spread) withoutMember(down, first, second int) {
	lost, a, b := s.mkdirOn(down, tree.Root, "lost"), s.mkdirOn(first, tree.Root, "a"), s.mkdirOn(second, tree.Root, "b")
	split := s.splitDir(first, "split")
	near, far := s.nameOn(second, split), s.nameOn(down, split)
	s.create(a, "leaving")
	s.createOn(down, b, "remote")
	s.Outside.Sleep(releaseTime)

	s.Kill(s.Nodes[down])
	stalled := []*bool{
		s.begin(func(s *spread) { s.create(lost, "new") }),
		s.begin(func(s *spread) { s.create(split, far) }),
		s.begin(func(s *spread) { s.rename(a, "leaving", lost, "arrived") }),
		s.begin(func(s *spread) { s.do(tree.Op{Kind: tree.Remove, Dir: b, Name: "remote"}) }),
		s.begin(func(s *spread) { s.do(tree.Op{Kind: tree.Chmod, File: split, Mode: 0o707}) }),
	}
	for round := range 5 {
		s.awaitEnd(time.Second, "work on the other members", s.begin(func(s *spread) {
			file := s.create(a, "a")
			s.do(tree.Op{Kind: tree.Link, Dir: b, Name: "a", File: file})
			s.rename(a, "a", split, near)
			s.do(tree.Op{Kind: tree.Lookup, Dir: split, Name: near})
			s.do(tree.Op{Kind: tree.Remove, Dir: split, Name: near})
			s.do(tree.Op{Kind: tree.Remove, Dir: b, Name: "a"})
			for range s.Stripes { // one of which would be the turn of the member that is down
				s.mkdir(b, "b")
				s.rename(b, "b", b, "c")
				s.rmdir(b, "c")
			}
		}))
		s.Outside.Sleep(time.Duration(round) * time.Second)
	}
	s.expect(!slices.ContainsFunc(stalled, func(ended *bool) bool { return *ended }), "something has ended without its member")
	s.Start(s.Nodes[down])
	s.awaitEnd(10*time.Second, "what had stalled", stalled...)
}

func TestTheCoordinatorRotatesAndRecordsArePurged(t *testing.T) {
	for down := -1; down < 4; down++ {
		t.Run(fmt.Sprint("down=", down), func(t *testing.T) {
			playSpread(t, spreadShape(1), func(s *spread) { s.rotate(down) })
		})
	}
}

func (s *spread) rotate(down int) {
	var dirs []tree.File
	for member := range s.Stripes {
		if member != down {
			dirs = append(dirs, s.mkdirOn(member, tree.Root, fmt.Sprint("on", member)))
		}
	}
	s.create(dirs[0], "a")
	s.awaitPurge()
	if down >= 0 {
		s.Kill(s.Nodes[down])
		defer s.Start(s.Nodes[down])
	}
	turns, epochs := map[cf.MemberID]bool{}, map[cf.Epoch]bool{}
	s.AtSpan = func(m SpanMoment) {
		if m.Step == "Coordinate" && m.After {
			turns[m.Member] = true
		} else if m.Step == "Share" {
			epochs[m.ID.Epoch] = true
		}
	}
	for i, deadline := 0, s.Now()+time.Minute; len(turns) < len(dirs) || len(epochs) < 2*len(dirs); i++ {
		s.rename(dirs[i%len(dirs)], "a", dirs[(i+1)%len(dirs)], "a")
		s.expect(s.total("sheaf_aggregate_spans_bytes") > 0, "a span has left no record")
		s.expect(s.Now() < deadline, "the coordinators were %v, and the epochs %v", turns, epochs)
		s.Outside.Sleep(200 * time.Millisecond)
	}
	s.expect(s.m.LongestWait < readBound, "a client waited for %v", s.m.LongestWait)
	s.awaitPurge()
}

// The commit stores the epoch and the reply in one record, and neither may undo the other.
func TestALeadAdoptsTheEpochThatItHasHeardOf(t *testing.T) {
	playSpread(t, spreadShape(1), func(s *spread) {
		a, b := s.mkdirOn(1, tree.Root, "a"), s.mkdirOn(2, tree.Root, "b")
		file := s.create(b, "a")
		s.On(s.Nodes[2], time.Second, func(l *Life) {
			_, err := l.Blade.Step(t.Context(), cf.EpochStep{Member: s.Volume().Members[2].ID, Action: cf.Advance, Epoch: 100})
			s.Must(err)
		})
		for _, name := range tree.Names {
			s.do(tree.Op{Kind: tree.Link, Dir: a, Name: name, File: file})
		}
		s.CheckCopies() // which compares the epoch with the records
	})
}

func (s *spread) awaitPurge() {
	s.Await(time.Minute, func() string {
		if bytes := s.total("sheaf_aggregate_spans_bytes"); bytes > 0 {
			s.Outside.Sleep(500 * time.Millisecond)
			return fmt.Sprintf("the records of spans take %v bytes", bytes)
		}
		return ""
	})
}

// changeNames makes each kind of change to names in a directory, and returns a function that sends them all again.
func (s *spread) changeNames(dir, elsewhere tree.File) (retransmit func()) {
	var again []func()
	once := func(op tree.Op) {
		twin := s.m.twin()
		r := tree.Request{Kind: op.Kind, Dir: s.Handle(op.Dir), Name: op.Name, ToDir: s.Handle(op.ToDir), To: op.To, File: s.Handle(op.File)}
		op = s.try(op)
		again = append(again, func() {
			twin.Prefer(s.Nodes[s.Rand.IntN(len(s.Nodes))])
			res, err := twin.twin().Change(changeOf(r))
			s.expect(treeOutcomes[cf.StatusOf(err)] == op.Outcome, "%v, and its retransmission gave %v", op, err)
			s.expect(op.File == 0 || res.File.After.ID == s.id(op.File), "%v, and its retransmission gave %+v", op, res.File.After)
		})
	}
	for i := range 8 {
		name := func(kind string) string { return fmt.Sprint(kind, i) }
		once(tree.Op{Kind: tree.Remove, Dir: dir, Name: name("kept")}) // is refused
		once(tree.Op{Kind: tree.Create, Dir: dir, Name: name("kept")})
		once(tree.Op{Kind: tree.Mkdir, Dir: dir, Name: name("dir")})
		once(tree.Op{Kind: tree.Rmdir, Dir: dir, Name: name("dir")})
		once(tree.Op{Kind: tree.Link, Dir: dir, Name: name("link"), File: s.create(dir, name("old"))})
		once(tree.Op{Kind: tree.Rename, Dir: dir, Name: name("old"), ToDir: dir, To: name("new")})
		once(tree.Op{Kind: tree.Rename, Dir: dir, Name: name("new"), ToDir: elsewhere, To: name("new")})
		once(tree.Op{Kind: tree.Remove, Dir: dir, Name: name("link")})
	}
	return func() {
		for range 2 {
			for _, repeat := range again {
				repeat()
			}
			for _, n := range s.Nodes {
				s.blackOut(n)
				s.Start(n)
			}
		}
	}
}

func TestARetransmissionFollowsItsNameThroughASplit(t *testing.T) {
	playSpread(t, spreadShape(3), func(s *spread) {
		dir := s.mkdirOn(1, tree.Root, "a")
		retransmit := s.changeNames(dir, s.mkdirOn(2, tree.Root, "b"))
		s.expect(s.splitOf(dir).Parts == 0, "the directory has split too early")
		s.ballast(tree.Load, dir, 0, splitting)
		s.awaitSplit(dir)
		retransmit()
	})
}

func TestARetransmissionFollowsItsNameThroughARestore(t *testing.T) {
	playSpread(t, spreadShape(3), func(s *spread) {
		dir, elsewhere := s.mkdirOn(1, tree.Root, "a"), s.mkdirOn(2, tree.Root, "b")
		s.trySnapshot(s.m.Client, "whole")
		s.ballast(tree.Load, dir, 0, splitting)
		s.awaitSplit(dir)
		retransmit := s.changeNames(dir, elsewhere)
		s.tryRestore(s.Volume().SnapshotNamed("whole").ID)
		retransmit()
	})
}

// delayAnswers makes each answer to a node's reads take a time, in which the story can change what it says.
func (s *spread) delayAnswers(to *Node, by time.Duration) {
	s.Network.HoldReply = func(caller cf.NodeID, service cf.Service) time.Duration {
		if caller == to.ID && service == cf.ServiceFiles {
			return by
		}
		return 0
	}
}

func TestAListingKeepsANameThatIsRenamedOver(t *testing.T) {
	playSpread(t, spreadShape(1), func(s *spread) {
		dir, reader := s.mkdirOn(1, tree.Root, "a"), s.mount(0)
		s.createOn(2, dir, "a")
		file := s.create(dir, "b")
		s.delayAnswers(s.Nodes[3], 100*time.Millisecond)
		s.begin(func(s *spread) {
			s.Outside.Sleep(20 * time.Millisecond)
			s.rename(dir, "b", dir, "a")
		})
		reader.Prefer(s.Nodes[3])
		res, err := reader.ReadDir(s.id(dir), cf.Page{After: 2, Budget: cf.MaxIO, WithAttrs: true})
		kept := slices.ContainsFunc(res.Entries, func(e cf.Entry) bool { return string(e.Name) == "a" && e.Attr.ID == s.id(file) })
		s.expect(err == nil && kept, "the listing is %+v (%v)", res.Entries, err)
	})
}

func TestASubdirectoryThatMovesBetweenPartsCountsOnce(t *testing.T) {
	playSpread(t, spreadShape(1), func(s *spread) {
		dir := s.splitDir(1, "a")
		names := []string{s.nameOn(1, dir), s.nameOn(2, dir), s.nameOn(3, dir)}
		s.mkdir(dir, names[0])
		s.delayAnswers(s.Nodes[0], 10*time.Millisecond)
		moved := s.begin(func(s *spread) {
			for at, left := 0, 200; left > 0; left-- {
				next := (at + 1 + s.Rand.IntN(2)) % len(names)
				s.rename(dir, names[at], dir, names[next])
				at = next
				s.Outside.Sleep(s.Between(0, 10*time.Millisecond))
			}
		})
		s.countUntil(moved, dir)
	})
}

// countUntil keeps asking the first node for a directory's link count, which the history has.
func (s *spread) countUntil(ended *bool, dir tree.File) {
	for s.m.stays, s.m.node = true, 0; !*ended; {
		s.do(tree.Op{Kind: tree.GetAttr, File: dir})
	}
	s.expect(s.m.LongestWait < readBound, "a client waited for %v", s.m.LongestWait)
}

func TestSubdirectoriesThatOnlyComeAreCountedWithoutASpan(t *testing.T) {
	playSpread(t, spreadShape(1), func(s *spread) {
		dir := s.splitDir(1, "a")
		s.delayAnswers(s.Nodes[0], 10*time.Millisecond)
		s.AtSpan = func(m SpanMoment) {
			_, holdsAll := m.Change.(*cf.SetAttr)
			s.expect(!holdsAll, "a getattr has held the parts")
		}
		s.countUntil(s.begin(func(s *spread) {
			for i := range 150 {
				s.mkdir(dir, fmt.Sprint("dir", i))
			}
		}), dir)
	})
}

func TestAListingThatDeletesGoesOnThroughASplit(t *testing.T) {
	shape := spreadShape(3)
	shape.SplitBlocks = 8
	playSpread(t, shape, func(s *spread) {
		dir, count := s.mkdirOn(1, tree.Root, "a"), 0
		// Each step of the split waits for the listing to have had another page.
		pages, steps := 0, map[int]bool{}
		s.AtSpan = func(m SpanMoment) {
			if m.Step == "Observe" || m.Step == "Share" && !m.After {
				for seen, limit := pages, s.Now()+200*time.Millisecond; pages == seen && s.Now() < limit; {
					s.Outside.Sleep(time.Millisecond)
				}
				steps[pages] = true
			}
		}
		for ; len(steps) == 0 && s.splitOf(dir).Parts == 0; count++ {
			s.ballast(tree.Load, dir, count, count+1)
		}
		seen := map[string]bool{}
		for page := (cf.Page{After: 2, Budget: 1024}); ; pages++ {
			s.m.roam()
			res, err := s.m.ReadDir(s.id(dir), page)
			s.Must(err)
			for _, e := range res.Entries {
				s.expect(!seen[string(e.Name)], "%.8s is listed twice", e.Name)
				seen[string(e.Name)], page.After = true, e.Cookie
				s.do(tree.Op{Kind: tree.Unload, Dir: dir, Name: string(e.Name)})
			}
			if s.Outside.Sleep(s.Between(0, 100*time.Millisecond)); res.EOF {
				break
			}
		}
		s.expect(len(seen) == count, "of %d names, %d were listed", count, len(seen))
		s.expect(len(steps) > 1 && s.splitOf(dir).Parts > 0, "the split had steps only at the pages %v", steps)
		s.rmdir(tree.Root, "a")
	})
}

func TestTheChangeAttributeOfASplitDirectoryAlwaysGrows(t *testing.T) {
	playSpread(t, spreadShape(3), func(s *spread) {
		dir := s.mkdirOn(1, tree.Root, "a")
		var last cf.Attr
		grown := func(by string) {
			s.m.roam()
			now, err := s.m.GetAttr(s.id(dir))
			s.Must(err)
			s.expect(now.Change > last.Change && now.Ctime > last.Ctime, "%s took the directory from\n%+v to\n%+v", by, last, now)
			last = now
		}
		change := func(round int) {
			for i := range splitting + 8 {
				s.Nodes[s.Rand.IntN(len(s.Nodes))].Process.StepWall(s.Between(-time.Hour, time.Hour))
				s.ballast(tree.Load, dir, 100*round+i, 100*round+i+1)
				grown("a create")
			}
			s.awaitSplit(dir)
			s.do(tree.Op{Kind: tree.Chmod, File: dir, Mode: 0o707})
			grown("chmod")
			for i := range 8 {
				s.ballast(tree.Unload, dir, 100*round+i, 100*round+i+1)
				grown("a remove")
			}
		}
		s.trySnapshot(s.m.Client, "whole")
		change(0)
		s.trySnapshot(s.m.Client, "split")
		for round, name := range []string{"split", "whole", "split"} {
			change(2*round + 1)
			s.tryRestoreLater(name, last.Ctime)
			grown("the restore of " + name)
		}
		change(10)

		// A restore takes its time from the clocks. If they are behind, ctime only differs.
		for _, n := range s.Nodes {
			n.Process.StepWall(-24 * time.Hour)
		}
		s.tryRestore(s.Volume().SnapshotNamed("whole").ID)
		now, err := s.m.GetAttr(s.id(dir))
		s.expect(err == nil && now.Change > last.Change && now.Ctime != last.Ctime, "a restore took the directory from\n%+v to\n%+v (%v)", last, now, err)
	})
}

// tryRestoreLater first sets the clocks, which keep their skew, to after a time.
func (s *spread) tryRestoreLater(snapshot string, than cf.Time) {
	var behind time.Duration
	for _, n := range s.Nodes {
		behind = max(behind, time.Unix(0, int64(than)).Sub(n.Process.Wall()))
	}
	for _, n := range s.Nodes {
		n.Process.StepWall(behind)
	}
	s.tryRestore(s.Volume().SnapshotNamed(snapshot).ID)
}

func TestSpansInAFullVolume(t *testing.T) {
	for name, limit := range map[string]func(*Shape){
		"volume":    func(shape *Shape) { shape.VolumeBytes = 4 * mib },
		"aggregate": func(shape *Shape) { shape.DiskBytes = []uint64{32 * mib} },
	} {
		t.Run(name, func(t *testing.T) {
			shape := spreadShape(1)
			limit(&shape)
			playSpread(t, shape, (*spread).whenFull)
		})
	}
}

// whenFull wants each span to be whole or refused, and all that frees space to work.
func (s *spread) whenFull() {
	a, b, split := s.mkdirOn(1, tree.Root, "a"), s.mkdirOn(2, tree.Root, "b"), s.splitDir(3, "split")
	filler, file := s.createOn(0, a, "filler"), s.createOn(3, a, "file")
	s.create(b, "victim")
	s.mkdirOn(3, b, "empty")
	growing := s.mkdirOn(1, tree.Root, "growing")
	s.ballast(tree.Load, growing, 0, 12)
	for size, at := StripeWidth, uint64(0); size >= cf.BlockSize; size /= 4 {
		for refused := 0; refused < 2*s.Stripes; at += StripeWidth {
			if _, err := s.m.Write(s.id(filler), at, make([]byte, size)); errors.Is(err, cf.ErrNoSpace) {
				refused++
			} else {
				s.Must(err)
			}
		}
	}
	refusals := 0
	for i := range 40 {
		for _, op := range []tree.Op{
			{Kind: tree.Mkdir, Dir: a, Name: fmt.Sprint("dir", i)},
			{Kind: tree.Link, Dir: split, Name: fmt.Sprint("link", i), File: file},
			{Kind: tree.Load, Dir: growing, Name: tree.BallastName(100 + i)},
		} {
			if _, _, err := s.Perform(s.m, op); errors.Is(err, cf.ErrNoSpace) {
				refusals++ // and the history has it as not done
			} else {
				s.Must(err)
			}
		}
	}
	s.expect(refusals > 0, "the volume is not full")
	s.look(s.m.Client)
	s.do(tree.Op{Kind: tree.Chmod, File: split, Mode: 0o707})
	s.rename(a, "file", b, "victim")
	s.rmdir(b, "empty")
	s.do(tree.Op{Kind: tree.Remove, Dir: a, Name: "filler"})
	s.Await(time.Minute, func() string {
		if _, _, err := s.Perform(s.m, tree.Op{Kind: tree.Mkdir, Dir: b, Name: "again"}); err != nil {
			return err.Error()
		}
		return ""
	})
}

// The name may have moved since the survey, and its new part would not hear of the answer.
func TestARefusalIsLoggedOnlyWhereItsNameIs(t *testing.T) {
	playSpread(t, spreadShape(1), func(s *spread) {
		dir := s.splitDir(1, "split")
		for member, want := range []cf.Status{cf.ErrMisrouted, cf.ErrNotEmpty} {
			refusal := &cf.Span{Refusal: cf.ErrNotEmpty, Change: &cf.Forestall{Dir: s.id(dir), Name: []byte(s.nameOn(member, dir))}}
			_, err := sendHome(s.m.Client, s.id(dir), func(b cf.Blade, call *cf.Call, res *cf.Outcome) error { return b.Change(call, refusal, res) })
			s.expect(errors.Is(err, want), "for a name on member %d the home gave %v", member, err)
		}
	})
}
