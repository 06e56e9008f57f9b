package nfstest

import (
	"bytes"
	"fmt"
	"strings"
	"testing"

	v4 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"

	"github.com/sheafnas/sheaf/cf"
	nc "github.com/sheafnas/sheaf/tools/nfs4client"
	"github.com/sheafnas/sheaf/vldb/route"
)

// readPlus returns the bytes that the segments stand for, and a summary of those.
func readPlus(t *testing.T, c *nc.Client, f *nc.File, offset uint64, count int) (data []byte, summary string) {
	t.Helper()
	c.Cache = false // a cached reply is small
	res := nc.Res[v4.ReadPlusRes4](c.OK(nc.PutFH(f.Handle), nc.Operation(v4.OP_READ_PLUS, f.Stateid, offset, count)))
	for _, segment := range res.RprContents {
		switch s := segment.(type) {
		case *v4.ReadPlusContent_NFS4_CONTENT_DATA:
			same(t, "the offset of data", s.RpcData.DOffset, offset+uint64(len(data)))
			data, summary = append(data, s.RpcData.DData...), summary+fmt.Sprint("data ", len(s.RpcData.DData), ", ")
		case *v4.ReadPlusContent_NFS4_CONTENT_HOLE:
			same(t, "the offset of a hole", s.RpcHole.DiOffset, offset+uint64(len(data)))
			data, summary = append(data, make([]byte, s.RpcHole.DiLength)...), summary+fmt.Sprint("hole ", s.RpcHole.DiLength, ", ")
		}
	}
	return data, summary + fmt.Sprint("eof ", res.RprEof)
}

func TestReadPlusAndSeekTellHolesFromData(t *testing.T) {
	c, root := startNode(t).mounted4(2)
	f, want := c.CreateFile(root, "f"), make([]byte, 10*cf.BlockSize+3)
	copy(want[cf.BlockSize:], "first")
	copy(want[10*cf.BlockSize:], "end")
	for _, block := range []int{1, 2, 10} { // the second is zeros, and was written
		c.OK(nc.PutFH(f.Handle), nc.Write(f.Stateid, uint64(block*cf.BlockSize), want[block*cf.BlockSize:min((block+1)*cf.BlockSize, len(want))]))
	}
	for _, read := range []struct {
		offset, count int
		summary       string
	}{
		{0, cf.MaxIO, "hole 4096, data 8192, hole 28672, data 3, eof true"},
		{4090, 9, "hole 6, data 3, eof false"},
		{4096, 5, "data 5, eof false"},
		{20000, 100, "hole 100, eof false"},
		{0, 0, "eof false"},
		{len(want), 10, "eof true"},
	} {
		got, summary := readPlus(t, c, f, uint64(read.offset), read.count)
		same(t, "the segments", summary, read.summary)
		same(t, "the bytes", string(got), string(want[read.offset:min(read.offset+read.count, len(want))]))
	}
	seek := func(offset, what int) nc.Op { return nc.Operation(v4.OP_SEEK, f.Stateid, uint64(offset), what) }
	for _, s := range [][3]int{{0, 0, 4096}, {5000, 0, 5000}, {5000, 1, 12288}, {12288, 0, 40960}, {40960, 1, len(want)}} {
		got := nc.Res[v4.SeekRes4](c.OK(nc.PutFH(f.Handle), seek(s[0], s[1])))
		same(t, fmt.Sprint("seek ", s), *got, v4.SeekRes4{SrEof: s[2] == len(want), SrOffset: uint64(s[2])})
	}
	c.Expect(v4.NFS4ERR_NXIO, nc.PutFH(f.Handle), seek(len(want), 1))
	c.Expect(v4.NFS4ERR_UNION_NOTSUPP, nc.PutFH(f.Handle), seek(0, 2))
	c.OK(nc.PutFH(f.Handle), nc.Operation(v4.OP_DEALLOCATE, f.Stateid, uint64(40960), uint64(3)))
	c.Expect(v4.NFS4ERR_NXIO, nc.PutFH(f.Handle), seek(12288, 0))
}

func TestReadPlusSendsTheRestOfManyHolesAsData(t *testing.T) {
	c, root := startNode(t).mounted4(2)
	f, want := c.CreateFile(root, "f"), bytes.Repeat([]byte{1}, 40*cf.BlockSize)
	c.OK(nc.PutFH(f.Handle), nc.Write(f.Stateid, 0, want))
	for at := cf.BlockSize; at < len(want); at += 2 * cf.BlockSize {
		c.OK(nc.PutFH(f.Handle), nc.Operation(v4.OP_DEALLOCATE, f.Stateid, uint64(at), uint64(cf.BlockSize)))
		clear(want[at : at+cf.BlockSize])
	}
	if got, summary := readPlus(t, c, f, 0, len(want)); !bytes.Equal(got, want) || strings.Count(summary, "hole") != route.MaxHoles {
		t.Errorf("%d bytes came as %s", len(got), summary)
	}
}

func TestRangeOperationsNameWhatIsWrong(t *testing.T) {
	c, root := startNode(t).mounted4(2)
	from, to, none := c.CreateFile(root, "from"), c.CreateFile(root, "to"), v4.Stateid4{}
	data := bytes.Repeat([]byte("0123456789"), 1000)
	c.OK(nc.PutFH(from.Handle), nc.Write(from.Stateid, 0, data))
	fifo := c.OK(nc.PutFH(root), nc.Operation(v4.OP_CREATE, v4.NF4FIFO, "fifo", nc.Attrs{}.Fattr()), nc.GetFH()).Handle()
	both := func(source, target []byte, op nc.Op) []nc.Op {
		return []nc.Op{nc.PutFH(source), nc.SaveFH(), nc.PutFH(target), op}
	}
	clone := func(at, offset, count uint64) nc.Op { return nc.Operation(v4.OP_CLONE, none, none, at, offset, count) }
	copyOp := func(at, offset, count uint64) nc.Op {
		return nc.Operation(v4.OP_COPY, none, none, at, offset, count, false, false, 0)
	}
	for _, op := range []func(at, offset, count uint64) nc.Op{clone, copyOp} {
		c.Expect(v4.NFS4ERR_NOFILEHANDLE, nc.PutFH(to.Handle), op(0, 0, 0))
		c.Expect(v4.NFS4ERR_ISDIR, both(root, to.Handle, op(0, 0, 0))...)
		c.Expect(v4.NFS4ERR_WRONG_TYPE, both(fifo, to.Handle, op(0, 0, 0))...)
		c.Expect(v4.NFS4ERR_WRONG_TYPE, both(from.Handle, fifo, op(4096, 0, 0))...)
		c.Expect(v4.NFS4ERR_INVAL, both(from.Handle, to.Handle, op(0, 0, 12288))...)
		c.Expect(v4.NFS4ERR_INVAL, both(from.Handle, to.Handle, op(12288, 0, 0))...)
		c.Expect(v4.NFS4ERR_INVAL, both(from.Handle, from.Handle, op(0, 4096, 8192))...)
		c.Expect(v4.NFS4ERR_FBIG, both(from.Handle, to.Handle, op(0, 1<<63-4096, 0))...)
	}
	for _, unaligned := range []nc.Op{clone(1, 0, 4096), clone(0, 1, 4096), clone(0, 0, 100)} {
		c.Expect(v4.NFS4ERR_INVAL, both(from.Handle, to.Handle, unaligned)...)
	}
	c.Expect(v4.NFS4ERR_NOTSUPP, both(from.Handle, to.Handle, nc.Operation(v4.OP_COPY, none, none, uint64(0), uint64(0), uint64(0), true, true, 1, 1, "elsewhere"))...)
	reading := c.OpenFile(root, nc.Opening{Name: "from", Owner: "reader", Access: v4.OPEN4_SHARE_ACCESS_READ})
	for _, code := range []v4.NfsOpnum4{v4.OP_ALLOCATE, v4.OP_DEALLOCATE} {
		c.Expect(v4.NFS4ERR_INVAL, nc.PutFH(to.Handle), nc.Operation(code, none, uint64(0), uint64(0)))
		c.Expect(v4.NFS4ERR_INVAL, nc.PutFH(to.Handle), nc.Operation(code, none, uint64(2), uint64(1<<64-1)))
		c.Expect(v4.NFS4ERR_ISDIR, nc.PutFH(root), nc.Operation(code, none, uint64(0), uint64(1)))
		c.Expect(v4.NFS4ERR_WRONG_TYPE, nc.PutFH(fifo), nc.Operation(code, none, uint64(0), uint64(1)))
		c.Expect(v4.NFS4ERR_OPENMODE, nc.PutFH(from.Handle), nc.Operation(code, reading.Stateid, uint64(0), uint64(1)))
	}
	c.Expect(v4.NFS4ERR_FBIG, nc.PutFH(to.Handle), nc.Operation(v4.OP_ALLOCATE, none, uint64(1<<63), uint64(1)))
	c.Expect(v4.NFS4ERR_NOSPC, nc.PutFH(to.Handle), nc.Operation(v4.OP_ALLOCATE, none, uint64(0), uint64(1<<50)))
	_, summary := readPlus(t, c, to, 0, 100)
	same(t, "the target after all refusals", summary, "eof true")

	copied := nc.Res[v4.WriteResponse4](c.OK(both(from.Handle, to.Handle, copyOp(3, 1, 0))...))
	got, _ := readPlus(t, c, to, 1, cf.MaxIO)
	same(t, "the count", copied.WrCount, uint64(len(data)-3))
	same(t, "the copy", string(got), string(data[3:]))
}

func TestRangeOperationsYieldToReservations(t *testing.T) {
	n := startNode(t)
	c, root := n.mounted4(2)
	other, _ := n.mounted4(2)
	guarded, free, none := c.CreateFile(root, "guarded"), c.CreateFile(root, "free"), v4.Stateid4{}
	c.CloseFile(guarded)
	other.OpenFile(root, nc.Opening{Name: "guarded", Access: v4.OPEN4_SHARE_ACCESS_BOTH, Deny: v4.OPEN4_SHARE_DENY_BOTH})
	clone := nc.Operation(v4.OP_CLONE, none, none, uint64(0), uint64(0), uint64(0))
	for _, op := range []nc.Op{
		clone, nc.Operation(v4.OP_SEEK, none, uint64(0), 0),
		nc.Operation(v4.OP_ALLOCATE, none, uint64(0), uint64(1)), nc.Operation(v4.OP_DEALLOCATE, none, uint64(0), uint64(1)),
	} {
		c.Expect(v4.NFS4ERR_LOCKED, nc.PutFH(free.Handle), nc.SaveFH(), nc.PutFH(guarded.Handle), op)
	}
	for _, target := range []v4.Stateid4{none, free.Stateid} { // an open of the target says nothing of the source
		c.Expect(v4.NFS4ERR_LOCKED, nc.PutFH(guarded.Handle), nc.SaveFH(), nc.PutFH(free.Handle),
			nc.Operation(v4.OP_CLONE, none, target, uint64(0), uint64(0), uint64(0)))
	}
}

func TestRangeOperationsRecallDelegations(t *testing.T) {
	none, zero := v4.Stateid4{}, uint64(0)
	clone := nc.Operation(v4.OP_CLONE, none, none, zero, zero, zero)
	for name, use := range map[string]struct {
		op       nc.Op
		asSource bool
	}{
		"SEEK":       {op: nc.Operation(v4.OP_SEEK, none, zero, 0)},
		"READ_PLUS":  {op: nc.Operation(v4.OP_READ_PLUS, none, zero, 1)},
		"ALLOCATE":   {op: nc.Operation(v4.OP_ALLOCATE, none, zero, uint64(1))},
		"DEALLOCATE": {op: nc.Operation(v4.OP_DEALLOCATE, none, zero, uint64(1))},
		"CLONE to":   {op: clone},
		"CLONE from": {op: clone, asSource: true},
		"COPY to":    {op: nc.Operation(v4.OP_COPY, none, none, zero, uint64(1), zero, false, false, 0)},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			n := startNode(t)
			c, root := n.mounted4(2)
			other, _ := n.mounted4(2)
			lent, free := delegated(n, c, root, "lent", forBoth), other.CreateFile(root, "free")
			c.OK(nc.PutFH(lent.Handle), nc.Write(lent.Stateid, 0, []byte("lent")))
			other.OK(nc.PutFH(free.Handle), nc.Write(free.Stateid, 0, []byte("free")))
			ops := []nc.Op{nc.PutFH(free.Handle), nc.SaveFH(), nc.PutFH(lent.Handle), use.op}
			if use.asSource {
				ops[0], ops[2] = ops[2], ops[0]
			}
			other.Expect(v4.NFS4ERR_DELAY, ops...)
			giveBack(c, lent)
			other.OK(ops...)
		})
	}
}
