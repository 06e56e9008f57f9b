package transport

import (
	"bytes"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/bulk"
)

func TestMessagesArriveWholeAndBelongToTheReceiver(t *testing.T) {
	t.Parallel()
	buffers := newLedger(t)
	a, b := pair(t)
	arrived := make(chan cf.Message, len(sizes))
	a.Receive(cf.ServiceMemberLog, func(from cf.NodeID, m cf.Message) {
		if from != 2 {
			t.Errorf("a message came from %d", from)
		}
		arrived <- m
	})
	for i, size := range sizes {
		m := cf.Message{Head: noise(0, size)}
		for _, size := range sizes[:i+1] {
			m.Data = append(m.Data, buffers.watch(bulk.Copy(noise(uint64(i), size))))
		}
		if !b.Send(1, cf.ServiceMemberLog, m) {
			t.Fatalf("message %d was not queued", i)
		}
	}
	eventually(t, "all have arrived", func() bool { return len(arrived) == len(sizes) })
	for i, size := range sizes {
		m := <-arrived
		if m.Urgent || !bytes.Equal(m.Head, noise(0, size)) || len(m.Data) != i+1 {
			t.Fatalf("message %d came changed", i)
		}
		for j, segment := range m.Data {
			if !bytes.Equal(buffers.watch(segment).Data, noise(uint64(i), sizes[j])) {
				t.Errorf("segment %d of message %d came changed", j, i)
			}
		}
		m.Release()
	}
}

func TestMessagesBeyondTheBoundsAreDropped(t *testing.T) {
	t.Parallel()
	buffers := newLedger(t)
	a, b := pair(t)
	segments := func(count, size int) (data []*bulk.Buffer) {
		one := buffers.watch(bulk.Get(size))
		defer one.Release()
		for range count {
			data = append(data, one.Retain())
		}
		return data
	}
	for name, m := range map[string]cf.Message{
		"head":     {Head: make([]byte, cf.MaxHead+1)},
		"segments": {Data: segments(cf.MaxSegments+1, 1)},
		"bytes":    {Head: []byte{1}, Data: segments(8, bulk.MaxSize)},
	} {
		if a.Send(2, cf.ServiceMemberLog, m) {
			t.Errorf("a message with too much %s was queued", name)
		}
	}
	if a.Send(3, cf.ServiceMemberLog, cf.Message{Data: segments(1, 1)}) {
		t.Error("a message to no node was queued")
	}
	if !a.Send(2, cf.ServiceMemberLog, cf.Message{Data: segments(cf.MaxSegments, cf.MaxMessage/cf.MaxSegments)}) {
		t.Error("the largest message was not queued")
	}
	eventually(t, "it is dropped for want of a receiver", func() bool { return b.metric(t, "messages_dropped_total") == 1 })
}

func TestSlowReceiverHoldsBackOnlyItsLane(t *testing.T) {
	t.Parallel()
	for name, urgent := range map[string]bool{"data": false, "urgent": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			buffers := newLedger(t)
			a, b := pair(t)
			gate, passed := make(chan struct{}), make(chan bool, 1)
			open := sync.OnceFunc(func() { close(gate) })
			defer open()
			var arrived atomic.Int32
			b.Receive(cf.ServiceMemberLog, func(_ cf.NodeID, m cf.Message) {
				if m.Release(); m.Urgent != urgent {
					passed <- true
					return
				}
				<-gate
				arrived.Add(1)
			})
			data := buffers.watch(bulk.Get(bulk.MaxSize))
			defer data.Release()
			queued := int32(0)
			for a.Send(2, cf.ServiceMemberLog, cf.Message{Urgent: urgent, Data: []*bulk.Buffer{data.Retain()}}) {
				if queued++; a.metric(t, "queued_bytes") > maxQueued+cf.MaxMessage {
					t.Fatal("the queue has no bound")
				}
			}

			a.Send(2, cf.ServiceMemberLog, cf.Message{Urgent: !urgent})
			receive(t, passed)
			checkEcho(t, a, 2, nil, noise(1, bulk.MaxSize))
			time.Sleep((deadTicks + 3) * tick) // and the peer is not taken for dead
			open()
			eventually(t, "all that was queued has arrived", func() bool { return arrived.Load() == queued })
			if sessions := b.metric(t, "sessions_total"); sessions != 1 {
				t.Errorf("%d sessions, want 1", sessions)
			}
		})
	}
}
