package nfstest

import (
	"bytes"
	"io"
	"net/netip"
	"slices"
	"testing"

	"github.com/buildbarn/go-xdr/pkg/protocols/mount"
	v3 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv3"
	"github.com/buildbarn/go-xdr/pkg/protocols/rpcv2"

	"github.com/sheafnas/sheaf/vldb"
)

// expectOnly checks that each call fails, and tells nothing besides.
func (c *client) expectOnly(want v3.Nfsstat3, calls []io.WriterTo) {
	c.t.Helper()
	for _, args := range calls {
		results := c.call(nfsProgram, 3, numberOf(args), encode(c.t, args))
		got := decodeAll(c.t, procedures[numberOf(args)].read, results).GetStatus()
		if got != want || len(bytes.Trim(results[4:], "\x00")) > 0 {
			c.t.Errorf("%T: got %s with %x, want a bare %s", args, v3.Nfsstat3_name[got], results[4:], v3.Nfsstat3_name[want])
		}
	}
}

func TestExportChangesApplyToMountedClients(t *testing.T) {
	n := startNode(t)
	c := n.mounted()
	file := c.create(c.root, "f", 0o666)
	for _, args := range changes(c.root, file) {
		c.expect(v3.NFS3_OK, args)
	}
	same(t, "rights", c.access(c.root, 31), 31)
	same(t, "rights that were asked for", c.access(file, 4), 4)

	n.changeVol0(func(v *vldb.Volume) {
		first := vldb.ExportRule{Clients: []netip.Prefix{netip.PrefixFrom(loopback, 32)}, ReadOnly: true, Squash: vldb.SquashNone}
		v.Exports = slices.Insert(v.Exports, 0, first)
	})
	c.expectOnly(v3.NFS3ERR_ROFS, changes(c.root, file))
	same(t, "rights when read-only", c.access(c.root, 31), 3)
	same(t, "data", string(c.read(file, 5, 100).Data), "hello")
	neighbor := n.dial(netip.MustParseAddr("127.0.0.2"), n.front.Ports().NFS)
	neighbor.write(file, 0, []byte("by the second rule"))

	n.changeVol0(func(v *vldb.Volume) { v.Exports = v.Exports[:1] })
	neighbor.expectOnly(v3.NFS3ERR_ACCES, everyProcedure(c.root, file))
	same(t, "MNT", neighbor.mount("/vol0").GetFhsStatus(), mount.MNT3ERR_ACCES)

	n.changeVol0(func(v *vldb.Volume) { v.State = vldb.Deleting })
	c.expectOnly(v3.NFS3ERR_STALE, everyProcedure(c.root, file))
	same(t, "MNT", c.mount("/vol0").GetFhsStatus(), mount.MNT3ERR_NOENT)
}

func TestSquashing(t *testing.T) {
	n := startNode(t)
	root := n.mounted()
	wheels := root.create(root.root, "wheel", 0o040)
	anonymous := *root
	anonymous.cred = rpcv2.OpaqueAuth{}
	for i, tc := range []struct {
		squash   vldb.Squash
		caller   *client
		uid, gid uint32
		inGroup0 bool
	}{
		{vldb.SquashNone, root, 0, 0, true},
		{vldb.SquashNone, root.as(5, 6, 7, 0), 5, 6, true},
		{vldb.SquashNone, &anonymous, 98, 99, false},
		{vldb.SquashRoot, root, 98, 99, false},
		{vldb.SquashRoot, root.as(5, 0), 5, 99, false},
		{vldb.SquashRoot, root.as(5, 6, 7, 0), 5, 6, false},
		{"", root, 98, 99, false},
		{vldb.SquashAll, root.as(5, 6, 0), 98, 99, false},
	} {
		n.changeVol0(func(v *vldb.Volume) {
			v.Exports[0] = vldb.ExportRule{Clients: allLoopback, Squash: tc.squash, AnonUID: 98, AnonGID: 99}
		})
		made := root.stat(tc.caller.create(root.root, string(rune('a'+i)), 0o600))
		if mayRead := tc.caller.access(wheels, 1) == 1; made.Uid != tc.uid || made.Gid != tc.gid || mayRead != tc.inGroup0 {
			t.Errorf("case %d: owner %d:%d, may read as group 0: %v", i, made.Uid, made.Gid, mayRead)
		}
	}
}

func TestForgedHandles(t *testing.T) {
	c := startNode(t).mounted()
	file := c.create(c.root, "f", 0o666)
	if len(file.Data) > 56 {
		t.Errorf("a handle has %d bytes", len(file.Data))
	}
	for bit := range 8 * len(file.Data) {
		forged := v3.NfsFh3{Data: slices.Clone(file.Data)}
		forged.Data[bit/8] ^= 1 << (bit % 8)
		want := v3.NFS3ERR_STALE
		if bit < 32 {
			want = v3.NFS3ERR_BADHANDLE
		}
		c.expect(want, &v3.Getattr3args{Object: forged})
	}
	for _, length := range []int{0, len(file.Data) - 1, len(file.Data) + 1, 64} {
		bad := v3.NfsFh3{Data: append(slices.Clone(file.Data), make([]byte, 64)...)[:length]}
		c.expectOnly(v3.NFS3ERR_BADHANDLE, everyProcedure(bad, bad))
	}

	// All of a real handle of vol1 but its tag.
	other := c.mustMount("/vol1").Data
	forged := v3.NfsFh3{Data: slices.Concat(other[:len(other)-8], c.root.Data[len(other)-8:])}
	c.expectOnly(v3.NFS3ERR_STALE, append(everyProcedure(forged, forged),
		&v3.Rename3args{From: in(c.root, "f"), To: in(forged, "f")}, &v3.Link3args{File: file, Link: in(forged, "f")}))
}

func TestHandleOfARemovedFileStaysStale(t *testing.T) {
	n := startNode(t)
	c := n.mounted()
	old := c.create(c.root, "f", 0o644)
	c.expect(v3.NFS3_OK, &v3.Remove3args{Object: in(c.root, "f")})
	n.restart()
	c = n.mounted()
	c.create(c.root, "f", 0o644)
	c.expect(v3.NFS3ERR_STALE, &v3.Getattr3args{Object: old})
}
