package nfstest

import (
	"bytes"
	"fmt"
	"slices"
	"testing"
	"time"

	v4 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"

	"github.com/sheafnas/sheaf/cf"
	nc "github.com/sheafnas/sheaf/tools/nfs4client"
	"github.com/sheafnas/sheaf/vldb"
)

const (
	toRead      = v4.LAYOUTIOMODE4_READ
	toWrite     = v4.LAYOUTIOMODE4_RW
	inAnyMode   = v4.LAYOUTIOMODE4_ANY
	filesLayout = v4.LAYOUT4_NFSV4_1_FILES
	sentBack    = v4.NFS4ERR_PNFS_NO_LAYOUT
	longLease   = 90 * time.Second
)

// laidOut is an open file of two stripes with a layout for writing.
type laidOut struct {
	*pair
	*nc.File
	c, direct *nc.Client
	root      []byte
	layout    *nc.Layout
}

func layOut(t *testing.T, lease time.Duration) *laidOut {
	t.Parallel()
	f := &laidOut{pair: startPair(t, lease)}
	f.c, f.direct, f.root = f.mount()
	f.File = f.c.CreateFile(f.root, "file")
	f.c.OK(nc.PutFH(f.Handle), nc.Write(f.Stateid, 0, make([]byte, 2*stripeWidth)))
	f.layout = f.c.GetLayout(f.Handle, toWrite, f.Stateid)
	return f
}

func (f *laidOut) putDirect() nc.Op { return nc.PutFH(f.layout.NflFhList[0]) }

// writes wants one answer to a direct write at the file's home, and to one at its other member.
func (f *laidOut) writes(as *nc.Client, id v4.Stateid4, want v4.Nfsstat4) {
	as.T.Helper()
	for stripe := range uint64(2) {
		as.Expect(want, f.putDirect(), nc.Write(id, stripe*stripeWidth, []byte("direct")))
	}
}

// comesToAnswer waits out what the data server remembers.
func (f *laidOut) comesToAnswer(id v4.Stateid4, want v4.Nfsstat4) {
	f.c.T.Helper()
	soonEnough(f.c.T, "a direct write is "+nc.StatusName(want), func() bool {
		return f.direct.Do(f.putDirect(), nc.Write(id, stripeWidth, []byte("late"))).Status == want
	})
}

func (f *laidOut) events(name string) int {
	return int(f.mounted.metric("sheaf_pnfs_layouts_total", name))
}

func TestALayoutLeadsToTheData(t *testing.T) {
	f := layOut(t, longLease)
	same(t, "the stripe unit, without flags", f.layout.NflUtil, stripeWidth)
	same(t, "the servers", fmt.Sprint(f.layout.Servers), fmt.Sprint([]string{f.universal(), f.universal()}))
	same(t, "handles", len(f.layout.NflFhList), 2)

	text := []byte("past the end")
	written := nc.Res[v4.Write4resok](f.direct.OK(f.putDirect(), nc.Write(f.Stateid, 3*stripeWidth, text), nc.Operation(v4.OP_COMMIT, uint64(0), 0)))
	same(t, "stability", written.Committed, v4.FILE_SYNC4)
	for _, read := range []*nc.Reply{
		f.c.OK(nc.PutFH(f.Handle), nc.Read(f.Stateid, 3*stripeWidth, 100)), // no LAYOUTCOMMIT has come
		f.direct.OK(f.putDirect(), nc.Read(f.Stateid, 3*stripeWidth, 100)),
		f.c.OK(f.putDirect(), nc.Read(f.Stateid, 3*stripeWidth, 100)),
	} {
		if got := nc.Res[v4.Read4resok](read); !bytes.Equal(got.Data, text) || !got.Eof {
			t.Errorf("read %q, with eof %v", got.Data, got.Eof)
		}
	}
	same(t, "bytes written directly", f.data.metric("sheaf_nfs4_data_bytes_total", "write", "direct"), float64(len(text)))
	same(t, "bytes forwarded", f.mounted.metric("sheaf_nfs4_data_bytes_total", "write", "forwarded"), 2*stripeWidth)

	// A commit that comes after a truncation must not undo it.
	f.c.OK(nc.PutFH(f.Handle), nc.SetAttr(f.Stateid, nc.Attrs{v4.FATTR4_SIZE: uint64(5)}), nc.LayoutCommit(f.layout.Stateid, 3*stripeWidth))
	same(t, "bytes left", len(nc.Res[v4.Read4resok](f.c.OK(nc.PutFH(f.Handle), nc.Read(f.Stateid, 0, 100))).Data), 5)
}

func TestPNFSIsOfferedOnlyWhereItCanHelp(t *testing.T) {
	f := layOut(t, longLease)
	offers := func(want bool) {
		t.Helper()
		flags := nc.Res[v4.ExchangeId4resok](f.c.Bare().OK(f.c.ExchangeID())).EirFlags & v4.EXCHGID4_FLAG_MASK_PNFS
		same(t, "both roles", flags == v4.EXCHGID4_FLAG_USE_PNFS_MDS|v4.EXCHGID4_FLAG_USE_PNFS_DS, want)
		same(t, "no role", flags == v4.EXCHGID4_FLAG_USE_NON_PNFS, !want)
		var values []byte
		if want {
			values = nc.XDR(1, filesLayout, 1, filesLayout, nc.Bitmap(0, 1), nc.XDR(uint64(stripeWidth), uint64(stripeWidth)))
		}
		got := nc.Res[v4.Fattr4](f.c.OK(nc.PutFH(f.Handle), nc.GetAttr(v4.FATTR4_FS_LAYOUT_TYPES, v4.FATTR4_MDSTHRESHOLD))).AttrVals
		same(t, "the types and thresholds", fmt.Sprintf("%x", got), fmt.Sprintf("%x", values))
	}
	offers(true)

	small := f.c.CreateFile(f.root, "small")
	f.c.Expect(v4.NFS4ERR_LAYOUTUNAVAILABLE, nc.PutFH(small.Handle), nc.LayoutGet(toRead, small.Stateid))
	withOpen := func(name string) []nc.Op {
		return []nc.Op{nc.PutFH(f.root), f.c.Open(nc.Opening{Name: name, Owner: "o", Access: forBoth | v4.OPEN4_SHARE_ACCESS_WANT_NO_DELEG}), nc.LayoutGet(toWrite, v4.Stateid4{Seqid: 1})}
	}
	f.c.Expect(v4.NFS4ERR_LAYOUTUNAVAILABLE, withOpen("small")...)
	f.c.OK(withOpen("file")...)
	f.c.GetLayout(small.Handle, toWrite, small.Stateid) // its client may have more to write

	f.moveAddress(0)
	f.c.Expect(v4.NFS4ERR_LAYOUTUNAVAILABLE, nc.PutFH(f.Handle), nc.LayoutGet(toWrite, f.Stateid))
	f.data.changeMap(func(m *vldb.Map) { m.Addresses = nil })
	offers(false)
	f.moveAddress(1)
	offers(true)
	f.data.changeMap(func(m *vldb.Map) { m.Nodes = m.Nodes[:1] })
	offers(false)
}

func TestBadRequestsForLayouts(t *testing.T) {
	f := layOut(t, longLease)
	get := func(kind, mode int, offset, length, least uint64, room int) nc.Op {
		return nc.Operation(v4.OP_LAYOUTGET, false, kind, mode, offset, length, least, f.layout.Stateid, room)
	}
	ahead := f.layout.Stateid
	ahead.Seqid++
	for i, c := range []struct {
		op   nc.Op
		want v4.Nfsstat4
	}{
		{get(4, 1, 0, toTheEnd, 0, 4096), v4.NFS4ERR_UNKNOWN_LAYOUTTYPE},
		{get(1, 3, 0, toTheEnd, 0, 4096), v4.NFS4ERR_BADIOMODE},
		{get(1, 1, 0, 1, 2, 4096), v4.NFS4ERR_INVAL},
		{get(1, 1, 9, toTheEnd-1, 0, 4096), v4.NFS4ERR_INVAL},
		{get(1, 1, 0, toTheEnd, 0, 16), v4.NFS4ERR_TOOSMALL},
		{nc.LayoutGet(toRead, v4.Stateid4{}), v4.NFS4ERR_BAD_STATEID},
		{nc.LayoutGet(toRead, ahead), v4.NFS4ERR_BAD_STATEID},
		{nc.LayoutReturn(inAnyMode, f.Stateid, toTheEnd), v4.NFS4ERR_BAD_STATEID},
		{nc.LayoutCommit(f.Stateid, 0), v4.NFS4ERR_BAD_STATEID},
		{nc.Read(f.layout.Stateid, 0, 1), v4.NFS4ERR_BAD_STATEID},
		{nc.Operation(v4.OP_FREE_STATEID, f.layout.Stateid), v4.NFS4ERR_LOCKS_HELD},
		{nc.GetDeviceInfo([16]byte{1}, 4096), v4.NFS4ERR_NOENT},
		{nc.GetDeviceInfo(f.layout.NflDeviceid, 8), v4.NFS4ERR_TOOSMALL},
	} {
		same(t, fmt.Sprint("case ", i), nc.StatusName(f.c.Do(nc.PutFH(f.Handle), c.op).Status), nc.StatusName(c.want))
	}
	f.c.Expect(v4.NFS4ERR_WRONG_TYPE, nc.PutFH(f.root), nc.LayoutGet(toRead, f.Stateid))

	reader, direct, root := f.mount()
	file := reader.OpenFile(root, nc.Opening{Name: "file", Access: forReading})
	reader.Expect(v4.NFS4ERR_OPENMODE, nc.PutFH(f.Handle), nc.LayoutGet(toWrite, file.Stateid))
	direct.Expect(sentBack, f.putDirect(), nc.Read(file.Stateid, 0, 1)) // it has no layout yet
	layout := reader.GetLayout(f.Handle, toRead, file.Stateid)
	direct.OK(f.putDirect(), nc.Read(file.Stateid, 0, 1))
	f.writes(direct, file.Stateid, v4.NFS4ERR_OPENMODE)
	reader.Expect(v4.NFS4ERR_BADLAYOUT, nc.PutFH(f.Handle), nc.LayoutCommit(layout.Stateid, 0))
}

func TestADataServerJudgesLikeTheMetadataServer(t *testing.T) {
	f := layOut(t, longLease)
	f.writes(f.direct, f.Stateid, v4.NFS4_OK)
	f.writes(f.direct, v4.Stateid4{}, v4.NFS4ERR_BAD_STATEID)
	f.writes(f.direct, f.layout.Stateid, v4.NFS4ERR_BAD_STATEID)
	f.writes(f.direct, f.c.CreateFile(f.root, "other").Stateid, v4.NFS4ERR_BAD_STATEID)
	_, stranger, _ := f.mount()
	f.writes(stranger, f.Stateid, v4.NFS4ERR_BAD_STATEID)
	newcomer, namesake := f.dialMounted().Establish(), f.data.dial4(1).As(7, 7)
	namesake.Name = newcomer.Name // the metadata server would tell this user that the name is taken
	theirs := newcomer.CreateFile(f.root, "file")
	newcomer.GetLayout(f.Handle, toWrite, theirs.Stateid)
	f.writes(namesake.Establish(), theirs.Stateid, v4.NFS4ERR_BAD_STATEID)
	f.direct.Expect(v4.NFS4ERR_NOTSUPP, f.putDirect(), nc.GetAttr(v4.FATTR4_SIZE))
	f.direct.Expect(sentBack, f.putDirect(), nc.Write(f.Stateid, stripeWidth-1, []byte("two stripes")))

	f.writes(f.direct.As(7, 7), f.Stateid, v4.NFS4_OK)
	f.c.OK(nc.PutFH(f.Handle), nc.SetAttr(v4.Stateid4{}, nc.Attrs{v4.FATTR4_MODE: 0o644}))
	f.writes(f.direct.As(7, 7), f.Stateid, v4.NFS4ERR_ACCESS)
	for want, change := range map[v4.Nfsstat4]func(*vldb.ExportRule){
		v4.NFS4ERR_ROFS:   func(rule *vldb.ExportRule) { rule.ReadOnly = true },
		v4.NFS4ERR_ACCESS: func(rule *vldb.ExportRule) { rule.Squash = vldb.SquashAll },
	} {
		f.data.changeMap(func(m *vldb.Map) {
			v := *m.Volumes[2]
			v.Exports = slices.Clone(m.Volumes[0].Exports)
			change(&v.Exports[0])
			m.Volumes = []*vldb.Volume{m.Volumes[0], m.Volumes[1], &v}
		})
		f.writes(f.direct, f.Stateid, want)
	}
}

func TestDirectWritesPassOnlyTheirOwnClaims(t *testing.T) {
	f := layOut(t, longLease)
	f.writes(f.direct, f.Stateid, v4.NFS4_OK)
	f.c.CloseFile(f.File)
	same(t, "layouts after the close", f.mounted.kept("layouts"), 0)

	// The data server may still believe in the stateid, or have asked again.
	rival, _, root := f.mount()
	yieldsToRival := func(closed v4.Stateid4) {
		t.Helper()
		denying := rival.OpenFile(root, nc.Opening{Name: "file", Access: forReading | v4.OPEN4_SHARE_ACCESS_WANT_NO_DELEG, Deny: v4.OPEN4_SHARE_DENY_WRITE})
		for stripe := range uint64(2) {
			if got := f.direct.Do(f.putDirect(), nc.Write(closed, stripe*stripeWidth, []byte("x"))); got.Status != v4.NFS4ERR_LOCKED && got.Status != v4.NFS4ERR_BAD_STATEID {
				t.Errorf("a write past a deny mode got %v", got)
			}
		}
		rival.CloseFile(denying)
	}
	yieldsToRival(f.Stateid)
	f.comesToAnswer(f.Stateid, v4.NFS4ERR_BAD_STATEID)

	own := f.c.OpenFile(f.root, nc.Opening{Name: "file", Access: forBoth | v4.OPEN4_SHARE_ACCESS_WANT_NO_DELEG, Deny: v4.OPEN4_SHARE_DENY_BOTH})
	f.c.GetLayout(f.Handle, toWrite, own.Stateid)
	f.writes(f.direct, own.Stateid, v4.NFS4_OK)
	f.c.CloseFile(own)
	yieldsToRival(own.Stateid)

	lent := f.c.OpenFile(f.root, nc.Opening{Name: "file", Access: forBoth | v4.OPEN4_SHARE_ACCESS_WANT_WRITE_DELEG})
	delegation := lent.Delegation.(*v4.OpenDelegation4_OPEN_DELEGATE_WRITE).Write.Stateid
	f.c.CloseFile(lent)
	f.c.GetLayout(f.Handle, toWrite, delegation)
	f.writes(f.direct, delegation, v4.NFS4_OK)
	f.direct.OK(f.putDirect(), nc.Read(delegation, 0, 1), nc.Read(delegation, stripeWidth, 1))
	same(t, "recalls", f.mounted.metric("sheaf_nfs4_recalls_total"), 0)
}

// A machine that has mounted both nodes is two clients, and one COMPOUND can speak for both.
func TestOnlyDirectIOIsDoneAsTheOtherClient(t *testing.T) {
	f := layOut(t, longLease)
	l := &lockOwner4{c: f.direct, f: f.direct.CreateFile(f.root, "locked"), name: "locker"}
	l.took(f.direct.OK(f.putDirect(), nc.Read(f.Stateid, 0, 1), nc.PutFH(l.f.Handle), l.lockOp(v4.WRITE_LT, 0, 10)))
	l.unlock(v4.NFS4_OK, 0, 10)
	same(t, "locked", isLocked(f.c, l.f.Handle, 0), false)
}

// The client may have given up meanwhile, and have written that and newer bytes through the metadata server.
func TestADirectWriteThatHasWaitedIsSentBack(t *testing.T) {
	f := layOut(t, longLease)
	f.isolated.Store(true)
	late := f.direct.Start(f.direct.Call(f.putDirect(), nc.Write(f.Stateid, 0, []byte("old"))))
	soonEnough(t, "it is parked", func() bool { return f.turnedAway.Load() > 12 }) // the table of clients asks too
	f.c.OK(nc.PutFH(f.Handle), nc.Write(f.Stateid, 0, []byte("new")))
	f.isolated.Store(false)
	same(t, "its answer", late.Wait().Status, sentBack)
	same(t, "the bytes", string(nc.Res[v4.Read4resok](f.direct.OK(f.putDirect(), nc.Read(f.Stateid, 0, 3))).Data), "new")
}

// The client comes to its address in a new turn, while the data server still has its word from the last.
func TestDirectWritesOfAnEarlierTurnAreFenced(t *testing.T) {
	f := layOut(t, longLease)
	f.writes(f.direct, f.Stateid, v4.NFS4_OK)
	clients := f.data.Map().Clients
	record := clients[slices.IndexFunc(clients, func(c *vldb.Client) bool { return c.Node == 2 })]
	_, err := f.data.Commit(&vldb.AttachClient{ClientProfile: record.ClientProfile})
	must(t, err)
	for stripe := range uint64(2) {
		if got := f.direct.Do(f.putDirect(), nc.Write(f.Stateid, stripe*stripeWidth, []byte("x"))); got.Status != sentBack && got.Status != v4.NFS4ERR_BAD_STATEID {
			t.Errorf("got %v", got)
		}
	}
}

// A request that waited would get no answer before the test's patience ends.
func TestADataServerSendsBackWhatItCannotDoNow(t *testing.T) {
	f := layOut(t, longLease)
	f.data.cut.Store(true)
	f.writes(f.direct, f.Stateid, sentBack)
	f.direct.Expect(sentBack, f.putDirect(), nc.Read(f.Stateid, 0, 1))
	same(t, "fenced", f.data.metric("sheaf_pnfs_fenced_total"), 3)
	f.data.cut.Store(false)
	f.writes(f.direct, f.Stateid, v4.NFS4_OK)
	f.parted.Store(true)
	f.comesToAnswer(f.Stateid, sentBack)
}

func TestLayoutsAreReturnedByMode(t *testing.T) {
	f := layOut(t, longLease)
	first := f.layout.Stateid
	id := f.c.GetLayout(f.Handle, toRead, first).Stateid
	same(t, "the next stateid", id, v4.Stateid4{Seqid: first.Seqid + 1, Other: first.Other})
	f.c.Expect(v4.NFS4ERR_OLD_STATEID, nc.PutFH(f.Handle), nc.LayoutReturn(inAnyMode, first, toTheEnd))
	id = *nc.Res[v4.Stateid4](f.c.OK(nc.PutFH(f.Handle), nc.LayoutReturn(inAnyMode, id, stripeWidth)))
	id = *nc.Res[v4.Stateid4](f.c.OK(nc.PutFH(f.Handle), nc.LayoutReturn(toWrite, id, toTheEnd)))
	f.writes(f.direct, f.Stateid, sentBack)
	f.direct.OK(f.putDirect(), nc.Read(f.Stateid, 0, 1))
	same(t, "stateids after the last return", len(nc.All[v4.Stateid4](f.c.OK(nc.PutFH(f.Handle), nc.LayoutReturn(toRead, id, toTheEnd)))), 0)
	f.c.Expect(v4.NFS4ERR_NOENT, nc.GetDeviceInfo(f.layout.NflDeviceid, 4096))

	for _, scope := range []v4.LayoutreturnType4{v4.LAYOUTRETURN4_FSID, v4.LAYOUTRETURN4_ALL} {
		f.c.GetLayout(f.Handle, toWrite, f.Stateid)
		f.c.OK(nc.PutFH(f.root), nc.Operation(v4.OP_LAYOUTRETURN, false, filesLayout, inAnyMode, scope), nc.GetAttr(v4.FATTR4_SIZE))
		same(t, "layouts", f.mounted.kept("layouts"), 0)
	}
}

func TestLayoutsAreRecalled(t *testing.T) {
	f := layOut(t, longLease)
	recall := func(answer v4.Nfsstat4) v4.Stateid4 {
		t.Helper()
		cb := f.c.Callbacks.Next()
		file := nc.Arg[v4.LayoutrecallFile4](cb)
		same(t, "the recalled file", string(file.LorFh), string(f.Handle))
		same(t, "its stateid", file.LorStateid, v4.Stateid4{Seqid: f.layout.Stateid.Seqid + 1, Other: f.layout.Stateid.Other})
		cb.Answer(answer)
		return file.LorStateid
	}
	f.moveAddress(1)
	recall(v4.NFS4ERR_DELAY)
	id := recall(v4.NFS4_OK)
	f.c.Expect(v4.NFS4ERR_RECALLCONFLICT, nc.PutFH(f.Handle), nc.LayoutGet(toWrite, id))
	f.c.OK(nc.PutFH(f.Handle), nc.LayoutReturn(inAnyMode, id, toTheEnd))
	old := f.layout.NflDeviceid
	if f.layout = f.c.GetLayout(f.Handle, toWrite, f.Stateid); f.layout.NflDeviceid == old {
		t.Error("the device has kept its id, under which a client may shun it")
	}

	f.data.changeMap(func(m *vldb.Map) { // a member moves to a node without an N-blade
		v := *m.Volumes[2]
		v.Members = []vldb.Member{v.Members[0], {ID: v.Members[1].ID, Copies: []cf.NodeID{3}}}
		m.Volumes, m.Nodes = []*vldb.Volume{m.Volumes[0], m.Volumes[1], &v}, append(slices.Clip(m.Nodes), &vldb.Node{ID: 3, Profile: vldb.Profile{Role: vldb.DBladeOnly}})
	})
	recall(v4.NFS4ERR_NOMATCHING_LAYOUT)
	soonEnough(t, "it is forgotten", func() bool { return f.mounted.kept("layouts") == 0 })
	same(t, "granted, recalled, returned", fmt.Sprint(f.events("granted"), f.events("recalled"), f.events("returned")), "2 2 2")
}

// The metadata server does not watch for clones. A client that keeps its layouts learns of one when it asks again.
func TestALayoutThatACloneHasOutdatedIsRecalled(t *testing.T) {
	f := layOut(t, longLease)
	cloner, none := f.data.dial4(2).Establish(), v4.Stateid4{}
	for _, name := range []string{"a", "b"} { // one of them is on the other member, so its files have their stripes the other way round
		source := cloner.CreateFile(cloner.OK(nc.PutFH(f.root), nc.Mkdir(name, nil), nc.GetFH()).Handle(), "source")
		cloner.OK(nc.PutFH(source.Handle), nc.Write(none, 0, bytes.Repeat([]byte("c"), 2*stripeWidth)),
			nc.SaveFH(), nc.PutFH(f.Handle), nc.Operation(v4.OP_CLONE, none, none, uint64(0), uint64(0), uint64(0)))
		if f.direct.Do(f.putDirect(), nc.Read(f.Stateid, 0, 1)).Status != v4.NFS4_OK {
			break
		}
	}
	f.writes(f.direct, f.Stateid, sentBack)
	f.direct.Expect(sentBack, f.putDirect(), nc.Read(f.Stateid, stripeWidth, 1))

	f.c.Expect(v4.NFS4ERR_RECALLCONFLICT, nc.PutFH(f.Handle), nc.LayoutGet(toWrite, f.layout.Stateid))
	recall := f.c.Callbacks.Next()
	recall.Answer(v4.NFS4_OK)
	f.c.OK(nc.PutFH(f.Handle), nc.LayoutReturn(inAnyMode, nc.Arg[v4.LayoutrecallFile4](recall).LorStateid, toTheEnd))
	f.c.GetLayout(f.Handle, toWrite, f.Stateid)
	f.comesToAnswer(f.Stateid, v4.NFS4_OK)
}

func TestALayoutsStateidBecomesTheCurrentOne(t *testing.T) {
	f := layOut(t, longLease)
	current := v4.Stateid4{Seqid: 1}
	f.c.OK(nc.PutFH(f.Handle), nc.LayoutGet(toWrite, f.layout.Stateid), nc.LayoutCommit(current, 0),
		nc.LayoutReturn(inAnyMode, current, stripeWidth), nc.LayoutReturn(inAnyMode, current, toTheEnd))
	same(t, "layouts", f.mounted.kept("layouts"), 0)
}

func TestALayoutThatIsNotReturnedIsRevoked(t *testing.T) {
	f := layOut(t, briefLease)
	f.moveAddress(1)
	f.c.Callbacks.Next().Answer(v4.NFS4_OK)
	soonEnough(t, "it is revoked", func() bool { return renewal(f.c) == 0 && f.events("revoked") == 1 })
	f.writes(f.direct, f.Stateid, sentBack)
	f.c.OK(nc.PutFH(f.Handle), nc.Write(f.Stateid, 0, []byte("the open stays")))
}

func TestLayoutsAreBounded(t *testing.T) {
	const bound = 1024
	f := layOut(t, longLease)
	create := func(i int) []nc.Op {
		how := &v4.Createhow4_UNCHECKED4{Createattrs: nc.Attrs{v4.FATTR4_SIZE: uint64(stripeWidth)}.Fattr()}
		return []nc.Op{nc.PutFH(f.root), f.c.Open(nc.Opening{Name: fmt.Sprint(i), Owner: "o", Access: forBoth, Create: how}), nc.LayoutGet(toRead, v4.Stateid4{Seqid: 1})}
	}
	var pending []*nc.Pending
	for i := 1; i < bound; i++ {
		if pending = append(pending, f.c.Start(f.c.On(uint32(len(pending))).Call(create(i)...))); len(pending) == 16 || i == bound-1 {
			for _, p := range pending {
				same(t, "status", p.Wait().Status, v4.NFS4_OK)
			}
			pending = nil
		}
	}
	f.c.Expect(v4.NFS4ERR_LAYOUTUNAVAILABLE, create(bound)...)
	same(t, "layouts", f.mounted.kept("layouts"), bound)

	f.c.Verifier[0]++ // it reboots
	f.c.Establish()
	same(t, "layouts", f.mounted.kept("layouts"), 0)
}
