package transport

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/bulk"
)

func BenchmarkCall(b *testing.B) {
	from, to := pair(b)
	stored := bulk.Get(bulk.MaxSize)
	defer stored.Release()
	for _, c := range []struct {
		name              string
		waits             bool
		data, room, crowd int
	}{
		{name: "inline", crowd: 64},
		{name: "worker", waits: true, crowd: 64},
		{name: "write4KiB", waits: true, data: 4 << 10, crowd: 64},
		{name: "write1MiB", waits: true, data: bulk.MaxSize, crowd: 8},
		{name: "read1MiB", room: bulk.MaxSize, crowd: 8},
	} {
		to.Serve(cf.ServiceFiles, func(_ context.Context, r *cf.Request) bool {
			if r.Reply = append(r.Reply, r.Head...); c.room > 0 {
				r.ReplyData = stored.Retain()
			}
			return !c.waits || !r.NoWait
		})
		for _, callers := range []int{1, c.crowd} {
			b.Run(fmt.Sprintf("%s/callers=%d", c.name, callers), func(b *testing.B) {
				b.ReportAllocs()
				b.SetBytes(int64(c.data + c.room))
				var made atomic.Int64
				var all sync.WaitGroup
				for range callers {
					all.Go(func() {
						x := cf.Exchange{Head: make([]byte, 100), Data: make([]byte, c.data), Into: make([]byte, c.room)}
						for made.Add(1) <= int64(b.N) {
							if err := from.Call(context.Background(), 2, cf.ServiceFiles, &x); err != nil {
								b.Error(err)
								return
							}
						}
					})
				}
				all.Wait()
			})
		}
	}
}

// BenchmarkMessage answers each message with a small one, as Raft does an append.
func BenchmarkMessage(b *testing.B) {
	from, to := pair(b)
	to.Receive(cf.ServiceMemberLog, func(_ cf.NodeID, m cf.Message) {
		m.Release()
		to.Send(1, cf.ServiceMemberLog, cf.Message{Head: m.Head})
	})
	for _, c := range []struct{ size, window int }{{100, 1}, {100, 64}, {bulk.MaxSize, 8}} {
		b.Run(fmt.Sprintf("bytes=%d/window=%d", c.size, c.window), func(b *testing.B) {
			b.ReportAllocs()
			b.SetBytes(int64(c.size))
			window := make(chan struct{}, c.window)
			from.Receive(cf.ServiceMemberLog, func(cf.NodeID, cf.Message) { <-window })
			for range b.N {
				window <- struct{}{}
				if !from.Send(2, cf.ServiceMemberLog, cf.Message{Head: make([]byte, 50), Data: []*bulk.Buffer{bulk.Get(c.size)}}) {
					b.Fatal("a message was not queued")
				}
			}
			for range c.window {
				window <- struct{}{}
			}
		})
	}
}
