package nfstest

import (
	"fmt"
	"slices"
	"testing"

	v3 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv3"
	v4 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"

	nc "github.com/sheafnas/sheaf/tools/nfs4client"
)

const modeUmask = 81 // RFC 8275

func clientTime(seconds int64, nanoseconds uint32) nc.Raw {
	return nc.XDR(1, uint64(seconds), nanoseconds)
}

func TestEverySupportedAttributeCanBeReadAndVerified(t *testing.T) {
	onEachMinor(t, func(t *testing.T, s *stage) {
		for _, handle := range [][]byte{s.Walk("/"), s.dir, s.file, s.link} {
			at := nc.PutFH(handle)
			supported := nc.Bits(s.OK(at, nc.GetAttr(v4.FATTR4_SUPPORTED_ATTRS)).Attrs()[v4.FATTR4_SUPPORTED_ATTRS].([]uint32))
			same(t, "suppattr_exclcreat", slices.Contains(supported, v4.FATTR4_SUPPATTR_EXCLCREAT), s.Minor > 0)
			same(t, "mode_umask", slices.Contains(supported, modeUmask), s.Minor > 1)
			readable := slices.DeleteFunc(supported, func(a int) bool {
				return a == v4.FATTR4_TIME_ACCESS_SET || a == v4.FATTR4_TIME_MODIFY_SET || a == modeUmask
			})
			attrs := s.OK(at, nc.GetAttr(append(readable, v4.FATTR4_ARCHIVE, 200)...)).Attrs()
			same(t, "attributes", len(attrs), len(readable))
			same(t, "the handle", attrs[v4.FATTR4_FILEHANDLE], any(string(handle)))
			same(t, "the lease", attrs[v4.FATTR4_LEASE_TIME], any(uint32(90)))

			steady := slices.DeleteFunc(readable, func(a int) bool {
				return a == v4.FATTR4_RDATTR_ERROR || v4.FATTR4_FILES_AVAIL <= a && a <= v4.FATTR4_FILES_TOTAL || v4.FATTR4_SPACE_AVAIL <= a && a <= v4.FATTR4_SPACE_TOTAL ||
					v4.FATTR4_QUOTA_AVAIL_HARD <= a && a <= v4.FATTR4_QUOTA_USED
			})
			values := *nc.Res[v4.Fattr4](s.OK(at, nc.GetAttr(steady...)))
			s.Expect(v4.NFS4ERR_SAME, at, nc.Operation(v4.OP_VERIFY, values), nc.Operation(v4.OP_NVERIFY, values))
			values.AttrVals[len(values.AttrVals)-1]++
			s.Expect(v4.NFS4ERR_NOT_SAME, at, nc.Operation(v4.OP_NVERIFY, values), nc.Operation(v4.OP_VERIFY, values))
		}
	})
}

func TestSetAttributesShowInBothVersions(t *testing.T) {
	onEachMinor(t, func(t *testing.T, s *stage) {
		file := nc.PutFH(s.file)
		born := s.OK(file, nc.GetAttr(v4.FATTR4_TIME_CREATE)).Attrs()[v4.FATTR4_TIME_CREATE]
		get := nc.GetAttr(v4.FATTR4_SIZE, v4.FATTR4_MODE, v4.FATTR4_OWNER, v4.FATTR4_OWNER_GROUP, v4.FATTR4_TIME_ACCESS, v4.FATTR4_TIME_CREATE)
		want := nc.Attrs{
			v4.FATTR4_SIZE: 7, v4.FATTR4_MODE: 0o640, v4.FATTR4_OWNER: "1234", v4.FATTR4_OWNER_GROUP: "4294967294",
			v4.FATTR4_TIME_ACCESS: v4.Nfstime4{Seconds: -5, Nseconds: 6}, v4.FATTR4_TIME_CREATE: born,
		}
		same(t, "in the same call", fmt.Sprint(s.OK(file, nc.SetAttr(noStateid, nc.Attrs{
			v4.FATTR4_SIZE: uint64(7), v4.FATTR4_MODE: 0o640, v4.FATTR4_OWNER: "1234", v4.FATTR4_OWNER_GROUP: "4294967294",
			v4.FATTR4_TIME_ACCESS_SET: clientTime(-5, 6), v4.FATTR4_TIME_MODIFY_SET: clientTime(8, 9),
		}), get).Attrs()), fmt.Sprint(want))
		old := s.old.stat(v3.NfsFh3{Data: s.file})
		same(t, "in NFSv3", fmt.Sprint(old.Size, old.Uid, old.Gid, old.Mtime), "7 1234 4294967294 {8 9}")

		for refusal, cases := range map[v4.Nfsstat4][]nc.Attrs{
			v4.NFS4ERR_INVAL:       {{v4.FATTR4_TYPE: 1}, {v4.FATTR4_MODE: 0o10000}, {v4.FATTR4_TIME_MODIFY_SET: clientTime(0, 1e9)}, {v4.FATTR4_OWNER: ""}},
			v4.NFS4ERR_ATTRNOTSUPP: {{v4.FATTR4_ARCHIVE: 0}, {200: 0}},
			v4.NFS4ERR_BADOWNER:    {{v4.FATTR4_OWNER: "root@example.com"}, {v4.FATTR4_OWNER: "4294967296"}, {v4.FATTR4_OWNER_GROUP: "-1"}},
			v4.NFS4ERR_BADXDR:      {{v4.FATTR4_SIZE: 0}, {v4.FATTR4_MODE: uint64(0)}},
		} {
			for _, attrs := range cases {
				s.Expect(refusal, file, nc.SetAttr(noStateid, attrs))
			}
		}
		same(t, "after the refusals", fmt.Sprint(s.OK(file, get).Attrs()), fmt.Sprint(want))

		access := nc.Res[v4.Access4resok](s.As(1, 4294967294).OK(file, nc.Operation(v4.OP_ACCESS, 0x3f)))
		same(t, "the group's access", *access, v4.Access4resok{Supported: 0x2d, Access: v4.ACCESS4_READ})
		if s.Minor == 2 {
			made := s.OK(nc.PutFH(s.dir), nc.Mkdir("d", nc.Attrs{modeUmask: nc.Raw(nc.XDR(0o777, 0o027))}), get)
			same(t, "the mode under a umask", made.Attrs()[v4.FATTR4_MODE], any(uint32(0o750)))
		}
	})
}

func TestADomainGivesOwnersNames(t *testing.T) {
	n := startNode(t)
	n.domain, n.alwaysNames = "example.com", true
	n.restart()
	c := n.dial4(0)
	root := nc.PutFH(c.Walk("/vol0"))
	for _, owner := range [][2]string{{"3999999999", "3999999999"}, {"root@EXAMPLE.com", "root@example.com"}, {"0", "root@example.com"}} {
		c.OK(root, nc.SetAttr(noStateid, nc.Attrs{v4.FATTR4_OWNER: owner[0], v4.FATTR4_OWNER_GROUP: owner[0]}))
		attrs := c.OK(root, nc.GetAttr(v4.FATTR4_OWNER, v4.FATTR4_OWNER_GROUP)).Attrs()
		same(t, "the owner", attrs[v4.FATTR4_OWNER], any(owner[1]))
		same(t, "the group", attrs[v4.FATTR4_OWNER_GROUP], any(owner[1]))
	}
	for _, stranger := range []string{"root", "root@example.org", "no such user@example.com", "@example.com"} {
		c.Expect(v4.NFS4ERR_BADOWNER, root, nc.SetAttr(noStateid, nc.Attrs{v4.FATTR4_OWNER: stranger}))
	}
}

// FuzzAttributes checks that whatever is accepted can be read back.
func FuzzAttributes(f *testing.F) {
	for _, attrs := range []nc.Attrs{
		{v4.FATTR4_SIZE: uint64(7), v4.FATTR4_MODE: 0o640, v4.FATTR4_OWNER: "12", v4.FATTR4_OWNER_GROUP: "a@b"},
		{v4.FATTR4_MODE: 0o7777, v4.FATTR4_TIME_ACCESS_SET: 0, v4.FATTR4_TIME_MODIFY_SET: clientTime(-1<<63, 9)},
		{modeUmask: nc.Raw(nc.XDR(0o777, 0o027))},
		{v4.FATTR4_ACL: aces("D:g:7:w A::OWNER@:rw")},
	} {
		var mask [3]uint32
		copy(mask[:], attrs.Fattr().Attrmask)
		f.Add(mask[0], mask[1], mask[2], attrs.Fattr().AttrVals)
	}
	c, root := startNode(f).mounted4(2)
	f.Fuzz(func(t *testing.T, low, middle, high uint32, values []byte) {
		c.T = t
		attrs := v4.Fattr4{Attrmask: []uint32{low, middle, high}, AttrVals: values[:min(len(values), 1<<16)]}
		switch reply := c.Do(nc.PutFH(root), nc.Operation(v4.OP_CREATE, v4.NF4FIFO, "p", attrs)); reply.Status {
		case v4.NFS4_OK:
			got := c.OK(nc.PutFH(root), nc.Lookup("p"), nc.GetAttr(v4.FATTR4_ACL, v4.FATTR4_MODE, v4.FATTR4_OWNER, v4.FATTR4_TIME_MODIFY), nc.PutFH(root), nc.Remove("p")).Attrs()
			if got[v4.FATTR4_MODE].(uint32) > 0o7777 || got[v4.FATTR4_TIME_MODIFY].(v4.Nfstime4).Nseconds >= 1e9 {
				t.Fatalf("%x became %v", values, got)
			}
		case v4.NFS4ERR_INVAL, v4.NFS4ERR_ATTRNOTSUPP, v4.NFS4ERR_BADOWNER, v4.NFS4ERR_BADXDR, v4.NFS4ERR_FBIG:
		default:
			t.Fatal(reply)
		}
	})
}
