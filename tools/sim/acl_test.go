package sim

import (
	"errors"
	"testing"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/acl"
	"github.com/sheafnas/sheaf/tools/history/tree"
	"github.com/sheafnas/sheaf/vldb/route"
)

// The users whom ACLs name. The histories of trees know neither.
const invited, barred = 501, 502

func (cl *Client) asUser(uid uint32) *Client {
	other := cl.In(cl.volume, cl.snapshot)
	other.Caller = cf.Credentials{UID: uid, GID: uid}
	return other
}

func (c *Cluster) setACL(cl *Client, file cf.FileID, entries ...acl.Entry) {
	list, err := acl.FromList(entries)
	c.Must(err)
	_, err = cl.Change(&cf.SetAttr{File: file, Attr: cf.NewAttr{Fields: cf.SetACL | cf.SetDefaultACL, ACL: list}})
	c.Must(err)
}

// bar shuts one user out of a directory and of what is made in it. The modes stay, for the history.
func (s *spread) bar(dir tree.File) {
	attr, err := s.m.GetAttr(s.id(dir))
	s.Must(err)
	const passedOn = acl.FileInherit | acl.DirectoryInherit
	entries := append([]acl.Entry{{Deny: true, Who: acl.User, ID: barred, Flags: passedOn, Mask: acl.All}}, acl.ACL("").List(attr.ACLFile())...)
	s.setACL(s.m.asUser(0), s.id(dir), append(entries, acl.Entry{Who: acl.Everyone, Flags: passedOn | acl.InheritOnly, Mask: acl.All &^ acl.Delete})...)
}

func (s *spread) expectBarred(dir tree.File, name string) {
	_, err := s.m.asUser(barred).LookupIn(s.id(dir), name)
	s.expect(errors.Is(err, cf.ErrAccess), "the barred user looked for %q: %v", name, err)
	_, err = s.m.asUser(invited).LookupIn(s.id(dir), name)
	s.expect(err == nil || errors.Is(err, cf.ErrNotFound), "another user looked for %q: %v", name, err)
}

func aclOfASplitDirectory(s *spread) func() {
	dir := s.splitDir(1, "a")
	s.setACL(s.m.asUser(0), s.id(dir), acl.Entry{Who: acl.Everyone, Mask: acl.All &^ acl.Delete}) // for an undo to bring back
	return func() {
		s.bar(dir)
		for member := range 4 {
			s.expectBarred(dir, s.nameOn(member, dir))
		}
	}
}

func mkdirThatInherits(s *spread) func() {
	dir := s.mkdirOn(1, tree.Root, "a")
	s.mkdirOn(1, dir, "b") // so the next goes elsewhere
	s.bar(dir)
	return func() { s.expectBarred(s.mkdir(dir, "a"), "a") }
}

func TestAnACLCountsOnEveryMember(t *testing.T) {
	playSpread(t, spreadShape(1), func(s *spread) {
		top := s.mkdirOn(0, tree.Root, "a")
		s.bar(top)
		far := s.mkdirOn(2, top, "a")
		s.ballast(tree.Load, far, 0, splitting) // its parts begin after it has its ACL
		s.awaitSplit(far)
		for member := range 4 {
			name := s.nameOn(member, far)
			s.expectBarred(far, name)
			file := s.id(s.create(far, name))
			_, _, err := s.m.asUser(barred).Read(file, 0, 1)
			s.expect(errors.Is(err, cf.ErrAccess), "the barred user read a file of member %d: %v", member, err)
			_, _, err = s.m.asUser(invited).Read(file, 0, 1)
			s.Must(err)
		}
		open := s.mkdirOn(1, tree.Root, "b")
		s.create(open, "a")
		_, err := s.m.asUser(barred).Change(&cf.Rename{Dir: s.id(open), Name: []byte("a"), ToDir: s.id(top), ToName: []byte("b")})
		s.expect(errors.Is(err, cf.ErrAccess), "the barred user moved a file in: %v", err)
	})
}

func TestAFileOnAnotherMemberMayAllowItsRemoval(t *testing.T) {
	play(t, threeNodes(), func(w *Workload, cl *Client) {
		var dir cf.FileID
		for name := "a"; dir == (cf.FileID{}) || w.Volume().Home(dir.Inode) == w.Volume().Home(w.file.Inode); name += "a" {
			res, err := cl.Change(&cf.Create{Dir: cf.Root, Name: []byte(name), Type: cf.Directory})
			w.Must(err)
			dir = res.File.After.ID
		}
		_, err := cl.Change(&cf.Link{File: w.file, Dir: dir, Name: []byte("f")})
		w.Must(err)
		w.setACL(cl, w.file, acl.Entry{Who: acl.User, ID: invited, Mask: acl.Delete})
		_, err = cl.asUser(barred).Change(&cf.Remove{Dir: dir, Name: []byte("f")})
		w.expect(errors.Is(err, cf.ErrAccess), "a stranger's removal gave %v", err)
		_, err = cl.asUser(invited).Change(&cf.Remove{Dir: dir, Name: []byte("f")})
		w.Must(err)
	})
}

func TestEveryStripeObeysTheACL(t *testing.T) {
	play(t, threeNodes(), func(w *Workload, cl *Client) {
		data := w.Pattern(3 * StripeWidth)
		w.write(cl, 0, data)
		w.setACL(cl, w.file,
			acl.Entry{Deny: true, Who: acl.User, ID: barred, Mask: acl.All}, acl.Entry{Deny: true, Who: acl.User, ID: invited, Mask: acl.WriteData},
			acl.Entry{Who: acl.Everyone, Mask: acl.ReadData | acl.WriteData | acl.AppendData})
		snapshot := w.Snapshot("barred")
		refused := func(what string, err error) { w.expect(errors.Is(err, cf.ErrAccess), "%s gave %v", what, err) }
		for stripe := range uint64(3) {
			at := stripe * StripeWidth
			_, _, err := cl.asUser(barred).Read(w.file, at, 8)
			refused("a read", err)
			_, err = cl.asUser(barred).Write(w.file, at, w.Pattern(8))
			refused("a write", err)
			_, err = cl.asUser(invited).Write(w.file, at, w.Pattern(8))
			refused("an appender's write", err)
			_, err = cl.asUser(invited).Write(w.file, uint64(len(data))+8, w.Pattern(8))
			refused("a write past the end", err)
			refused("an appender's hole", cl.asUser(invited).deallocate(w.file, at, cf.BlockSize))
			_, err = cl.asUser(barred).seek(w.file, at, true)
			refused("a seek", err)

			more := w.Pattern(2*StripeWidth + 8) // so each round starts on another member
			_, err = cl.asUser(invited).Write(w.file, uint64(len(data)), more)
			w.Must(err)
			data = append(data, more...)
		}
		open := w.newFile(cl, "open", nil)
		w.setACL(cl, open, acl.Entry{Who: acl.Everyone, Mask: acl.All})
		refused("a clone of it", cl.asUser(barred).clone(w.file, open))
		_, err := cl.asUser(barred).copyFrom(cl.asUser(barred), w.file, StripeWidth, open, 0, route.Copying{Length: StripeWidth})
		refused("a copy from it", err)
		w.Must(cl.asUser(invited).clone(w.file, open))
		refused("a clone onto it", cl.asUser(invited).clone(open, w.file))
		w.expectData(cl.asUser(invited), data)

		w.setACL(cl, w.file, acl.Entry{Who: acl.User, ID: barred, Mask: acl.ReadData})
		w.expectData(cl.asUser(barred), data)
		for stripe := range uint64(3) {
			_, _, err := cl.In(1, snapshot).asUser(barred).Read(w.file, stripe*StripeWidth, 8)
			refused("a read of the snapshot", err)
			_, _, err = cl.asUser(invited).Read(w.file, stripe*StripeWidth, 8)
			refused("a read after the right was withdrawn", err)
		}

		for _, name := range []string{"shared", "restored"} {
			w.MustDo(fileRequest(snapshot, w.file, name))
			_, _, err = cl.asUser(barred).Read(w.mustFind(cl, name), StripeWidth, 8)
			refused("a read of the restored file", err)
			_, _, err = cl.asUser(invited).Read(w.mustFind(cl, name), StripeWidth, 8)
			w.Must(err)
		}
	})
}
