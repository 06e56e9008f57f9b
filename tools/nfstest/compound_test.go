package nfstest

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	v3 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv3"
	v4 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"
	"github.com/buildbarn/go-xdr/pkg/protocols/rpcv2"

	nc "github.com/sheafnas/sheaf/tools/nfs4client"
)

// noStateid is the anonymous one.
var noStateid v4.Stateid4

// stage is a client of one minor version in a directory of its own, which holds "file" and "link".
type stage struct {
	*nc.Client
	n               *node
	old             *client // of NFSv3
	dir, file, link []byte
}

func onEachMinor(t *testing.T, test func(*testing.T, *stage)) {
	n := startNode(t)
	for minor := range uint32(3) {
		name := fmt.Sprint("4.", minor)
		t.Run(name, func(t *testing.T) {
			c, root := n.mounted4(minor)
			s := &stage{Client: c, n: n, old: n.mounted()}
			c.T, s.old.t = t, t
			s.dir = c.OK(nc.PutFH(root), nc.Mkdir(name, nc.Attrs{v4.FATTR4_MODE: 0o777}), nc.GetFH()).Handle()
			s.file = s.touch("file")
			s.link = c.OK(nc.PutFH(s.dir), nc.Operation(v4.OP_CREATE, v4.NF4LNK, "file", "link", v4.Fattr4{}), nc.GetFH()).Handle()
			test(t, s)
		})
	}
}

// touch makes a file through NFSv3, whose handles are the same.
func (s *stage) touch(name string) []byte {
	return s.old.create(v3.NfsFh3{Data: s.dir}, name, 0o644).Data
}

// either returns the first status in NFSv4.0, and the second in later versions.
func (s *stage) either(old, later v4.Nfsstat4) v4.Nfsstat4 {
	if s.Minor == 0 {
		return old
	}
	return later
}

func TestEachRefusalHasItsStatus(t *testing.T) {
	onEachMinor(t, func(_ *testing.T, s *stage) {
		dir, file, link, root, save := nc.PutFH(s.dir), nc.PutFH(s.file), nc.PutFH(s.link), nc.PutRootFH(), nc.SaveFH()
		fifo := nc.PutFH(s.OK(dir, nc.Operation(v4.OP_CREATE, v4.NF4FIFO, "fifo", v4.Fattr4{}), nc.GetFH()).Handle())
		s.OK(dir, nc.Mkdir("empty", nil), dir, nc.Mkdir("full", nil), nc.Mkdir("child", nil))
		read, write, commit := nc.Read(noStateid, 0, 1), nc.Write(noStateid, 0, []byte("x")), nc.Operation(v4.OP_COMMIT, uint64(0), 0)
		forged := slices.Clone(s.file)
		forged[19]++
		for want, cases := range map[v4.Nfsstat4][][]nc.Op{
			v4.NFS4ERR_NOFILEHANDLE: {{nc.GetFH()}, {save}, {nc.Lookup("x")}, {nc.GetAttr()}, {read}, {write}, {dir, nc.Rename("a", "b")}, {dir, nc.Link("a")}},
			v4.NFS4ERR_BADHANDLE:    {{nc.PutFH([]byte("abc"))}},
			v4.NFS4ERR_STALE:        {{nc.PutFH(forged)}},
			v4.NFS4ERR_OP_ILLEGAL:   {{nc.Operation(2)}, {nc.Operation(76)}, {nc.Operation(v4.OP_ILLEGAL)}},
			v4.NFS4ERR_NOTSUPP:      {{file, nc.Operation(v4.OP_OPENATTR, false)}},
			v4.NFS4ERR_BADXDR:       {{dir, nc.Operation(v4.OP_LOOKUP, 100)}, {file, nc.Operation(v4.OP_GETATTR, 1<<30)}},
			v4.NFS4ERR_NOENT:        {{dir, nc.Lookup("x")}, {dir, nc.Remove("x")}, {dir, nc.Operation(v4.OP_SECINFO, "x")}, {root, nc.Operation(v4.OP_LOOKUPP)}},
			v4.NFS4ERR_BADNAME:      {{dir, nc.Lookup("..")}, {dir, nc.Mkdir(".", nil)}},
			v4.NFS4ERR_BADCHAR:      {{dir, nc.Lookup("a/b")}, {dir, nc.Mkdir("a\x00", nil)}},
			v4.NFS4ERR_NAMETOOLONG:  {{dir, nc.Lookup(strings.Repeat("x", 256))}},
			v4.NFS4ERR_INVAL:        {{dir, nc.Lookup("")}, {file, nc.GetAttr(v4.FATTR4_TIME_MODIFY_SET)}, {file, nc.Operation(v4.OP_COMMIT, ^uint64(0), 2)}},
			v4.NFS4ERR_NOTDIR:       {{file, nc.Lookup("x")}, {file, nc.Operation(v4.OP_LOOKUPP)}, {file, save, dir, nc.Rename("a", "b")}, {file, nc.ReadDir(0, [8]byte{}, 999)}},
			v4.NFS4ERR_SYMLINK:      {{link, nc.Lookup("x")}, {link, nc.Operation(v4.OP_LOOKUPP)}},
			v4.NFS4ERR_ISDIR:        {{dir, read}, {dir, write}, {dir, commit}, {root, read}, {dir, save, nc.Link("again")}},
			v4.NFS4ERR_BADTYPE:      {{dir, nc.Operation(v4.OP_CREATE, v4.NF4REG, "x", v4.Fattr4{})}, {dir, nc.Operation(v4.OP_CREATE, 256+2, "x", v4.Fattr4{})}},
			v4.NFS4ERR_EXIST:        {{dir, nc.Mkdir("file", nil)}, {dir, save, nc.Rename("file", "empty")}, {dir, save, nc.Rename("empty", "file")}},
			v4.NFS4ERR_NOTEMPTY:     {{dir, nc.Remove("full")}},
			v4.NFS4ERR_ROFS:         {{root, nc.Mkdir("x", nil)}, {root, nc.Remove("vol0")}, {root, nc.SetAttr(noStateid, nc.Attrs{v4.FATTR4_MODE: 0})}},
			v4.NFS4ERR_XDEV:         {{file, save, root, nc.Lookup("vol1"), nc.Link("x")}, {root, save, dir, nc.Rename("vol0", "x")}},
			v4.NFS4ERR_BAD_COOKIE:   {{dir, nc.ReadDir(2, [8]byte{}, 999)}},
		} {
			for _, ops := range cases {
				s.Expect(want, ops...)
			}
		}
		for _, op := range []nc.Op{read, write, commit} {
			s.Expect(s.either(v4.NFS4ERR_INVAL, v4.NFS4ERR_SYMLINK), link, op)
			s.Expect(s.either(v4.NFS4ERR_INVAL, v4.NFS4ERR_WRONG_TYPE), fifo, op)
		}
		s.Expect(s.either(v4.NFS4ERR_INVAL, v4.NFS4ERR_WRONG_TYPE), file, nc.Operation(v4.OP_READLINK))
		s.Expect(s.either(v4.NFS4ERR_RESTOREFH, v4.NFS4ERR_NOFILEHANDLE), dir, nc.RestoreFH())
		s.Expect(s.either(v4.NFS4_OK, v4.NFS4ERR_NOFILEHANDLE), dir, nc.Operation(v4.OP_SECINFO, "file"), nc.GetFH())
		s.Expect(s.either(v4.NFS4ERR_OP_ILLEGAL, v4.NFS4_OK), root, nc.Operation(v4.OP_SECINFO_NO_NAME, 0))
		s.Expect(s.either(v4.NFS4_OK, v4.NFS4ERR_NOTSUPP), nc.Operation(v4.OP_RENEW, s.ID))
	})
}

func TestACompoundHasBounds(t *testing.T) {
	n := startNode(t)
	c := n.dial4(0)
	c.Tag = "\xff any bytes"
	same(t, "the tag", c.OK().Tag, c.Tag)
	same(t, "results of minor version 3", len(n.dial4(3).Expect(v4.NFS4ERR_MINOR_VERS_MISMATCH, nc.PutRootFH()).Results), 0)

	many := slices.Repeat([]nc.Op{nc.PutRootFH()}, 200)
	c.OK(many[:128]...)
	same(t, "results of too many", len(c.Expect(v4.NFS4ERR_RESOURCE, many...).Results), 129)

	old := n.mounted()
	file, all := nc.PutFH(old.create(old.root, "f", 0o644).Data), nc.Read(noStateid, 0, 1<<30)
	c.OK(file, all, all, all)
	c.OK(file, nc.SetAttr(noStateid, nc.Attrs{v4.FATTR4_SIZE: uint64(2 << 20)}))
	reply := c.Expect(v4.NFS4ERR_RESOURCE, file, all, all)
	same(t, "the first read", len(nc.Res[v4.Read4resok](reply).Data), 1<<20)
	same(t, "RESOURCE in the metrics", n.metric("sheaf_nfs4_errors_total", "READ", "RESOURCE"), 1)
	same(t, "READ in the metrics", n.metric("sheaf_nfs4_operations_total", "READ"), 5)
}

// The reads before the first change run on the reader, unless they are too long to be carried to a worker.
func TestResultsSurviveThePauseBeforeAChange(t *testing.T) {
	onEachMinor(t, func(t *testing.T, s *stage) {
		s.Cache = false
		for _, size := range []int{1, 5000, 16000, 16300, 17000, 300000} {
			before, after := bytes.Repeat([]byte{'a'}, size), bytes.Repeat([]byte{'b'}, size)
			read := nc.Read(noStateid, 0, uint32(size))
			s.OK(nc.PutFH(s.file), nc.Write(noStateid, 0, before))
			reply := s.OK(nc.PutFH(s.file), read, nc.Write(noStateid, 0, after), read, nc.GetAttr(v4.FATTR4_SIZE))
			reads := nc.All[v4.Read4resok](reply)
			if !bytes.Equal(reads[0].Data, before) || !bytes.Equal(reads[1].Data, after) || !reads[1].Eof {
				t.Errorf("%d bytes came back changed", size)
			}
			same(t, "the size", reply.Attrs()[v4.FATTR4_SIZE], any(uint64(size)))
		}
	})
}

func TestEachChangeOfARetransmittedCompoundRunsOnce(t *testing.T) {
	n := startNode(t)
	c := n.dial4(0)
	root := nc.PutFH(c.Walk("/vol0"))
	call := c.Call(root, nc.Mkdir("a", nil), root, nc.SaveFH(), nc.Rename("a", "b"), nc.Mkdir("a", nil), root, nc.Remove("b"))
	first := c.Send(call)
	same(t, "the status", first.Status, v4.NFS4_OK)
	n.restart()
	c = n.dial4(0)
	same(t, "the second answer", string(c.Send(call).Bytes), string(first.Bytes))
	same(t, "another xid", c.Send(call.WithXID(call.XID()+1000)).Status, v4.NFS4ERR_EXIST)
	c.Expect(v4.NFS4ERR_NOENT, root, nc.Lookup("b"))
}

func TestChangeInfoBracketsEachChangeOfNames(t *testing.T) {
	onEachMinor(t, func(t *testing.T, s *stage) {
		const name = "\xff\xfe not UTF-8"
		change := func() uint64 {
			return s.OK(nc.PutFH(s.dir), nc.GetAttr(v4.FATTR4_CHANGE)).Attrs()[v4.FATTR4_CHANGE].(uint64)
		}
		for _, ops := range [][]nc.Op{
			{nc.Mkdir(name, nil)},
			{nc.SaveFH(), nc.Rename(name, "d")},
			{nc.Remove("d")},
			{nc.Lookup("file"), nc.SaveFH(), nc.PutFH(s.dir), nc.Link(name)},
			{nc.Remove(name)},
		} {
			before := change()
			info := nc.Res[v4.ChangeInfo4](s.OK(append([]nc.Op{nc.PutFH(s.dir)}, ops...)...))
			if after := change(); after <= before || *info != (v4.ChangeInfo4{Atomic: true, Before: before, After: after}) {
				t.Errorf("from %d to %d, and the server said %+v", before, after, *info)
			}
		}
	})
}

func FuzzCompound(f *testing.F) {
	dir, file := placeholder("D").Data, placeholder("F").Data
	attrs := nc.Attrs{v4.FATTR4_SIZE: uint64(9), v4.FATTR4_MODE: 0o755, v4.FATTR4_OWNER: "7", v4.FATTR4_TIME_MODIFY_SET: nc.Raw(nc.XDR(1, uint64(5), 6))}
	n := startNode(f)
	old := n.mounted()
	withHandles := strings.NewReplacer(string(dir), string(old.root.Data), string(file), string(old.create(old.root, "f", 0o644).Data))
	var clients [3]*nc.Client
	for minor := range clients {
		c, _ := n.mounted4(uint32(minor))
		clients[minor] = c
		for _, ops := range [][]nc.Op{
			{nc.PutRootFH(), nc.ReadDir(0, [8]byte{}, 999, v4.FATTR4_SPACE_FREE), nc.Lookup("vol0"), nc.Operation(v4.OP_LOOKUPP), nc.GetFH()},
			{nc.PutFH(file), nc.SetAttr(noStateid, attrs), nc.Write(noStateid, 3, dir), nc.Read(noStateid, 0, 99), nc.Operation(v4.OP_ACCESS, 0x1ff)},
			{nc.PutFH(dir), nc.SaveFH(), nc.Mkdir("d", nc.Attrs{v4.FATTR4_MODE: 0o700}), nc.RestoreFH(), nc.Rename("d", "e"), nc.Remove("e")},
			{nc.PutFH(dir), nc.ReadDir(0, [8]byte{}, 999, v4.FATTR4_OWNER, v4.FATTR4_FILEHANDLE), nc.Operation(v4.OP_NVERIFY, attrs.Fattr())},
			{nc.PutFH(dir), c.Open(nc.Opening{Name: "f", Access: 3, Create: &v4.Createhow4_UNCHECKED4{Createattrs: attrs.Fattr()}}), nc.Close(1, v4.Stateid4{Seqid: 1})},
			{nc.PutFH(file), nc.SetXattr(0, "a", dir), nc.GetXattr("a"), nc.ListXattrs(0, 99), nc.Operation(v4.OP_SEEK, noStateid, uint64(0), 0)},
			{nc.PutFH(file), nc.Operation(v4.OP_LOCKT, 1, uint64(0), uint64(1), c.ID, "owner")},
			{c.ExchangeID()}, {c.CreateSession(1)}, {c.SetClientID()},
		} {
			var encoded []byte
			for _, op := range ops {
				encoded = append(encoded, encode(f, op)...)
			}
			f.Add(uint8(minor), uint8(len(ops)), encoded)
		}
	}
	f.Fuzz(func(t *testing.T, minor, count uint8, ops []byte) {
		c := clients[minor%3]
		c.T = t
		// The client counts the operations and decodes the results. A panic would be SYSTEM_ERR.
		all := append(slices.Repeat([]nc.Op{nc.Raw(nil)}, max(int(count), 1)-1), nc.Raw(withHandles.Replace(string(ops[:min(len(ops), 1<<19)&^3]))))
		reply, err := c.Start(c.Call(all...)).Within(time.Minute)
		switch refusal, _ := errors.AsType[*nc.RPCError](err); {
		case refusal != nil && refusal.Accept == rpcv2.GARBAGE_ARGS:
		case err != nil:
			t.Fatal(err)
		case reply.Status == v4.NFS4ERR_IO || reply.Status == v4.NFS4ERR_SERVERFAULT:
			t.Fatal(reply)
		}
	})
}
