package nfstest

import (
	"bytes"
	"fmt"
	"io"
	"net/netip"
	"runtime"
	"slices"
	"testing"
	"time"

	v3 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv3"
)

// pipeline returns a function that makes depth equal calls at once, without allocating.
func (c *client) pipeline(args io.WriterTo, depth int) func() {
	message := c.nfsMessage(args)
	c.send(message)
	replies := make([]byte, depth*(4+len(c.receive())))
	stream := bytes.Repeat(framed(message), depth)
	return func() {
		if _, err := c.conn.Write(stream); err != nil {
			c.t.Fatal(err)
		}
		if _, err := io.ReadFull(c.conn, replies); err != nil {
			c.t.Fatal(err)
		}
	}
}

func heapAndStacks() int64 {
	runtime.GC()
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapInuse + stats.StackInuse)
}

func (n *node) awaitWaits(budget string, count float64) {
	for deadline := time.Now().Add(patience); n.metric("sheaf_rpc_waits_total", budget) < count; time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			n.t.Fatalf("connections were not held back by %s", budget)
		}
	}
}

func TestClientThatNeverReads(t *testing.T) {
	n := startNode(t)
	c := n.mounted()
	file, data := c.create(c.root, "f", 0o644), noise(1<<20)
	c.write(file, 0, data)
	before := heapAndStacks()
	for range 200 {
		deaf := n.dial(netip.MustParseAddr("127.0.0.2"), n.front.Ports().NFS)
		deaf.send(slices.Repeat([][]byte{deaf.nfsMessage(&v3.Read3args{File: file, Count: 1 << 20})}, 50)...)
	}
	n.awaitWaits("reply_bytes", 150)
	for range 10 {
		c.write(file, 0, data)
		same(t, "another client's read", bytes.Equal(c.read(file, 0, 1<<20).Data, data), true)
	}
	if grew := heapAndStacks() - before; grew > 40<<20 {
		t.Errorf("10 GiB of unread replies took %d MiB", grew>>20)
	}
}

func BenchmarkGetAttr(b *testing.B) {
	for _, depth := range []int{1, 32} {
		b.Run(fmt.Sprint("depth=", depth), func(b *testing.B) {
			c := startNode(b).mounted()
			round := c.pipeline(&v3.Getattr3args{Object: c.root}, depth)
			for b.Loop() {
				round()
			}
			b.ReportMetric(float64(b.N*depth)/b.Elapsed().Seconds(), "calls/s")
		})
	}
}
