package nfstest

import (
	"bytes"
	"io"
	"math"
	"math/rand/v2"
	"net/netip"
	"strings"
	"testing"

	v3 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv3"
	"github.com/buildbarn/go-xdr/pkg/protocols/rpcv2"
	"github.com/willscott/go-nfs-client/nfs"
	"github.com/willscott/go-nfs-client/nfs/rpc"
)

func noise(n int) []byte {
	data := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{byte(n)}).Read(data) // never fails
	return data
}

func TestIndependentClientCopiesAFile(t *testing.T) {
	n := startNode(t)
	conn, err := Dial(netip.AddrPortFrom(loopback, n.front.Ports().NFS).String())
	must(t, err)
	defer conn.Close()
	target, err := (&nfs.Mount{Client: conn}).Mount("/vol0", rpc.NewAuthUnix("test", 1000, 1000).Auth())
	must(t, err)
	_, err = target.Mkdir("dir", 0o755)
	must(t, err)
	file, err := target.OpenFile("dir/naïve", 0o644)
	must(t, err)
	data := noise(3<<20 + 17)
	_, err = file.Write(data)
	must(t, err)
	must(t, file.Close())
	must(t, target.Rename("dir/naïve", "dir/kept"))

	entries, err := target.ReadDirPlus("dir")
	must(t, err)
	if last := entries[len(entries)-1]; last.Name() != "kept" || last.Size() != int64(len(data)) {
		t.Errorf("the listing ends with %q of %d bytes", last.Name(), last.Size())
	}
	file, err = target.Open("dir/kept")
	must(t, err)
	back, err := io.ReadAll(file)
	must(t, err)
	same(t, "read back what was written", bytes.Equal(back, data), true)
	must(t, target.RemoveAll("dir"))
	c := n.mounted()
	c.expect(v3.NFS3ERR_NOENT, &v3.Lookup3args{What: in(c.root, "dir")})
}

func TestOnlyVersions3And4AreOffered(t *testing.T) {
	c := startNode(t).mounted()
	same(t, "results of NULL", len(c.call(nfsProgram, 3, 0, nil)), 0)
	how, _ := c.try(nfsProgram, 2, 0, nil)
	if mismatch, is := how.(*rpcv2.AcceptedReplyData_PROG_MISMATCH); !is || mismatch.MismatchInfo.Low != 3 || mismatch.MismatchInfo.High != 4 {
		t.Errorf("NFSv2 got %+v", how)
	}
	same(t, "results of NFSACL's NULL", len(c.call(aclProgram, 3, 0, nil)), 0)
	how, _ = c.try(aclProgram+1, 3, 0, nil)
	same(t, "another program", how.GetStat(), rpcv2.PROG_UNAVAIL)
	how, _ = c.try(nfsProgram, 3, 22, nil)
	same(t, "procedure 22", how.GetStat(), rpcv2.PROC_UNAVAIL)
}

func TestShortArgumentsAreGarbageAndChangeNothing(t *testing.T) {
	c := startNode(t).mounted()
	file := c.create(c.root, "f", 0o644)
	before := [...]v3.Fattr3{c.stat(c.root), c.stat(file)}
	for _, args := range everyProcedure(c.root, file) {
		whole := encode(t, args)
		for length := range whole {
			if how, _ := c.try(nfsProgram, 3, numberOf(args), whole[:length]); how.GetStat() != rpcv2.GARBAGE_ARGS {
				t.Fatalf("%T cut to %d bytes: RPC status %d", args, length, how.GetStat())
			}
		}
	}
	same(t, "attributes", [...]v3.Fattr3{c.stat(c.root), c.stat(file)}, before)
}

func TestSetAttr(t *testing.T) {
	c := startNode(t).mounted()
	file := c.create(c.root, "f", 0o644)
	old := c.stat(file)
	attrs := v3.Sattr3{
		Mode: &v3.SetMode3_TRUE{Mode: 0o100640}, Uid: &v3.SetUid3_TRUE{Uid: 1234}, Gid: &v3.SetGid3_TRUE{Gid: 5678},
		Size:  &v3.SetSize3_TRUE{Size: 1 << 33},
		Atime: &v3.SetAtime_SET_TO_CLIENT_TIME{Atime: v3.Nfstime3{Seconds: 1, Nseconds: 2}},
		Mtime: &v3.SetMtime_SET_TO_CLIENT_TIME{Mtime: v3.Nfstime3{Seconds: math.MaxUint32, Nseconds: 999999999}},
	}
	guarded := &v3.Setattr3args{Object: file, NewAttributes: attrs, Guard: &v3.Sattrguard3_TRUE{ObjCtime: old.Ctime}}
	wcc := ok[v3.Setattr3res_NFS3_OK](c, guarded).Resok.ObjWcc
	same(t, "before", wcc.Before.(*v3.PreOpAttr_TRUE).Attributes, v3.WccAttr{Mtime: old.Mtime, Ctime: old.Ctime})
	now := attrsOf(wcc.After)
	same(t, "after", now, v3.Fattr3{
		Type: v3.NF3REG, Mode: 0o640, Nlink: 1, Uid: 1234, Gid: 5678, Size: 1 << 33, Used: now.Used, Fsid: 1, Fileid: old.Fileid,
		Atime: v3.Nfstime3{Seconds: 1, Nseconds: 2}, Mtime: v3.Nfstime3{Seconds: math.MaxUint32, Nseconds: 999999999}, Ctime: now.Ctime,
	})
	same(t, "GETATTR", c.stat(file), now)
	c.expect(v3.NFS3ERR_NOT_SYNC, guarded)
	c.as(1, 1).expect(v3.NFS3ERR_PERM, setArgs(file, withMode(0)))

	attrs = noAttrs()
	attrs.Mtime = &v3.SetMtime_default{SetIt: v3.SET_TO_SERVER_TIME}
	touched := attrsOf(ok[v3.Setattr3res_NFS3_OK](c, setArgs(file, attrs)).Resok.ObjWcc.After)
	same(t, "times after touching", [...]v3.Nfstime3{touched.Atime, touched.Mtime}, [...]v3.Nfstime3{now.Atime, touched.Ctime})
	attrs.Mtime = &v3.SetMtime_SET_TO_CLIENT_TIME{Mtime: v3.Nfstime3{Nseconds: 1e9}}
	c.expect(v3.NFS3ERR_INVAL, setArgs(file, attrs))
}

func TestReadAroundTheEndOfAFile(t *testing.T) {
	n := startNode(t)
	c := n.mounted()
	file := c.create(c.root, "f", 0o644)
	const hole, size = 2 << 20, 2<<20 + 5001
	content := append(make([]byte, hole), noise(size-hole)...)
	c.write(file, hole, content[hole:])
	for _, cache := range []string{"warm", "cold"} {
		for _, tc := range []struct {
			offset      uint64
			count, want uint32
			eof         bool
		}{
			{hole, 5000, 5000, false},
			{hole, 5001, 5001, true},
			{hole - 3, 9000, 5004, true},
			{4096, 4097, 4097, false},
			{0, 0, 0, false},
			{0, math.MaxUint32, 1 << 20, false},
			{size, 1, 0, true},
			{1 << 62, 1 << 20, 0, true},
			{math.MaxUint64, 10, 0, true},
		} {
			got := c.read(file, tc.offset, tc.count)
			if got.Count != tc.want || got.Eof != tc.eof || !bytes.Equal(got.Data, content[min(tc.offset, size):][:tc.want]) {
				t.Errorf("%s, %+v: got %d bytes and eof %v, or the wrong bytes", cache, tc, got.Count, got.Eof)
			}
			same(t, "size", attrsOf(got.FileAttributes).Size, size)
		}
		n.restart()
		c = n.mounted()
	}
	c.expect(v3.NFS3ERR_ISDIR, &v3.Read3args{File: c.root, Count: 1})
}

func TestWriteIsAlwaysStable(t *testing.T) {
	c := startNode(t).mounted()
	file := c.create(c.root, "f", 0o644)
	data := noise(1<<20 + 100)
	first := c.write(file, 0, data)
	same(t, "count of a write above wtmax", first.Count, 1<<20)
	same(t, "stability", first.Committed, v3.FILE_SYNC)
	same(t, "bytes", bytes.Equal(c.read(file, 0, 1<<20).Data, data[:1<<20]), true)

	second := ok[v3.Write3res_NFS3_OK](c, &v3.Write3args{File: file, Offset: 1 << 20, Count: 3, Data: data[:8]}).Resok
	same(t, "size before", second.FileWcc.Before.(*v3.PreOpAttr_TRUE).Attributes.Size, 1<<20)
	same(t, "size after", attrsOf(second.FileWcc.After).Size, 1<<20+3)
	same(t, "count of an empty write", c.write(file, 1<<30, nil).Count, 0)

	commit := ok[v3.Commit3res_NFS3_OK](c, &v3.Commit3args{File: file}).Resok
	same(t, "verifier", commit.Verf, first.Verf)
	same(t, "attributes", attrsOf(commit.FileWcc.After), attrsOf(second.FileWcc.After))

	c.expect(v3.NFS3ERR_INVAL, &v3.Write3args{File: file, Count: 9, Data: data[:8]})
	for _, offset := range []uint64{math.MaxInt64, math.MaxUint64 - 1, math.MaxUint64} {
		c.expect(v3.NFS3ERR_FBIG, writeArgs(file, offset, data[:8]))
	}
}

func TestCreateModes(t *testing.T) {
	n := startNode(t)
	c := n.mounted()
	file := c.create(c.root, "f", 0o640)
	c.write(file, 0, []byte("old"))
	c.expect(v3.NFS3ERR_EXIST, createArgs(c.root, "f", 0o644))

	truncate := withMode(0o777)
	truncate.Size = &v3.SetSize3_TRUE{}
	reused := ok[v3.Create3res_NFS3_OK](c, &v3.Create3args{Where: in(c.root, "f"), How: &v3.Createhow3_UNCHECKED{ObjAttributes: truncate}}).Resok
	same(t, "handle", string(handleOf(reused.Obj).Data), string(file.Data))
	same(t, "size", attrsOf(reused.ObjAttributes).Size, 0)
	same(t, "mode", attrsOf(reused.ObjAttributes).Mode, 0o640)

	exclusive := func(verifier byte) *v3.Create3args {
		return &v3.Create3args{Where: in(c.root, "x"), How: &v3.Createhow3_EXCLUSIVE{Verf: [8]byte{verifier}}}
	}
	made := handleOf(ok[v3.Create3res_NFS3_OK](c, exclusive(1)).Resok.Obj)
	n.restart()
	c = n.mounted()
	same(t, "repeated handle", string(handleOf(ok[v3.Create3res_NFS3_OK](c, exclusive(1)).Resok.Obj).Data), string(made.Data))
	c.expect(v3.NFS3ERR_EXIST, exclusive(2))
}

func TestSpecialFiles(t *testing.T) {
	c := startNode(t).mounted()
	device := v3.Devicedata3{DevAttributes: withMode(0o600), Spec: v3.Specdata3{Specdata1: 8, Specdata2: 1}}
	for name, what := range map[string]v3.Mknoddata3{
		"char": &v3.Mknoddata3_NF3CHR{Device: device}, "block": &v3.Mknoddata3_NF3BLK{Device: device},
		"socket": &v3.Mknoddata3_NF3SOCK{PipeAttributes: withMode(0o600)}, "fifo": &v3.Mknoddata3_NF3FIFO{PipeAttributes: withMode(0o600)},
	} {
		got := c.stat(handleOf(ok[v3.Mknod3res_NFS3_OK](c, &v3.Mknod3args{Where: in(c.root, name), What: what}).Resok.Obj))
		same(t, name, got.Type, what.GetType())
		same(t, name+" has the device number", got.Rdev == device.Spec, name == "char" || name == "block")
	}
	c.expect(v3.NFS3ERR_BADTYPE, &v3.Mknod3args{Where: in(c.root, "d"), What: &v3.Mknoddata3_default{Type: v3.NF3DIR}})

	symlink := func(target string) *v3.Symlink3args {
		return &v3.Symlink3args{Where: in(c.root, "link"), Symlink: v3.Symlinkdata3{SymlinkAttributes: noAttrs(), SymlinkData: target}}
	}
	longest := strings.Repeat("../", 1365)
	c.expect(v3.NFS3ERR_NAMETOOLONG, symlink(longest+"x"))
	link := handleOf(ok[v3.Symlink3res_NFS3_OK](c, symlink(longest)).Resok.Obj)
	same(t, "target", ok[v3.Readlink3res_NFS3_OK](c, &v3.Readlink3args{Symlink: link}).Resok.Data, longest)
	c.expect(v3.NFS3ERR_INVAL, &v3.Readlink3args{Symlink: c.root})
}

func TestNames(t *testing.T) {
	c := startNode(t).mounted()
	a, b := c.mkdir(c.root, "a", 0o755), c.mkdir(c.root, "b", 0o755)
	file := c.create(a, "f", 0o644)

	linked := ok[v3.Link3res_NFS3_OK](c, &v3.Link3args{File: file, Link: in(b, "link")}).Resok
	same(t, "links", attrsOf(linked.FileAttributes).Nlink, 2)
	same(t, "directory after LINK", attrsOf(linked.LinkdirWcc.After), c.stat(b))

	renamed := ok[v3.Rename3res_NFS3_OK](c, &v3.Rename3args{From: in(a, "f"), To: in(b, "g")}).Resok
	same(t, "source after RENAME", attrsOf(renamed.FromdirWcc.After), c.stat(a))
	same(t, "target after RENAME", attrsOf(renamed.TodirWcc.After), c.stat(b))

	found := ok[v3.Lookup3res_NFS3_OK](c, &v3.Lookup3args{What: in(b, "g")}).Resok
	same(t, "handle", string(found.Object.Data), string(file.Data))
	same(t, "attributes", [...]v3.Fattr3{attrsOf(found.ObjAttributes), attrsOf(found.DirAttributes)}, [...]v3.Fattr3{c.stat(file), c.stat(b)})
	missing := c.nfs(&v3.Lookup3args{What: in(a, "f")}).(*v3.Lookup3res_default)
	same(t, "status", missing.Status, v3.NFS3ERR_NOENT)
	same(t, "directory after a miss", attrsOf(missing.Resfail.DirAttributes), c.stat(a))

	c.expect(v3.NFS3ERR_NOTEMPTY, &v3.Rmdir3args{Object: in(c.root, "b")})
	c.expect(v3.NFS3ERR_NOTDIR, &v3.Rmdir3args{Object: in(b, "g")})
	removed := ok[v3.Remove3res_NFS3_OK](c, &v3.Remove3args{Object: in(b, "g")}).Resok
	same(t, "directory after REMOVE", attrsOf(removed.DirWcc.After), c.stat(b))
	c.expect(v3.NFS3_OK, &v3.Rmdir3args{Object: in(c.root, "a")})
	c.expect(v3.NFS3ERR_STALE, &v3.Getattr3args{Object: a})

	c.create(b, strings.Repeat("n", 255), 0o644)
	for _, length := range []int{256, 5000, 1 << 19} {
		c.expect(v3.NFS3ERR_NAMETOOLONG, createArgs(b, strings.Repeat("n", length), 0o644))
		c.expect(v3.NFS3ERR_NAMETOOLONG, &v3.Lookup3args{What: in(b, strings.Repeat("n", length))})
	}

	other := c.mustMount("/vol1")
	same(t, "fsid of vol1", c.stat(other).Fsid, 2)
	c.expect(v3.NFS3ERR_XDEV, &v3.Rename3args{From: in(b, "link"), To: in(other, "f")})
	c.expect(v3.NFS3ERR_XDEV, &v3.Link3args{File: file, Link: in(other, "f")})
}

func TestVolumeInformation(t *testing.T) {
	c := startNode(t).mounted()
	space := func() v3.Fsstat3resok { return ok[v3.Fsstat3res_NFS3_OK](c, &v3.Fsstat3args{Fsroot: c.root}).Resok }
	before := space()
	c.write(c.create(c.root, "f", 0o644), 0, noise(1<<20))
	after := space()
	same(t, "size", after.Tbytes, volumeSize)
	if before.Abytes-after.Abytes < 1<<20 || after.Tfiles-after.Ffiles != before.Tfiles-before.Ffiles+1 {
		t.Errorf("a file of 1 MiB changed %+v to %+v", before, after)
	}

	info := ok[v3.Fsinfo3res_NFS3_OK](c, &v3.Fsinfo3args{Fsroot: c.root}).Resok
	same(t, "FSINFO", info, v3.Fsinfo3resok{
		ObjAttributes: info.ObjAttributes, Rtmax: 1 << 20, Rtpref: 1 << 20, Rtmult: 4096, Wtmax: 1 << 20, Wtpref: 1 << 20, Wtmult: 4096,
		Dtpref: 64 << 10, Maxfilesize: math.MaxInt64, TimeDelta: v3.Nfstime3{Nseconds: 1}, Properties: 0x1b,
	})
	conf := ok[v3.Pathconf3res_NFS3_OK](c, &v3.Pathconf3args{Object: c.root}).Resok
	same(t, "PATHCONF", conf, v3.Pathconf3resok{
		ObjAttributes: conf.ObjAttributes, Linkmax: math.MaxInt32, NameMax: 255, NoTrunc: true, ChownRestricted: true, CasePreserving: true,
	})
}

func TestMetricsCountCallsAndErrors(t *testing.T) {
	n := startNode(t)
	c := n.mounted()
	c.write(c.create(c.root, "f", 0o644), 0, noise(100000))
	c.expect(v3.NFS3ERR_NOENT, &v3.Lookup3args{What: in(c.root, "g")})
	c.expect(v3.NFS3_OK, &v3.Lookup3args{What: in(c.root, "f")})
	same(t, "LOOKUP", n.metric("sheaf_rpc_calls_total", "nfs", "LOOKUP"), 2)
	same(t, "MNT", n.metric("sheaf_rpc_calls_total", "mount", "MNT"), 1)
	same(t, "NOENT", n.metric("sheaf_nfs3_errors_total", "NOENT"), 1)
	same(t, "all errors", n.metric("sheaf_nfs3_errors_total"), 1)
	same(t, "connections", n.metric("sheaf_rpc_connections"), 1)
	same(t, "thousands of bytes", int(n.metric("sheaf_rpc_bytes_total", "received"))/1000, 100)
}
