package nfstest

import (
	"bytes"
	"fmt"
	"slices"
	"testing"

	v3 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv3"
	v4 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/mac"
	nc "github.com/sheafnas/sheaf/tools/nfs4client"
	"github.com/sheafnas/sheaf/vldb"
)

// labelHosts switches labels on in all volumes, and gives loopback one by the host table.
func (n *node) labelHosts(text string, trusted bool) {
	label, err := mac.Parse(text)
	must(n.t, err)
	_, err = n.Commit(&vldb.EditHosts{Put: []vldb.Host{{Network: allLoopback[0], Label: label, Trusted: trusted}}})
	must(n.t, err)
	for _, v := range n.Map().Volumes {
		_, err = n.Commit(&vldb.SetLabels{Volume: v.ID, On: true})
		must(n.t, err)
	}
}

// labelFile is an administrator's change of a name in the root of a volume, or of ".".
func (n *node) labelFile(volume cf.VolumeID, name, text string) error {
	label, err := mac.Parse(text)
	must(n.t, err)
	var found cf.Found
	call := cf.Call{Member: cf.MemberOf(volume, 0), Caller: cf.Credentials{Admin: true}}
	must(n.t, n.storage.Load().Lookup(&call, cf.Root, []byte(name), &found))
	return n.storage.Load().Change(&call, &cf.SetAttr{File: found.File.ID, Attr: cf.NewAttr{Fields: cf.SetLabel, Label: label}}, new(cf.Outcome))
}

func secLabel(text string) nc.Attrs {
	return nc.Attrs{v4.FATTR4_SEC_LABEL: &v4.SecLabel4{SlaiData: []byte(text)}}
}

func TestALabelComesFromTheRuleElseFromTheHostTable(t *testing.T) {
	n := startNode(t)
	c, root := n.mounted4(2)
	n.changeVol0(func(v *vldb.Volume) { v.Labels = true })
	c.OK(nc.PutFH(root), nc.GetAttr(v4.FATTR4_SIZE))
	c.Expect(v4.NFS4ERR_ACCESS, nc.PutFH(root), nc.Mkdir("unknown", nil))
	same(t, "denials", n.metric("sheaf_label_denials_total"), 1)
	n.labelHosts("s0", true)
	c.OK(nc.PutFH(root), nc.Mkdir("by the table", secLabel("s0")))
	n.changeVol0(func(v *vldb.Volume) { v.Exports[0].Label = "s1/i0" })
	c.Expect(v4.NFS4ERR_ACCESS, nc.PutFH(root), nc.Mkdir("by the rule", nil))

	must(t, n.labelFile(1, ".", "s2"))
	c.Expect(v4.NFS4ERR_ACCESS, nc.PutRootFH(), nc.Lookup("vol0"))
	volumes := nc.Res[nc.Listing](c.OK(nc.PutRootFH(), nc.ReadDir(0, [8]byte{}, 4096, v4.FATTR4_RDATTR_ERROR, v4.FATTR4_SIZE)))
	same(t, "vol0 in the pseudo root", fmt.Sprint(nc.DecodeAttrs(t, volumes.Entries[0].Attrs)), fmt.Sprint(nc.Attrs{v4.FATTR4_RDATTR_ERROR: uint32(v4.NFS4ERR_ACCESS)}))
}

func TestLabeledNFSIsForTrustedClients(t *testing.T) {
	n := startNode(t)
	c, root := n.mounted4(2)
	offered := func() bool {
		supported := c.OK(nc.PutFH(root), nc.GetAttr(v4.FATTR4_SUPPORTED_ATTRS)).Attrs()[v4.FATTR4_SUPPORTED_ATTRS]
		return slices.Contains(nc.Bits(supported.([]uint32)), v4.FATTR4_SEC_LABEL)
	}
	same(t, "offered with labels off", offered(), false)
	n.labelHosts("s0", false)
	same(t, "offered without trust", offered(), false)
	c.Expect(v4.NFS4ERR_ATTRNOTSUPP, nc.PutFH(root), nc.Mkdir("dir", secLabel("s0")))

	n.labelHosts("s2:c1", true)
	same(t, "offered with trust", offered(), true)
	f := c.OpenFile(root, nc.Opening{Name: "f", Access: forBoth, Create: &v4.Createhow4_GUARDED4{Createattrs: secLabel("s1").Fattr()}})
	expectLabel := func(want string) {
		t.Helper()
		got := nc.Res[v4.Fattr4](c.OK(nc.PutFH(f.Handle), nc.GetAttr(v4.FATTR4_SEC_LABEL))).AttrVals
		listed := nc.Res[nc.Listing](c.OK(nc.PutFH(root), nc.ReadDir(0, [8]byte{}, 4096, v4.FATTR4_SEC_LABEL))).Entries[0].Attrs.AttrVals
		if encoded := secLabel(want).Fattr().AttrVals; !bytes.Equal(got, encoded) || !bytes.Equal(listed, encoded) {
			t.Errorf("the label is %q, and in a listing %q, want %s", got, listed, want)
		}
	}
	expectLabel("system_u:object_r:nfs_t:s1")
	c.OK(nc.PutFH(f.Handle), nc.SetAttr(f.Stateid, secLabel("u:r:t:s2:c1\x00")))
	for text, want := range map[string]v4.Nfsstat4{"s3": v4.NFS4ERR_ACCESS, "s1:c2": v4.NFS4ERR_ACCESS, "s1/i0": v4.NFS4ERR_BADLABEL, "u:r:t": v4.NFS4ERR_BADLABEL, "": v4.NFS4ERR_BADLABEL} {
		c.Expect(want, nc.PutFH(f.Handle), nc.SetAttr(f.Stateid, secLabel(text)))
	}
	c.As(5, 5).Expect(v4.NFS4ERR_PERM, nc.PutFH(f.Handle), nc.SetAttr(f.Stateid, secLabel("s0")))
	expectLabel("u:r:t:s2:c1")
}

func TestALabelHidesAFileInListingsAndSnapshots(t *testing.T) {
	n := startNode(t)
	c, root := n.mounted4(2)
	c.CloseFile(c.CreateFile(root, "raised"))
	c.CloseFile(c.CreateFile(root, "lowered"))
	c.CloseFile(c.CreateFile(root, "open"))
	must(t, n.labelFile(1, "lowered", "s1"))
	n.snapshot("s")
	old := n.mounted()
	kept := old.walk(".snapshot/s/raised")
	must(t, n.labelFile(1, "raised", "s1"))
	must(t, n.labelFile(1, "lowered", "s0"))
	n.labelHosts("s0", false)

	old.expect(v3.NFS3ERR_ACCES, &v3.Read3args{File: kept, Count: 1})
	for dir, want := range map[string]string{".": "[lowered open]", ".snapshot/s": "[open]"} {
		var shown []string
		listed := 0
		page := ok[v3.Readdirplus3res_NFS3_OK](old, &v3.Readdirplus3args{Dir: old.walk(dir), Cookie: 2, Dircount: 4096, Maxcount: 4096})
		for e := page.Resok.Reply.Entries; e != nil; e = e.Nextentry {
			if listed++; e.NameAttributes.GetAttributesFollow() || e.NameHandle.GetHandleFollows() {
				shown = append(shown, e.Name)
			} else {
				old.expect(v3.NFS3ERR_ACCES, &v3.Lookup3args{What: v3.Diropargs3{Dir: old.walk(dir), Name: e.Name}})
			}
		}
		slices.Sort(shown)
		same(t, "names in "+dir, listed, 3)
		same(t, "names with attributes or handles in "+dir, fmt.Sprint(shown), want)
	}
}

func TestALabelKeepsAReaderFromWriteOpensAndLocks(t *testing.T) {
	n := startNode(t)
	c, root := n.mounted4(1)
	f := c.CreateFile(root, "f")
	c.CloseFile(c.CreateFile(root, "closed"))
	n.labelHosts("s1", false)
	same(t, "an open for writing", tryOpen(c, root, nc.Opening{Name: "f", Access: forWriting}), v4.NFS4ERR_ACCESS)
	same(t, "an open that denies", tryOpen(c, root, nc.Opening{Name: "closed", Access: forReading, Deny: forWriting}), v4.NFS4ERR_ACCESS)
	same(t, "an open for reading", tryOpen(c, root, nc.Opening{Name: "f", Access: forReading}), v4.NFS4_OK)
	c.Expect(v4.NFS4ERR_ACCESS, nc.PutFH(f.Handle), nc.Write(f.Stateid, 0, []byte("down")))
	lock := func(kind v4.NfsLockType4) nc.Op {
		return nc.Operation(v4.OP_LOCK, kind, false, uint64(0), uint64(1), true, 0, f.Stateid, 0, uint64(0), "owner")
	}
	c.Expect(v4.NFS4ERR_ACCESS, nc.PutFH(f.Handle), lock(v4.WRITE_LT))
	c.OK(nc.PutFH(f.Handle), lock(v4.READ_LT))
}

func TestADelegationDoesNotOutliveALabel(t *testing.T) {
	n := startNode(t)
	n.labelHosts("s0", false)
	c, root := n.mounted4(1)
	f := delegated(n, c, root, "relabelled", forReading)
	same(t, "a relabel under a delegation", cf.StatusOf(n.labelFile(1, "relabelled", "s1")), cf.ErrRecalling)
	giveBack(c, f)
	must(t, n.labelFile(1, "relabelled", "s1"))
	c.Expect(v4.NFS4ERR_ACCESS, nc.PutFH(f.Handle), nc.Read(f.Stateid, 0, 1))
	c.CloseFile(f)

	f = delegated(n, c, root, "kept", forReading)
	n.labelHosts("s0/i1", false)
	giveBack(c, f)
}

func TestALabelHidesWhoseReadLockIsInTheWay(t *testing.T) {
	n := startNode(t)
	high, root := n.mounted4(1)
	f := high.CreateFile(root, "f")
	high.OK(nc.PutFH(f.Handle), nc.Operation(v4.OP_LOCK, v4.READ_LT, false, uint64(12), uint64(34), true, 0, f.Stateid, 0, uint64(0), "a secret"))
	low, _ := n.mounted4(1)
	holder := func() string {
		reply := low.Expect(v4.NFS4ERR_DENIED, nc.PutFH(f.Handle), nc.Operation(v4.OP_LOCKT, v4.WRITE_LT, uint64(5), uint64(100), low.ID, "tester"))
		lock := nc.Res[v4.Lock4denied](reply)
		return fmt.Sprintf("%d %d %t %q", lock.Offset, lock.Length, lock.Locktype == v4.READ_LT, lock.Owner.Owner)
	}
	same(t, "with labels off", holder(), `12 34 true "a secret"`)
	n.labelHosts("s0", false)
	same(t, "with labels on", holder(), `5 100 true ""`)
}

func TestALabelGetsNoReplyThatWasKeptForAnother(t *testing.T) {
	n := startNode(t)
	n.labelHosts("s0", false)
	c, root := n.mounted4(1)
	f := c.CreateFile(root, "f")
	call := c.Call(nc.PutFH(f.Handle), nc.Write(f.Stateid, 0, []byte("secret")), nc.Read(f.Stateid, 0, 6))
	first := c.Send(call)
	same(t, "the first", first.Status, v4.NFS4_OK)
	n.labelHosts("s0/i1", false)
	same(t, "under another label", c.Send(call).Status, v4.NFS4ERR_RETRY_UNCACHED_REP)
	n.labelHosts("s0", false)
	sameReply(t, "under its own", c.Send(call), first)
}

func TestALabelHoldsRootInRQUOTA(t *testing.T) {
	n, root, _ := withQuotas(t)
	n.labelHosts("s0", false)
	same(t, "a user's figures", root.rquota(1, 1, "/vol0", 7), figuresOf7)
	same(t, "a tree that it has not reached", root.rquota(2, 1, "/vol0", ofProject, 1), notYours)
	must(t, n.labelFile(1, ".", "s1"))
	same(t, "in a volume that it cannot read", root.rquota(1, 1, "/vol0", 7), notYours)
}

func TestALabelIsThatOfEachVolumeInACopy(t *testing.T) {
	n := startNode(t)
	c, root := n.mounted4(2)
	labelled, plain := c.CreateFile(root, "f"), c.CreateFile(c.Walk("/vol1"), "f")
	for _, f := range []*nc.File{labelled, plain} {
		c.OK(nc.PutFH(f.Handle), nc.Write(f.Stateid, 0, []byte("secret")))
	}
	must(t, n.labelFile(1, "f", "s1"))
	for label, want := range map[string][2]v4.Nfsstat4{
		"s0": {v4.NFS4ERR_ACCESS, v4.NFS4ERR_ACCESS}, "s1": {v4.NFS4_OK, v4.NFS4_OK}, "s2": {v4.NFS4_OK, v4.NFS4ERR_ACCESS},
	} {
		n.changeVol0(func(v *vldb.Volume) { v.Labels, v.Exports[0].Label = true, label })
		for i, pair := range [][2]*nc.File{{labelled, plain}, {plain, labelled}} {
			from, to := pair[0], pair[1]
			c.Expect(want[i], nc.PutFH(from.Handle), nc.SaveFH(), nc.PutFH(to.Handle),
				nc.Operation(v4.OP_COPY, from.Stateid, to.Stateid, uint64(0), uint64(0), uint64(6), true, false, 0))
		}
	}
}

func TestALayoutDoesNotOutliveALabel(t *testing.T) {
	f := layOut(t, longLease)
	f.writes(f.direct, f.Stateid, v4.NFS4_OK) // the data server keeps the voucher
	f.data.labelHosts("s1", false)
	f.writes(f.direct, f.Stateid, v4.NFS4ERR_ACCESS)
	f.direct.OK(f.putDirect(), nc.Read(f.Stateid, stripeWidth, 1))
	must(t, f.data.labelFile(3, "file", "s2"))
	for stripe := range uint64(2) {
		f.direct.Expect(v4.NFS4ERR_ACCESS, f.putDirect(), nc.Read(f.Stateid, stripe*stripeWidth, 1))
	}
	soonEnough(t, "the layout is recalled", func() bool { return f.events("recalled") == 1 })
}
