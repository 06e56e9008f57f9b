//go:build !race

// The race detector makes pools drop what they hold, and stacks larger.

package nfstest

import (
	"io"
	"net/netip"
	"slices"
	"testing"

	v3 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv3"
	v4 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"

	nc "github.com/sheafnas/sheaf/tools/nfs4client"
)

func TestCachedReadsDoNotAllocate(t *testing.T) {
	c := startNode(t).mounted()
	file := c.create(c.root, "f", 0o644)
	c.write(file, 0, noise(1<<20))
	for _, args := range []io.WriterTo{
		&v3.Getattr3args{Object: file},
		&v3.Access3args{Object: file, Access: 63},
		&v3.Lookup3args{What: in(c.root, "f")},
		&v3.Lookup3args{What: in(c.root, "missing")},
		&v3.Read3args{File: file, Count: 4096},
		&v3.Read3args{File: file, Count: 1 << 20},
		&v3.Readdirplus3args{Dir: c.root, Maxcount: 32768},
	} {
		// The count is the whole process's, rounded down, so a stray one does not show.
		if allocations := testing.AllocsPerRun(50, c.pipeline(args, 8)); allocations > 0 {
			t.Errorf("%T: %v allocations for 8 calls", args, allocations)
		}
	}
}

func TestMemoryOfAThousandConnections(t *testing.T) {
	n := startNode(t)
	c := n.mounted()
	file := c.create(c.root, "f", 0o644)
	c.write(file, 0, noise(1<<20))
	small, partial := writeArgs(file, 0, noise(4096)), framed(c.nfsMessage(writeArgs(file, 0, noise(1<<20))))[:1000]
	list := &v3.Readdirplus3args{Dir: c.root, Maxcount: 4096}
	read := c.nfsMessage(&v3.Read3args{File: file, Count: 1 << 20})

	before := heapAndStacks()
	var clients []*client
	for i := range 1000 {
		clients = append(clients, n.dial(netip.AddrFrom4([4]byte{127, 0, 1, byte(1 + i%20)}), n.front.Ports().NFS))
	}
	// Real work first grows the stacks of every reader and worker.
	for _, c := range clients {
		c.send(c.nfsMessage(small), c.nfsMessage(list), c.nfsMessage(&v3.Read3args{File: file, Count: 100}))
	}
	for _, c := range clients {
		for range 3 {
			c.receive()
		}
	}
	for i, c := range clients {
		if i%2 == 0 {
			c.send(slices.Repeat([][]byte{read}, 50)...)
		} else {
			_, err := c.conn.Write(partial)
			must(t, err)
		}
	}
	n.awaitWaits("request_bytes", 450)
	n.awaitWaits("reply_bytes", 450)
	grew := (heapAndStacks() - before) >> 20
	if t.Logf("1,000 stalled connections hold %d MiB", grew); grew > 100 {
		t.Fail()
	}
	same(t, "bytes of a small read meanwhile", c.read(file, 0, 4096).Count, 4096)
	for _, c := range clients {
		must(t, c.conn.Close()) // or the server would wait for them as it stops
	}
}

func TestCachedCompoundsDoNotAllocate(t *testing.T) {
	onEachMinor(t, func(t *testing.T, s *stage) {
		s.OK(nc.PutFH(s.file), nc.Write(noStateid, 0, noise(8192)))
		s.Cache = false
		file := s.OpenFile(s.dir, nc.Opening{Name: "file", Access: v4.OPEN4_SHARE_ACCESS_READ})
		const runs = 50
		var calls [runs + 2][]byte
		for i := range calls {
			calls[i] = framed(s.Call(
				nc.PutFH(s.dir), nc.Lookup("file"), nc.GetFH(), nc.Operation(v4.OP_ACCESS, 0x3f),
				nc.GetAttr(v4.FATTR4_CHANGE, v4.FATTR4_OWNER, v4.FATTR4_TIME_MODIFY), nc.Read(file.Stateid, 0, 4096),
				nc.PutFH(s.dir), nc.ReadDir(0, [8]byte{}, 2000, v4.FATTR4_SIZE, v4.FATTR4_FILEHANDLE), nc.Lookup("missing"),
			))
		}
		_, err := s.old.conn.Write(calls[0])
		must(t, err)
		reply, next := make([]byte, 4+len(s.old.receive())), calls[1:]
		same(t, "the reply has the data", len(reply) > 4096, true)
		same(t, "allocations", testing.AllocsPerRun(runs, func() {
			_, _ = s.old.conn.Write(next[0]) // the read fails if this does
			_, err = io.ReadFull(s.old.conn, reply)
			must(t, err)
			next = next[1:]
		}), 0)
	})
}
