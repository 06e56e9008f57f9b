package sim

import (
	"bytes"
	"errors"
	"fmt"
	"hash/crc32"
	"strings"
	"testing"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/tools/history"
	"github.com/sheafnas/sheaf/vldb"
	"github.com/sheafnas/sheaf/vldb/route"
)

// caching is a story of two N-blades that lead nothing, and two striped files at the first node.
type caching struct {
	*Workload
	home, near, far *Node
	reader, writer  *Client // at near and at far
	other, link     cf.FileID
}

func fiveNodes() Shape {
	shape := threeNodes()
	shape.Nodes = 5
	return shape
}

func newCaching(w *Workload) *caching {
	s := &caching{Workload: w, home: w.Nodes[0], far: w.Nodes[3], near: w.Nodes[4], reader: w.NewClient(4), writer: w.NewClient(3)}
	w.write(s.writer, 0, w.Pattern(3*StripeWidth))
	s.other = w.striped(s.writer, "other")
	made, err := s.writer.Change(&cf.Create{Dir: cf.Root, Name: []byte("link"), Type: cf.Symlink, Target: []byte("shared")})
	w.Must(err)
	s.link = made.File.After.ID
	w.Outside.Sleep(2 * time.Second) // for the chores that follow striped writes
	return s
}

func playCaching(t *testing.T, shape Shape, story func(*caching)) {
	play(t, shape, func(w *Workload, _ *Client) { story(newCaching(w)) })
}

// direct is a fabric without caches.
type direct struct{ *Cluster }

func (d direct) Blade(node cf.NodeID) (cf.Blade, error) {
	if n := d.Node(node); n.Up() {
		return n.Blade, nil
	}
	return nil, cf.ErrUnavailable
}

// questions is one of each kind that a cache answers, with the memory for the answers.
type questions struct {
	call    cf.Call
	attr    cf.Attr
	found   cf.Found
	granted cf.Granted
	target  cf.Target
	data    cf.Data
	buf     [5000]byte
}

var present, absent = []byte("shared"), []byte("absent")

// ask puts them all, and shows each error while its answer is in q.
func (q *questions) ask(s *caching, r *route.Router, show func(error)) {
	v, c := s.Volume(), &q.call
	show(r.GetAttr(v, c, s.file, &q.attr))
	show(r.Access(v, c, s.file, &q.granted))
	show(r.Lookup(v, c, cf.Root, present, &q.found))
	show(r.Lookup(v, c, cf.Root, absent, &q.found))
	show(r.AtHome(v, c, s.link, func(b cf.Blade) error { return b.ReadLink(c, s.link, &q.target) }))
	for stripe := range uint64(3) {
		show(r.Read(v, c, s.file, stripe*StripeWidth+100, q.buf[:], &q.data))
	}
}

func (s *caching) answers(r *route.Router, call cf.Call) string {
	var all strings.Builder
	q := questions{call: call}
	q.ask(s, r, func(err error) {
		fmt.Fprint(&all, err, " ", q.granted.Rights, string(q.target.Path), q.data.Count, q.data.EOF, crc32.ChecksumIEEE(q.buf[:q.data.Count]))
		for _, attr := range []cf.Attr{q.attr, q.granted.Attr, q.found.Dir, q.found.File, q.target.Attr, q.data.Attr} {
			if attr.Valid() {
				fmt.Fprint(&all, attr)
			}
		}
		fmt.Fprintln(&all)
		q = questions{call: call}
	})
	return all.String()
}

func (s *caching) answersAt(n *Node, call cf.Call) (all string) {
	s.expect(s.On(n, 10*time.Second, func(l *Life) { all = s.answers(l.Router, call) }), "n%d does not answer", n.ID)
	return all
}

// expectTruth compares a node's answers with the members' own, and returns them.
func (s *caching) expectTruth(n *Node, call cf.Call, when string) string {
	got, want := s.answersAt(n, call), s.answers(route.New(direct{s.Cluster}, s.Outside), call)
	s.expect(got == want, "%s, n%d answers\n%sand the members\n%s", when, n.ID, got, want)
	return got
}

// warm returns once a node answers everything without waiting.
func (s *caching) warm(n *Node, call cf.Call) {
	s.Await(5*time.Second, func() string {
		inline := call
		inline.NoWait = true
		if want, got := s.answersAt(n, call), s.answersAt(n, inline); got != want {
			return fmt.Sprintf("n%d answers at once\n%sand otherwise\n%s", n.ID, got, want)
		}
		return ""
	})
}

func (s *caching) sent(services ...cf.Service) (messages uint64) {
	for _, n := range s.Nodes {
		if n.Up() {
			messages += n.Sent(services...).Messages
		}
	}
	return messages
}

func (s *caching) total(metric string) (sum float64) {
	for _, n := range s.Nodes {
		if n.Up() {
			sum += s.metric(n, metric)
		}
	}
	return sum
}

// readsFromCache reads a file's first stripe, and reports whether no data crossed the fabric.
func (s *caching) readsFromCache(file cf.FileID) bool {
	s.reader.Prefer(s.near)
	_, err := s.reader.GetAttr(file) // which renews the lease
	s.Must(err)
	_, before := s.near.Traffic.Of(cf.ServiceFiles)
	_, _, err = s.reader.Read(file, 0, StripeWidth/2)
	s.Must(err)
	_, after := s.near.Traffic.Of(cf.ServiceFiles)
	return after == before
}

func (s *caching) chmod(cl *Client, file cf.FileID, mode cf.Mode) {
	_, err := cl.Change(&cf.SetAttr{File: file, Attr: cf.NewAttr{Fields: cf.SetMode, Mode: mode}})
	s.Must(err)
}

func (s *caching) expectMode(cl *Client, want cf.Mode) {
	attr, err := cl.GetAttr(s.file)
	s.expect(err == nil && attr.Mode == want, "the mode is %o, and should be %o: %v", attr.Mode, want, err)
}

// It counts allocations, so it runs alone.
func TestTokensAnswerRepeatsInlineWithoutMessages(t *testing.T) {
	err := Play(seeded(*firstSeed), fiveNodes(), func(c *Cluster) {
		s := newCaching(NewWorkload(c))
		// The first two have the home and a stripe of their own.
		for _, call := range []cf.Call{{}, {Snapshot: s.Snapshot("still")}} {
			for _, n := range []*Node{s.home, s.Nodes[1], s.near} {
				s.Await(5*time.Second, func() string { return unless(n.Map().Volumes[0].Snapshots != nil, "the map is behind") })
				call.Caller = cf.Credentials{Groups: []uint32{1, 2, 3}}
				s.warm(n, call)
				s.expectTruth(n, call, "at rest")
				q, waits := &questions{call: call}, 0
				q.call.NoWait = true
				allocations := testing.AllocsPerRun(20, func() {
					q.ask(s, n.Router, func(err error) {
						if err != nil && err != cf.ErrNotFound { //nolint:errorlint // it must not be wrapped either
							waits++
						}
					})
				})
				s.expect(allocations == 0 && waits == 0, "n%d made %v allocations, and refused %d times", n.ID, allocations, waits)
			}
		}
		s.Outside.Sleep(5 * time.Second)
		s.warm(s.near, cf.Call{})
		asked, renewed := s.sent(cf.ServiceFiles, cf.ServiceStripes), s.sent(cf.ServiceTokens)
		for range 200 {
			s.answersAt(s.near, cf.Call{})
			s.Outside.Sleep(50 * time.Millisecond)
		}
		asked, renewed = s.sent(cf.ServiceFiles, cf.ServiceStripes)-asked, s.sent(cf.ServiceTokens)-renewed
		s.expect(asked == 0 && renewed <= 2*50, "10 s of repeats sent %d messages, and %d for leases", asked, renewed)
		s.Outside.Sleep(5 * time.Second)
		renewed = s.sent(cf.ServiceTokens)
		s.Outside.Sleep(10 * time.Second)
		s.expect(s.sent(cf.ServiceTokens) == renewed, "an idle cluster renews leases")
		s.expect(!s.readsFromCache(s.other) && s.readsFromCache(s.other), "a file is not cached at its first read")
		s.Outside.Sleep(time.Minute)
		s.expect(s.readsFromCache(s.other), "a rest has emptied the cache")
	})
	if err != nil {
		t.Error(err)
	}
}

func unless(ok bool, trouble string) string {
	if ok {
		return ""
	}
	return trouble
}

func TestTokensAreRecalledByEveryKindOfChange(t *testing.T) {
	playCaching(t, fiveNodes(), func(s *caching) {
		first := s.Snapshot("first")
		change := func(op cf.Change) func() {
			return func() { _, err := s.writer.Change(op); s.Must(err) }
		}
		write := func(offset uint64) func() { return func() { s.write(s.writer, offset, s.Pattern(1000)) } }
		caller := cf.Call{Caller: cf.Credentials{UID: 7, GID: 7}}
		for _, step := range []struct {
			name string
			do   func()
		}{
			{"chmod", change(&cf.SetAttr{File: s.file, Attr: cf.NewAttr{Fields: cf.SetMode, Mode: 0o666}})},
			{"a write at the home", write(200)},
			{"a write of a stripe", write(StripeWidth + 200)},
			{"a write of another", write(2*StripeWidth + 200)},
			{"a truncation", change(&cf.SetAttr{File: s.file, Attr: cf.NewAttr{Fields: cf.SetSize, Size: StripeWidth + 300}})},
			{"an extension", write(2*StripeWidth + 200)},
			{"an extended attribute", change(&cf.SetXattr{File: s.file, Name: []byte("a"), Value: []byte("b")})},
			{"a link", change(&cf.Link{File: s.file, Dir: cf.Root, Name: absent})},
			{"an unlink", change(&cf.Remove{Dir: cf.Root, Name: absent})},
			{"mkdir", change(&cf.Create{Dir: cf.Root, Name: absent, Type: cf.Directory})},
			{"rmdir", change(&cf.Remove{Dir: cf.Root, Name: absent, Directory: true})},
			{"a rename", change(&cf.Rename{Dir: cf.Root, Name: present, ToDir: cf.Root, ToName: absent})},
			{"a restore of the volume", func() { s.MustDo(&vldb.RestoreVolume{Volume: 1, Snapshot: first}) }},
			{"chmod again", change(&cf.SetAttr{File: s.file, Attr: cf.NewAttr{Fields: cf.SetMode, Mode: 0o604}})},
			{"a write before a restore", write(StripeWidth + 200)},
			{"a restore of the file", func() { s.MustDo(fileRequest(first, s.file, "shared")) }},
		} {
			s.Outside.Sleep(2 * time.Second)
			nodes, before := []*Node{s.near, s.far, s.home, s.Nodes[1]}, ""
			for _, n := range nodes {
				s.warm(n, cf.Call{})
				s.answersAt(n, caller)
				before = s.answersAt(n, cf.Call{})
			}
			step.do()
			s.Await(5*time.Second, func() string { // a restore ends with the members' maps
				return unless(!strings.Contains(s.answers(route.New(direct{s.Cluster}, s.Outside), caller), cf.ErrUnavailable.Error()), "no member serves")
			})
			for _, n := range nodes {
				s.expectTruth(n, caller, "after "+step.name)
				s.expect(s.expectTruth(n, cf.Call{}, "after "+step.name) != before, "%s has changed nothing", step.name)
			}
		}
	})
}

func TestTokensKeepRightsApartAndDataThroughAChmod(t *testing.T) {
	playCaching(t, fiveNodes(), func(s *caching) {
		_, err := s.writer.Change(&cf.SetAttr{File: s.file, Attr: cf.NewAttr{Fields: cf.SetMode | cf.SetGID, Mode: 0o640, GID: 5}})
		s.Must(err)
		member, stranger := cf.Credentials{UID: 7, GID: 7, Groups: []uint32{4, 5}}, cf.Credentials{UID: 7, GID: 7, Groups: []uint32{4, 6}}
		s.warm(s.near, cf.Call{Caller: member})
		s.expect(strings.Contains(s.expectTruth(s.near, cf.Call{Caller: stranger}, "to a stranger"), cf.ErrAccess.Error()), "a stranger may read")

		s.readsFromCache(s.other)
		s.chmod(s.writer, s.other, 0o600)
		s.Outside.Sleep(time.Second)
		_, _, err = s.reader.Read(s.other, 0, 8)
		s.expect(err == nil && s.readsFromCache(s.other), "a chmod has cost the data: %v", err)

		s.chmod(s.writer, cf.Root, 0o700)
		s.Outside.Sleep(time.Second)
		s.warm(s.near, cf.Call{})
		s.reader.Caller = member
		_, err = s.reader.Lookup("shared")
		s.expectError(err, cf.ErrAccess, "a lookup in a closed directory")
	})
}

func TestTokensFollowADirectoryThatSplits(t *testing.T) {
	shape := fiveNodes()
	shape.SplitBlocks, shape.CoolOff = 1, 1
	playCaching(t, shape, func(s *caching) {
		const count = 60
		nameOf := func(i int) string { return fmt.Sprint(strings.Repeat("-", 100), i) }
		var last cf.Attr
		look := func(made int) {
			for i := max(made-8, 0); i < made+3; i++ {
				_, err := s.reader.Lookup(nameOf(i))
				s.expect(err == nil && i < made || errors.Is(err, cf.ErrNotFound) && i >= made, "name %d of %d: %v", i, made, err)
			}
		}
		for i := range count {
			look(i)
			_, err := s.writer.Create(nameOf(i))
			s.Must(err)
			now, err := s.reader.GetAttr(cf.Root)
			s.expect(err == nil && now.Change > last.Change, "the directory does not show create %d: %v", i, err)
			last = now
		}
		s.Outside.Sleep(3 * time.Second)
		look(count)
		_, err := s.reader.GetAttr(cf.Root)
		before := s.near.Sent(cf.ServiceFiles)
		look(count)
		_, again := s.reader.GetAttr(cf.Root)
		s.expect(err == nil && again == nil && s.near.Sent(cf.ServiceFiles) == before, "the parts are not cached: %v, %v", err, again)
		s.expect(s.total("sheaf_directory_handovers_total") >= 2, "the directory has not split")
	})
}

func TestTokensCostWritersNoRecallCalls(t *testing.T) {
	playCaching(t, fiveNodes(), func(s *caching) {
		calls := s.total("sheaf_token_recall_calls_total")
		for i := range 50 {
			name := fmt.Sprint("f", i)
			_, err := s.writer.Lookup(name)
			s.expectError(err, cf.ErrNotFound, "a new name")
			file, err := s.writer.Create(name)
			s.Must(err)
			for size := range uint64(3) {
				attr, err := s.writer.GetAttr(file)
				s.expect(err == nil && attr.Size == 8*size, "the writer sees %d bytes after %d writes: %v", attr.Size, size, err)
				_, err = s.writer.Write(file, 8*size, s.Pattern(8))
				s.Must(err)
			}
		}
		s.Outside.Sleep(time.Second)
		for i := range 50 {
			file, err := s.writer.Lookup(fmt.Sprint("f", i))
			s.Must(errors.Join(err, s.writer.Remove(fmt.Sprint("f", i))))
			_, err = s.writer.GetAttr(file)
			s.expectError(err, cf.ErrStale, "a removed file")
		}
		calls, recalls := s.total("sheaf_token_recall_calls_total")-calls, s.total("sheaf_tokens_recalled_total")
		s.expect(recalls >= 100 && calls <= 5, "%v of %v recalls took a call", calls, recalls)
	})
}

func TestTokensAreNotGivenForAContendedFile(t *testing.T) {
	playCaching(t, fiveNodes(), func(s *caching) {
		recalls := s.total("sheaf_tokens_recalled_total")
		for mode := range cf.Mode(100) {
			s.chmod(s.writer, s.file, mode)
			s.expectMode(s.reader, mode)
			s.Outside.Sleep(20 * time.Millisecond)
		}
		recalls = s.total("sheaf_tokens_recalled_total") - recalls
		s.expect(recalls >= 1 && recalls <= 3, "a file that kept changing had %v recalls", recalls)
		s.warm(s.near, cf.Call{})
	})
}

func TestTokensOfAFrozenNodeExpire(t *testing.T) {
	playCaching(t, fiveNodes(), func(s *caching) {
		s.warm(s.near, cf.Call{})
		resume, began, changed := s.near.Process.Pause(false), s.Now(), time.Duration(0)
		s.Outside.Go(func() { s.chmod(s.writer, s.file, 0o123); changed = s.Now() - began })
		s.Outside.Sleep(100 * time.Millisecond)
		bystander := s.NewClient(0)
		_, err := bystander.GetAttr(s.other)
		s.expect(err == nil && bystander.LongestWait < 10*time.Millisecond, "another file waited %v: %v", bystander.LongestWait, err)
		s.expectMode(bystander, 0o123)
		s.expect(bystander.LongestWait > 500*time.Millisecond, "the change was shown after %v, within the lease", bystander.LongestWait)
		s.Outside.Sleep(10 * time.Millisecond)
		s.expect(changed > 600*time.Millisecond && changed < 1400*time.Millisecond, "the change took %v", changed)
		s.expect(s.metric(s.home, "sheaf_token_leases_outwaited_total") == 1, "no lease was waited out")

		s.partition(s.near, false)
		resume()
		err = s.near.Router.GetAttr(s.Volume(), &cf.Call{NoWait: true}, s.file, new(cf.Attr))
		s.expectError(err, cf.ErrWouldBlock, "a node that has just woken")
		s.Network.Heal()
		s.expectTruth(s.near, cf.Call{}, "after a freeze")
	})
}

func TestTokensThatARecallOvertakesAreNotKept(t *testing.T) {
	playCaching(t, fiveNodes(), func(s *caching) {
		s.readsFromCache(s.other)
		s.Network.HoldReply = func(caller cf.NodeID, service cf.Service) time.Duration {
			if caller == s.near.ID && service == cf.ServiceFiles {
				return 200 * time.Millisecond
			}
			return 0
		}
		s.Outside.Go(func() { s.Outside.Sleep(50 * time.Millisecond); s.chmod(s.writer, s.file, 0o123) })
		attr, err := s.reader.GetAttr(s.file)
		s.expect(err == nil && attr.Mode != 0o123 && s.total("sheaf_token_recall_calls_total") > 0, "the two did not cross: %v", err)
		s.expectMode(s.reader, 0o123)
	})
}

func TestTokensAreGatheredAfterALeaderDies(t *testing.T) {
	playCaching(t, fiveNodes(), func(s *caching) {
		s.readsFromCache(s.other)
		s.warm(s.near, cf.Call{})
		// The change is applied, and its recall never arrives.
		s.TamperWithRecalls = func(*Node, cf.Statement) (cf.Receipt, error) { return cf.Receipt{}, cf.ErrUnavailable }
		s.Network.Cut(s.home.ID, s.near.ID)
		s.writer.Avoid = s.near
		done := s.Outside.NewSignal()
		s.Outside.Go(func() { s.chmod(s.writer, s.file, 0o123); done.Notify() })
		s.expect(!done.WaitFor(300*time.Millisecond), "the change did not wait for its recall")
		s.Kill(s.home)
		s.TamperWithRecalls = nil
		s.expect(done.WaitFor(2500*time.Millisecond), "the failover takes longer than an election")
		s.Outside.Sleep(50 * time.Millisecond)
		s.expect(s.total("sheaf_tokens_gathered_total") > 0 && s.readsFromCache(s.other), "the cache did not outlive the leader")
		s.expectMode(s.reader, 0o123)
		s.write(s.writer, 0, s.Pattern(8))
		_, err := s.writer.Write(s.other, 0, s.Pattern(8))
		s.expect(err == nil && !s.readsFromCache(s.other), "a gathered token was not recalled: %v", err)
	})
}

func TestTokensGoAlongWithAHandover(t *testing.T) {
	playCaching(t, fiveNodes(), func(s *caching) {
		s.readsFromCache(s.other)
		s.warm(s.near, cf.Call{})
		s.warm(s.home, cf.Call{})
		gatherings := s.total("sheaf_token_gatherings_total") - s.metric(s.home, "sheaf_token_gatherings_total")
		s.Stop(s.home)
		s.writer.LongestWait = 0
		s.chmod(s.writer, s.file, 0o123)
		s.expectMode(s.reader, 0o123)
		s.expect(s.writer.LongestWait < 500*time.Millisecond, "the first change waited %v", s.writer.LongestWait)
		s.expect(s.total("sheaf_tokens_inherited_total") >= 4 && s.total("sheaf_token_gatherings_total") == gatherings, "the table was not handed over")
		s.expect(s.readsFromCache(s.other), "the cache did not outlive the handover")
	})
}

// expectNoStaleHit fails unless a node that hears nothing has stopped answering by the time that a change is done.
func (s *caching) expectNoStaleHit() {
	s.writer.Avoid = s.near
	s.chmod(s.writer, s.file, 0o123)
	var attr cf.Attr
	err := s.near.Router.GetAttr(s.Volume(), &cf.Call{NoWait: true}, s.file, &attr)
	s.expect(err != nil, "a node that is cut off still answers, with mode %o", attr.Mode)
	s.expect(s.writer.LongestWait < 2*time.Second, "the change waited %v", s.writer.LongestWait)
}

func TestTokensOutliveNoChangeOfLeader(t *testing.T) {
	single := fiveNodes()
	single.Copies = 1
	for name, tc := range map[string]struct {
		shape Shape
		harm  func(*caching)
	}{
		"handover": {fiveNodes(), func(s *caching) { s.Stop(s.home) }},
		"lost-table": {fiveNodes(), func(s *caching) {
			s.home.Process.Go(func() { s.home.Blade.Resign(time.Second) })
			for s.Nodes[1].Blade.Status().Members[s.Volume().Members[0].ID].Leader == s.home.ID &&
				s.Nodes[2].Blade.Status().Members[s.Volume().Members[0].ID].Leader == s.home.ID {
				s.Outside.Sleep(50 * time.Microsecond)
			}
			s.Kill(s.home)
		}},
		"restart-of-the-only-copy": {single, func(s *caching) { s.Kill(s.home); s.Start(s.home) }},
	} {
		t.Run(name, func(t *testing.T) {
			playCaching(t, tc.shape, func(s *caching) {
				s.warm(s.near, cf.Call{})
				s.partition(s.near, false)
				tc.harm(s)
				s.expectNoStaleHit()
				s.expect((s.total("sheaf_token_handovers_lost_total") > 0) == (name == "lost-table"), "the table took another way")
			})
		})
	}
}

func TestTokensOfADeletedSnapshotAreRecalled(t *testing.T) {
	playCaching(t, fiveNodes(), func(s *caching) {
		call := cf.Call{Snapshot: s.Snapshot("brief")}
		s.warm(s.near, call)
		s.write(s.writer, 0, s.Pattern(3*StripeWidth))
		s.Snapshot("another")
		asked := s.near.Sent(cf.ServiceFiles)
		s.answersAt(s.near, call)
		s.expect(s.near.Sent(cf.ServiceFiles).Messages <= asked.Messages+1, "a change of the live file has cost the snapshot's tokens")
		s.near.Lagging = true
		done := false
		s.Outside.Go(func() {
			s.MustDo(&vldb.DeleteSnapshots{Volume: 1, Snapshots: []cf.SnapshotID{call.Snapshot}})
			done = true
		})
		for !done {
			s.answersAt(s.near, call)
			s.Outside.Sleep(5 * time.Millisecond)
		}
		got := s.answersAt(s.near, call)
		s.expect(strings.Count(got, cf.ErrStale.Error()) == strings.Count(got, "\n"), "a deleted snapshot gives\n%s", got)
	})
}

func TestTokensAreBounded(t *testing.T) {
	shape := fiveNodes()
	shape.MaxTokens = 32
	playCaching(t, shape, func(s *caching) {
		var files []cf.FileID
		for i := range 200 {
			file, err := s.writer.Create(fmt.Sprint("f", i))
			s.Must(err)
			files = append(files, file)
		}
		most := 0.0
		for i, file := range files {
			_, err := s.reader.GetAttr(file)
			if s.Must(err); i%10 == 0 {
				most = max(most, s.metric(s.home, "sheaf_tokens_held"))
			}
		}
		s.expect(most == 32, "the leader had at most %v tokens out", most)
		s.warm(s.near, cf.Call{}) // others make room
		for _, file := range files[:40] {
			s.chmod(s.writer, file, 0o123)
			attr, err := s.reader.GetAttr(file)
			s.expect(err == nil && attr.Mode == 0o123, "a token that made room was not recalled: %v", err)
		}
	})
}

func TestTokensCacheNoStreamThatWouldNotFit(t *testing.T) {
	playCaching(t, fiveNodes(), func(s *caching) {
		want := s.numbered(4 * CacheBytes)
		s.write(s.writer, 0, want)
		s.readsFromCache(s.other)
		s.Outside.Sleep(time.Second)
		for range 3 {
			s.expectData(s.reader, want)
		}
		used := s.metric(s.near, "sheaf_token_cache_used_bytes")
		s.expect(s.readsFromCache(s.other) && used < CacheBytes/4, "a stream has left %v bytes in the cache", used)

		hits := s.near.Cache.Hits()
		for at := 0; at < len(want); at += 3000 { // small reads lap the ring, and what is in use stays
			got, _, err := s.reader.Read(s.file, uint64(at), 3000)
			s.expect(err == nil && bytes.Equal(got, want[at:min(at+3000, len(want))]), "the bytes at %d are wrong: %v", at, err)
			s.expect(at%60000 != 0 || s.readsFromCache(s.other), "a file in use was displaced at %d", at)
		}
		used = s.metric(s.near, "sheaf_token_cache_used_bytes")
		s.expect(s.near.Cache.Hits() > hits && used > CacheBytes/2 && used < CacheBytes, "the cache has %v bytes", used)

		for pass := range 3 {
			before := s.near.Sent(cf.ServiceFiles)
			_, _, err := s.reader.Read(s.file, mib, 4*StripeWidth)
			s.expect(err == nil && (s.near.Sent(cf.ServiceFiles) == before) == (pass == 2), "pass %d over a stream that fits: %v", pass, err)
		}
	})
}

func TestTokensYieldToClaimsAndCoverOpens(t *testing.T) {
	playCaching(t, fiveNodes(), func(s *caching) {
		opener, rival := s.NewTenant("opener", s.near), s.NewTenant("rival", s.far)
		rival.Renew()
		reopen := func(file cf.FileID) {
			s.Await(10*time.Second, func() string {
				s.Must(opener.Open(file, cf.Reading))
				opener.Close(file)
				before := s.near.Sent(cf.ServiceClaims)
				if s.Must(opener.Open(file, cf.Reading)); s.near.Sent(cf.ServiceClaims) == before {
					return ""
				}
				opener.Close(file)
				return "every open goes to the home"
			})
		}
		reopen(s.other)
		s.Must(s.writer.Remove("other"))
		s.Outside.Sleep(2 * time.Second)
		_, err := opener.Read(s.other, 0, 8)
		s.expect(err == nil, "a file that was opened from the cache was freed: %v", err)

		reopen(s.file)
		s.Must(rival.Open(s.file, cf.Writing))
		s.expectError(rival.Take(s.file, cf.Claim{Kind: cf.WriteDelegation}), cf.ErrDenied, "a delegation of an open file")
		opener.Close(s.file)
		asked := s.near.Sent(cf.ServiceClaims)
		s.Must(opener.Open(s.file, cf.Reading))
		s.expect(s.near.Sent(cf.ServiceClaims) != asked, "an open came from the cache after the home had asked about the file")
		opener.Close(s.file)
		s.warm(s.near, cf.Call{})
		s.Must(rival.Take(s.file, cf.Claim{Kind: cf.WriteDelegation}))
		for range 3 {
			_, err = s.reader.GetAttr(s.file)
			s.Must(err)
			_, _, err = s.reader.Read(s.file, StripeWidth+100, 8)
			s.expectError(err, cf.ErrRecalling, "a read of a delegated file")
			s.expectError(opener.Open(s.file, cf.Reading), cf.ErrRecalling, "an open of a delegated file")
			s.Outside.Sleep(time.Second)
		}
		rival.Surrender(s.file, cf.Claim{Kind: cf.WriteDelegation})
		s.warm(s.near, cf.Call{})
	})
}

func TestTokensThatAreNotRecalledAreCaught(t *testing.T) {
	t.Parallel()
	for seed := range uint64(30) {
		if _, err := (Storm{Seed: seed, BreakRecalls: true}).Run(); errors.Is(err, history.ErrNotLinearizable) {
			t.Logf("seed %d: %.300v", seed, err)
			return
		}
	}
	t.Error("no history showed a stale answer")
}
