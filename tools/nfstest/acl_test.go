package nfstest

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"slices"
	"strings"
	"testing"

	v3 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv3"
	v4 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"
	"github.com/buildbarn/go-xdr/pkg/protocols/rpcv2"

	nc "github.com/sheafnas/sheaf/tools/nfs4client"
)

const aclProgram, getACL, setACL = 100227, 1, 2

// aces reads entries as nfs4_setfacl does.
func aces(text string) []v4.Nfsace4 {
	bits := func(letters, byPosition string) (set uint32) {
		for _, letter := range letters {
			set |= 1 << strings.IndexRune(byPosition, letter)
		}
		return set
	}
	list := []v4.Nfsace4{}
	for spec := range strings.FieldsSeq(text) {
		field := strings.Split(spec, ":")
		list = append(list, v4.Nfsace4{
			Type: uint32(strings.Index("ADUL", field[0])), Flag: bits(field[1], "fdniSFgI"), Who: field[2], AccessMask: bits(field[3], "rwanNxDtTeE?....dcCoy"),
		})
	}
	return list
}

func withACL(text string) nc.Attrs { return nc.Attrs{v4.FATTR4_ACL: aces(text)} }

func expectACL(c *nc.Client, file []byte, mode uint32, text string) {
	c.T.Helper()
	got := c.OK(nc.PutFH(file), nc.GetAttr(v4.FATTR4_ACL, v4.FATTR4_MODE)).Attrs()
	same(c.T, "the ACL and the mode", fmt.Sprint(got), fmt.Sprint(nc.Attrs{v4.FATTR4_ACL: aces(text), v4.FATTR4_MODE: mode}))
}

// nfsACL makes a call of NFSACL, and returns the words that follow the attributes.
func (c *client) nfsACL(procedure uint32, file []byte, words ...any) (v3.Nfsstat3, []uint32) {
	c.t.Helper()
	results := bytes.NewReader(c.call(aclProgram, 3, procedure, nc.XDR(append([]any{file}, words...)...)))
	var status uint32
	must(c.t, binary.Read(results, binary.BigEndian, &status))
	_, _, err := v3.ReadPostOpAttr(results)
	must(c.t, err)
	rest := make([]uint32, results.Len()/4)
	must(c.t, binary.Read(results, binary.BigEndian, rest))
	return v3.Nfsstat3(status), rest
}

func TestAnACLIsSetReadAndVerified(t *testing.T) {
	onEachMinor(t, func(t *testing.T, s *stage) {
		const text = "D:g:7:w A:I:OWNER@:rwanNxDtTeEdcCoy A:fdni:4294967295:r A::EVERYONE@:r"
		same(t, "aclsupport", s.OK(nc.PutFH(s.dir), nc.GetAttr(v4.FATTR4_ACLSUPPORT)).Attrs()[v4.FATTR4_ACLSUPPORT], any(uint32(3)))
		dir := s.OK(nc.PutFH(s.dir), nc.Mkdir("d", nc.Attrs{v4.FATTR4_ACL: aces(text), v4.FATTR4_MODE: 0o1000}), nc.GetFH()).Handle()
		expectACL(s.Client, dir, 0o1744, text)
		s.OK(nc.PutFH(dir), nc.Operation(v4.OP_VERIFY, withACL(text).Fattr()), nc.Operation(v4.OP_NVERIFY, withACL("").Fattr()))

		given := map[string]string{"one": "A::OWNER@:rwa", "two": "A::OWNER@:rwa A::5:x"} // and so they inherit nothing
		for name, text := range given {
			s.OK(nc.PutFH(dir), nc.Operation(v4.OP_CREATE, v4.NF4FIFO, name, withACL(text).Fattr()))
		}
		entries := nc.Res[nc.Listing](s.OK(nc.PutFH(dir), nc.ReadDir(0, [8]byte{}, 4096, v4.FATTR4_ACL))).Entries
		same(t, "names", len(entries), len(given))
		for _, entry := range entries {
			same(t, "a listed ACL", fmt.Sprint(nc.DecodeAttrs(t, entry.Attrs)), fmt.Sprint(withACL(given[entry.Name])))
		}

		s.OK(nc.PutFH(s.file), nc.SetAttr(noStateid, withACL("")))
		for refusal, cases := range map[v4.Nfsstat4][]string{
			v4.NFS4ERR_ATTRNOTSUPP: {"U:S:OWNER@:r", "L:F:OWNER@:r", "A:i:OWNER@:r"},
			v4.NFS4ERR_INVAL:       {"A:S:OWNER@:r", "A::OWNER@:?", "A:::r"},
			v4.NFS4ERR_BADOWNER:    {"A::NETWORK@:r", "A:g:staff@example.com:r"},
			v4.NFS4ERR_FBIG:        {strings.Repeat("A::1:r ", 1001)},
		} {
			for _, text := range cases {
				s.Expect(refusal, nc.PutFH(s.file), nc.SetAttr(noStateid, withACL(text)))
			}
		}
		s.Expect(v4.NFS4ERR_BADXDR, nc.PutFH(s.file), nc.SetAttr(noStateid, nc.Attrs{v4.FATTR4_ACL: nc.Raw(nc.XDR(1, 0, 0))}))
		expectACL(s.Client, s.file, 0, "")
	})
}

func TestTheLargestACLFitsItsReplies(t *testing.T) {
	n := startNode(t)
	c, root := n.mounted4(0)
	text := "A:fd:EVERYONE@:r"
	for i := range uint32(999) {
		text += fmt.Sprintf(" A:fd:%d:x", 4_000_000_000+i)
	}
	dir := c.OK(nc.PutFH(root), nc.Mkdir("d", withACL(text)), nc.GetFH()).Handle()
	expectACL(c, dir, 0o454, text)
	status, words := n.mounted().nfsACL(getACL, dir, 0xf)
	same(t, "GETACL", fmt.Sprint(status, len(words)), fmt.Sprint(v3.NFS3_OK, 1+2*(2+3*1003)))

	shown := c.OK(nc.PutFH(dir), nc.SetAttr(noStateid, nc.Attrs{v4.FATTR4_MODE: 0o752}), nc.GetAttr(v4.FATTR4_ACL), nc.GetFH()).Attrs()
	same(t, "entries after a chmod", len(shown[v4.FATTR4_ACL].([]v4.Nfsace4)) > 3900, true)
	c.Expect(v4.NFS4ERR_TOOSMALL, nc.PutFH(root), nc.ReadDir(0, [8]byte{}, 1<<16, v4.FATTR4_ACL))
}

func TestAnACLNamesItsPrincipalsInADomain(t *testing.T) {
	n := startNode(t)
	n.domain, n.alwaysNames = "example.com", true
	n.restart()
	c := n.dial4(0)
	root := c.Walk("/vol0")
	c.OK(nc.PutFH(root), nc.SetAttr(noStateid, withACL("A::root@example.com:r A:g:0:x A::3999999999:r")))
	expectACL(c, root, 0o050, "A::root@example.com:r A:g:root@example.com:x A::3999999999:r")
}

func TestAnACLCanHideItself(t *testing.T) {
	onEachMinor(t, func(t *testing.T, s *stage) {
		const text = "D::5:c A:fd:EVERYONE@:rwax"
		dir := s.OK(nc.PutFH(s.dir), nc.Mkdir("d", withACL(text)), nc.GetFH()).Handle()
		expectACL(s.As(6, 6), dir, 0o777, text) // which leaves it in the N-blade's cache
		denied := s.As(5, 5)
		denied.Expect(v4.NFS4ERR_ACCESS, nc.PutFH(dir), nc.GetAttr(v4.FATTR4_ACL))
		denied.Expect(v4.NFS4ERR_ACCESS, nc.PutFH(dir), nc.Operation(v4.OP_VERIFY, withACL(text).Fattr()))
		denied.Expect(v4.NFS4ERR_ACCESS, nc.PutFH(s.dir), nc.ReadDir(0, [8]byte{}, 4096, v4.FATTR4_ACL))
		entries := nc.Res[nc.Listing](denied.OK(nc.PutFH(s.dir), nc.ReadDir(0, [8]byte{}, 4096, v4.FATTR4_RDATTR_ERROR, v4.FATTR4_ACL))).Entries
		same(t, "names", len(entries), 3)
		for _, entry := range entries {
			same(t, "the ACL of "+entry.Name+" is hidden", nc.DecodeAttrs(t, entry.Attrs)[v4.FATTR4_ACL] == nil, entry.Name == "d")
		}
		status, _ := s.old.as(5, 5).nfsACL(getACL, dir, 0xf)
		same(t, "GETACL", status, v3.NFS3ERR_ACCES)
		status, words := s.old.as(5, 5).nfsACL(getACL, dir, 0xc)
		same(t, "GETACL before a create", fmt.Sprint(status, words), fmt.Sprint(v3.NFS3_OK, []int{0xc, 0, 0, 0, 0}))
	})
}

func TestNFSACL(t *testing.T) {
	c := startNode(t).mounted()
	dir := c.root.Data
	set := func(about int, access, defaults []int) v3.Nfsstat3 {
		args := []any{about}
		for _, words := range [][]int{access, defaults} {
			args = append(args, len(words)/3, len(words)/3)
			for _, word := range words {
				args = append(args, word)
			}
		}
		status, _ := c.nfsACL(setACL, dir, args...)
		return status
	}
	expect := func(about int, want ...int) {
		t.Helper()
		status, words := c.nfsACL(getACL, dir, about)
		same(t, "GETACL", fmt.Sprint(status, words), fmt.Sprint(v3.NFS3_OK, append([]int{about}, want...)))
	}
	minimal := []int{1, 0, 7, 4, 0, 5, 16, 0, 5, 32, 0, 1}
	same(t, "in any order", set(5, []int{32, 0, 0, 2, 9, 6, 16, 0, 0x104, 2, 8, 1, 4, 0, 5, 1, 0, 7}, minimal), v3.NFS3_OK)
	for _, bad := range [][]int{
		minimal[3:], append(minimal[:12:12], 1, 0, 7), append(minimal[:12:12], 3, 0, 7), {1, 0, 8, 4, 0, 5, 32, 0, 1},
		{1, 0, 7, 2, 8, 1, 4, 0, 5, 32, 0, 1}, append(minimal[:12:12], 2, 8, 1, 2, 8, 2),
	} {
		same(t, fmt.Sprint(bad), set(1, bad, nil), v3.NFS3ERR_INVAL)
	}
	same(t, "an unknown part", set(0x11, minimal, nil), v3.NFS3ERR_INVAL)
	expect(0xa, 6, 0, 4, 0)
	expect(0x5, 6, 6, 1, 0, 7, 2, 8, 1, 2, 9, 6, 4, 0, 5, 16, 0, 4, 32, 0, 0, 4, 4, 0x1001, 0, 7, 0x1004, 0, 5, 0x1010, 0, 5, 0x1020, 0, 1)
	same(t, "the mode", c.stat(c.root).Mode, 0o740)

	same(t, "without access entries", set(5, nil, nil), v3.NFS3_OK)
	expect(0xa, 6, 0, 0, 0)
	same(t, "back to the mode", set(1, minimal, nil), v3.NFS3_OK)
	expect(0x1, slices.Concat([]int{4, 4}, minimal, []int{0, 0})...)

	how, _ := c.try(aclProgram, 3, setACL, nc.XDR(dir, 1, 1025, 1025))
	same(t, "too many", how.GetStat(), rpcv2.GARBAGE_ARGS)
	c = c.as(5, 5)
	same(t, "by a stranger", set(1, minimal, nil), v3.NFS3ERR_PERM)
}

// FuzzSETACL checks that whatever is accepted can be read, and set again.
func FuzzSETACL(f *testing.F) {
	f.Add(nc.XDR(5, 5, 5, 1, 0, 7, 2, 8, 1, 4, 0, 5, 16, 0, 4, 32, 0, 0, 3, 3, 1, 0, 7, 4, 0, 5, 32, 0, 0))
	c := startNode(f).mounted()
	f.Fuzz(func(t *testing.T, args []byte) {
		c.t = t
		how, _ := c.try(aclProgram, 3, setACL, append(nc.XDR(c.root.Data), args[:min(len(args), 1<<16)]...))
		if stat := how.GetStat(); stat != rpcv2.SUCCESS && stat != rpcv2.GARBAGE_ARGS {
			t.Fatal(stat)
		}
		_, shown := c.nfsACL(getACL, c.root.Data, 0xf)
		status, _ := c.nfsACL(setACL, c.root.Data, nc.Raw(nc.XDR(shown)[4:]))
		_, again := c.nfsACL(getACL, c.root.Data, 0xf)
		same(t, "set again", fmt.Sprint(status, again), fmt.Sprint(v3.NFS3_OK, shown))
	})
}

func TestADelegationDoesNotOutliveAnACL(t *testing.T) {
	withAndWithoutSessions(t, func(t *testing.T, minor uint32) {
		n := startNode(t)
		c, root := n.mounted4(minor)
		other, _ := n.mounted4(minor)
		f, barring := delegated(n, c, root, "f", forReading), withACL("D::5:r A::EVERYONE@:r")
		read, bar := nc.Read(delegationOf(t, f), 0, 1), nc.SetAttr(noStateid, barring)
		c.OK(nc.PutFH(f.Handle), nc.SetAttr(delegationOf(t, f), withACL("A::EVERYONE@:r")))
		c.As(5, 5).OK(nc.PutFH(f.Handle), read)
		other.Expect(v4.NFS4ERR_DELAY, nc.PutFH(f.Handle), bar)
		recalled(c, f, v4.NFS4_OK)

		// The holder's own change leaves it the delegation, which lets nobody past the ACL.
		c.OK(nc.PutFH(f.Handle), nc.SetAttr(delegationOf(t, f), barring))
		c.As(5, 5).Expect(v4.NFS4ERR_ACCESS, nc.PutFH(f.Handle), read)
		claim := &v4.OpenClaim4_CLAIM_DELEGATE_CUR{DelegateCurInfo: v4.OpenClaimDelegateCur4{DelegateStateid: delegationOf(t, f), File: "f"}}
		same(t, "an open under it", tryOpen(c.As(5, 5), root, nc.Opening{Access: forReading, Claim: claim}), v4.NFS4ERR_ACCESS)
		c.OK(nc.PutFH(f.Handle), nc.DelegReturn(delegationOf(t, f)))
		other.OK(nc.PutFH(f.Handle), bar)
	})
}

func TestAFileThatSomeMayOnlyAppendToIsNotDelegatedForWriting(t *testing.T) {
	n := startNode(t)
	c, root := n.mounted4(2)
	const owner = "A:f:OWNER@:rwa "
	for i, each := range []struct {
		list string
		want v4.OpenDelegationType4
	}{
		{owner + "A:f:5:rwa D:f:6:wa", v4.OPEN_DELEGATE_WRITE},
		{owner + "A:f:5:ra", v4.OPEN_DELEGATE_NONE},
		{owner + "D:f:5:w A:f:EVERYONE@:rwa", v4.OPEN_DELEGATE_NONE},
	} {
		dir := c.OK(nc.PutFH(root), nc.Mkdir(fmt.Sprint(i), withACL(each.list+" A::OWNER@:x")), nc.GetFH()).Handle()
		same(t, each.list, delegated(n, c, dir, "f", forBoth).Delegation.GetDelegationType(), each.want)
	}
}
