package sim

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/mac"
	"github.com/sheafnas/sheaf/vldb"
	"github.com/sheafnas/sheaf/vldb/route"
	"github.com/sheafnas/sheaf/vod"
)

func (w *Workload) label(text string) mac.Label {
	label, err := mac.Parse(text)
	w.Must(err)
	return label
}

// labelled returns root's client with a label.
func (w *Workload) labelled(cl *Client, label string) *Client {
	cl = cl.In(1, 0)
	cl.Caller = cf.Credentials{Label: w.label(label)}
	return cl
}

func (w *Workload) relabel(cl *Client, label string, files ...cf.FileID) {
	admin := cl.In(1, 0)
	admin.Caller = cf.Credentials{Admin: true}
	for _, file := range files {
		w.mustChange(admin, &cf.SetAttr{File: file, Attr: cf.NewAttr{Fields: cf.SetLabel, Label: w.label(label)}})
	}
}

func (w *Workload) expectLabel(cl *Client, file cf.FileID, want string) {
	got, err := sendHome(cl, file, func(b cf.Blade, c *cf.Call, res *cf.Guarded) error { return b.GetGuard(c, file, res) })
	w.expect(err == nil && got.Guard.Label.String() == want, "file %d has the label %q, want %s: %v", file.Inode, got.Guard.Label, want, err)
}

// labelProbe is an operation on a file, and the attributes of it that come back.
type labelProbe struct {
	name  string
	needs cf.Use
	try   func(*Client) (cf.Attr, error)
}

// readProbes are of a striped file in a directory, whose name is "file".
func readProbes(dir, file cf.FileID) []labelProbe {
	atHome := func(op func(cf.Blade, *cf.Call, *cf.Attr) error) func(*Client) (cf.Attr, error) {
		return func(cl *Client) (cf.Attr, error) { return sendHome(cl, file, op) }
	}
	probes := []labelProbe{
		{"getattr", cf.Reading, func(cl *Client) (cf.Attr, error) { return cl.GetAttr(file) }},
		{"lookup", cf.Reading, func(cl *Client) (cf.Attr, error) {
			found, err := cl.LookupIn(dir, "file")
			return found.File, err
		}},
		{"access", cf.Reading, atHome(func(b cf.Blade, c *cf.Call, _ *cf.Attr) error { return b.Access(c, file, new(cf.Granted)) })},
		{"getguard", cf.Reading, atHome(func(b cf.Blade, c *cf.Call, _ *cf.Attr) error { return b.GetGuard(c, file, new(cf.Guarded)) })},
		{"listxattrs", cf.Reading, atHome(func(b cf.Blade, c *cf.Call, _ *cf.Attr) error { return b.ListXattrs(c, file, 0, new(cf.XattrList)) })},
		{"test a lock", cf.Reading, atHome(func(b cf.Blade, c *cf.Call, _ *cf.Attr) error {
			return b.Stake(c, &cf.Stake{File: file, Action: cf.Test, Claim: cf.Claim{Kind: cf.WriteLock}}, new(cf.Claim))
		})},
	}
	for stripe := range uint64(3) {
		probes = append(probes, labelProbe{fmt.Sprint("read of stripe ", stripe), cf.Reading, func(cl *Client) (cf.Attr, error) {
			_, data, err := cl.Read(file, stripe*StripeWidth, 10)
			return data.Attr, err
		}}, labelProbe{fmt.Sprint("seek in stripe ", stripe), cf.Reading, func(cl *Client) (cf.Attr, error) {
			res, err := send(cl, func(l *Life, v *vldb.Volume, c *cf.Call, res *cf.Position) error {
				return l.Router.Seek(v, c, file, cf.Sought{Offset: stripe * StripeWidth, Data: true}, res)
			})
			return res.Attr, err
		}})
	}
	return probes
}

// changeProbes leave the file its name. Their callers may write the directory, and a scratch file.
func changeProbes(w *Workload, root *Client, dir, file, scratch cf.FileID) []labelProbe {
	name, other := []byte("file"), []byte("other")
	change := func(op cf.Change, undo ...cf.Change) func(*Client) (cf.Attr, error) {
		return func(cl *Client) (cf.Attr, error) {
			res, err := cl.Change(op)
			for i := 0; i < len(undo) && err == nil; i++ {
				w.mustChange(root, undo[i])
			}
			return res.File.After, err
		}
	}
	relink := &cf.Link{File: file, Dir: dir, Name: name}
	probes := []labelProbe{
		{"chmod", cf.Writing, change(&cf.SetAttr{File: file, Attr: cf.NewAttr{Fields: cf.SetMode, Mode: 0o666}})},
		{"an empty setattr", cf.Writing, change(&cf.SetAttr{File: file})},
		{"truncate", cf.Writing, func(cl *Client) (cf.Attr, error) { return cl.Truncate(file, 2*StripeWidth+99) }},
		{"setxattr", cf.Writing, change(&cf.SetXattr{File: file, Name: name})},
		{"create what exists", cf.Reading, change(&cf.Create{Dir: dir, Name: name, Type: cf.Regular, IfExists: cf.Reuse})},
		{"link", cf.Writing, change(&cf.Link{File: file, Dir: dir, Name: other}, &cf.Remove{Dir: dir, Name: other})},
		{"remove", cf.Writing, change(&cf.Remove{Dir: dir, Name: name}, relink)},
		{"rename", cf.Writing, change(&cf.Rename{Dir: dir, Name: name, ToDir: dir, ToName: other}, &cf.Rename{Dir: dir, Name: other, ToDir: dir, ToName: name})},
		{"rename over it", cf.Writing, change(&cf.Rename{Dir: dir, Name: []byte("scratch"), ToDir: dir, ToName: name},
			&cf.Rename{Dir: dir, Name: name, ToDir: dir, ToName: []byte("scratch")}, relink)},
		{"deallocate", cf.Writing, func(cl *Client) (cf.Attr, error) { return cf.Attr{}, cl.deallocate(file, StripeWidth, 10) }},
		{"clone from it", cf.Reading, func(cl *Client) (cf.Attr, error) { return cf.Attr{}, cl.clone(file, scratch) }},
		{"clone to it", cf.Writing, func(cl *Client) (cf.Attr, error) { return cf.Attr{}, cl.clone(scratch, file) }},
	}
	for stripe := range uint64(3) {
		probes = append(probes, labelProbe{fmt.Sprint("write of stripe ", stripe), cf.Writing, func(cl *Client) (cf.Attr, error) {
			return cl.Write(file, stripe*StripeWidth, name)
		}})
	}
	return probes
}

func TestLabelsJudgeRootInEveryOperation(t *testing.T) {
	for home := range 2 { // the directory's member, and another
		t.Run(fmt.Sprint("home=", home), func(t *testing.T) {
			play(t, oneCopy(), func(w *Workload, root *Client) {
				dir := w.newDirOn(root, 0, cf.Root, "dir")
				file := w.newFileIn(root, home, dir, "file", w.Pattern(2*StripeWidth+99))
				scratch := w.newFileIn(root, 0, dir, "scratch", w.Pattern(2*StripeWidth+99))
				w.mustChange(root, &cf.Link{File: file, Dir: cf.Root, Name: []byte("spare")})
				w.relabel(root, "s2:c1/i3", dir, scratch)
				cl := w.labelled(root, "s2:c1/i3")
				for _, c := range []struct {
					label string
					may   cf.Use
				}{{"s2:c1/i3", readWrite}, {"s1/i3", cf.Reading}, {"s2:c1/i4", cf.Reading}, {"s2:c1/i2", cf.Writing}, {"s3:c1/i3", 0}, {"s2:c2/i3", 0}} {
					w.relabel(root, c.label, file)
					for _, probe := range append(readProbes(dir, file), changeProbes(w, root, dir, file, scratch)...) {
						attr, err := probe.try(cl)
						allowed := c.may&probe.needs != 0
						w.expect(allowed && err == nil || !allowed && errors.Is(err, cf.ErrLabel), "%s of %s: %v", probe.name, c.label, err)
						w.expect(c.may&cf.Reading != 0 || !attr.Valid(), "%s of %s has given attributes", probe.name, c.label)
					}
					page, err := cl.ReadDir(dir, cf.Page{After: 2, Budget: cf.MaxIO, WithAttrs: true})
					w.expect(err == nil && len(page.Entries) == 2, "a listing with %s: %d names, %v", c.label, len(page.Entries), err)
					for _, e := range page.Entries {
						w.expect(e.Attr.Valid() == (e.Attr.ID == scratch || c.may&cf.Reading != 0), "beside %s, %s has attributes: %t", c.label, e.Name, e.Attr.Valid())
					}
				}
				w.CheckCopies()
			})
		})
	}
}

func TestLabelsRefuseBeforeAClaimIsInTheWay(t *testing.T) {
	play(t, oneCopy(), func(w *Workload, root *Client) {
		holder := w.NewTenant("holder", w.Nodes[1])
		dir := w.newDirOn(root, 0, cf.Root, "dir")
		scratch := w.newFileIn(root, 0, dir, "scratch", w.Pattern(99))
		cl := w.labelled(root, "s0")
		for home := range 2 {
			file := w.newFileIn(root, home, dir, "file", w.Pattern(2*StripeWidth+99))
			w.relabel(root, "s1", file)
			for _, claim := range []cf.Claim{writeDelegation, denyWrites} {
				w.Must(holder.Take(file, claim))
				for _, probe := range append(readProbes(dir, file), changeProbes(w, root, dir, file, scratch)...) {
					_, err := probe.try(cl)
					w.expectError(err, cf.ErrLabel, probe.name)
					w.expect(!holder.Recalled(file), "%s has recalled the delegation", probe.name)
				}
				holder.Surrender(file, claim)
			}
			w.mustChange(root, &cf.Remove{Dir: dir, Name: []byte("file")})
		}
	})
}

func TestLabelsLetNoErrorTellAFilesSize(t *testing.T) {
	play(t, oneCopy(), func(w *Workload, root *Client) {
		const size = 2*StripeWidth + 99
		secret, own := w.newFile(root, "secret", w.Pattern(size)), w.newFile(root, "own", nil)
		w.relabel(root, "s1", secret)
		cl := w.labelled(root, "s0")
		for _, at := range []uint64{size - 1, size, size + 1} {
			_, err := cl.copyFrom(cl, secret, at, own, 0, route.Copying{})
			w.expectError(err, cf.ErrLabel, fmt.Sprint("a copy from ", at))
		}
		for _, length := range []uint64{1, 1 << 50} { // in between, the space that it has decides whether it fits
			w.expectError(cl.allocate(secret, 0, length), cf.ErrLabel, fmt.Sprint("an allocation of ", length))
		}
	})
}

func TestLabelsLetACopyToAnUnreadableFileCountItsBytes(t *testing.T) {
	play(t, oneCopy(), func(w *Workload, root *Client) {
		cl := w.labelled(root, "s0/i1")
		for _, size := range []int{99, 2*StripeWidth + 99} {
			from := w.newFile(root, fmt.Sprint("from", size), w.Pattern(size))
			w.relabel(root, "s0/i1", from)
			for _, length := range []uint64{0, uint64(size)} {
				to := w.newFile(root, fmt.Sprint("to", size, length), nil)
				done, err := cl.copyFrom(cl, from, 0, to, 0, route.Copying{Length: length})
				w.expect(err == nil && done == uint64(size), "a copy of length %d counts %d of %d bytes: %v", length, done, size, err)
			}
		}
	})
}

func TestLabelsOfASplitDirectoryHoldInEveryPart(t *testing.T) {
	play(t, splittingEarly(threeNodes()), func(w *Workload, root *Client) {
		dir := w.newDirOn(root, 1, cf.Root, "big")
		files := w.growUntilSplit(root, dir)
		work := &vod.Relabelling{Label: w.label("s2/i1"), Recursive: true}
		for range 2 {
			w.expect(w.On(w.Nodes[0], time.Minute, func(l *Life) {
				tree, err := l.VOD.FilesOf(context.Background(), w.Volume())
				w.Must(errors.Join(err, tree.Relabel(dir, work)))
			}), "the walk does not end")
			w.expect(work.Changed.Load() == int64(files)+1, "%d of %d files were labelled", work.Changed.Load(), files+1)
		}
		for _, n := range w.Nodes {
			w.CutPower(n)
		}
		for _, n := range w.Nodes {
			w.Start(n)
		}
		owner, above, below := w.labelled(root, "s2/i1"), w.labelled(root, "s3/i1"), w.labelled(root, "s1/i1")
		for i := range 12 {
			_, err := below.LookupIn(dir, longName(i))
			w.expectError(err, cf.ErrLabel, "a lookup from below")
			found, err := above.LookupIn(dir, longName(i))
			w.Must(err)
			w.expectLabel(root, found.File.ID, "s2/i1")
			create := &cf.Create{Dir: dir, Name: []byte(fmt.Sprint("new", i)), Type: []cf.FileType{cf.Regular, cf.Directory, cf.FIFO}[i%3]}
			_, err = above.Change(create)
			w.expectError(err, cf.ErrLabel, "a creation from above")
			w.expectLabel(root, w.mustChange(owner, create), "s2/i1")
			_, err = above.Change(&cf.Remove{Dir: dir, Name: create.Name, Either: true})
			w.expectError(err, cf.ErrLabel, "a removal from above")
		}
		res, err := w.labelled(root, "s2/i2").Change(&cf.SetAttr{File: dir, Attr: cf.NewAttr{Fields: cf.SetMtimeNow}})
		w.expect(err == nil && !res.File.After.Valid(), "one who may only write got %+v: %v", res.File.After, err)
		w.relabel(root, "s0/i1", cf.Root)
		page, err := below.ReadDir(cf.Root, cf.Page{After: 2, Budget: cf.MaxIO, WithAttrs: true})
		w.Must(err)
		for _, e := range page.Entries {
			w.expect(!e.Attr.Valid(), "%s has attributes in a listing from below", e.Name)
		}
		w.AwaitHealth()
		w.CheckCopies()
	})
}

func TestLabelsAreChosenOnlyByTrustedClientsWithinTheirOwn(t *testing.T) {
	play(t, oneCopy(), func(w *Workload, root *Client) {
		w.relabel(root, "s1/i1", cf.Root)
		trusted := w.labelled(root, "s2:c1/i3")
		trusted.Caller.Trusted = true
		for i := range 3 { // so that each member takes a directory
			create := func(cl *Client, label string) (cf.Outcome, error) {
				return cl.Change(&cf.Create{Dir: cf.Root, Name: []byte(fmt.Sprint(i)), Type: cf.Directory, Attr: cf.NewAttr{Fields: cf.SetLabel, Label: w.label(label)}})
			}
			for _, cl := range []*Client{root, w.labelled(root, "s1/i1")} {
				_, err := create(cl, "s1")
				w.expectError(err, cf.ErrLabel, "the choice of a client that is not trusted")
			}
			_, err := create(trusted, "s2:c2")
			w.expectError(err, cf.ErrLabel, "a choice outside the clearance")
			made, err := create(trusted, "s2/i9")
			w.Must(err)
			w.expectLabel(root, made.File.After.ID, "s2/i1")
		}
		w.expectLabel(root, w.newFile(trusted, "unsaid", nil), "s1/i1")
		w.expectLabel(root, w.newFile(root, "while off", nil), "s1/i1")
	})
}

func TestCachesKeepLabelsApart(t *testing.T) {
	playCaching(t, fiveNodes(), func(s *caching) {
		high, low := cf.Call{Caller: cf.Credentials{Label: s.label("s2")}}, cf.Call{Caller: cf.Credentials{Label: s.label("s1")}}
		expectRefusals := func(call cf.Call, want int, when string) {
			answers := s.expectTruth(s.near, call, when)
			s.expect(strings.Count(answers, cf.ErrLabel.Error()) == want, "%s, want %d refusals in\n%s", when, want, answers)
		}
		const all = 7 // but the lookup of a name that is absent
		s.warm(s.near, low)
		expectRefusals(low, 0, "without labels")
		s.relabel(s.writer, "s2", s.file, s.link)
		expectRefusals(low, all, "after a relabel")
		s.warm(s.near, high)
		s.warm(s.near, cf.Call{})
		expectRefusals(high, 0, "for a higher label")
		expectRefusals(low, all, "after others have filled the cache")
	})
}
