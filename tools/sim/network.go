package sim

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/bulk"
)

// Network loses, repeats, delays and reorders what nodes send.
type Network struct {
	// The chances that a message is lost, comes twice, or takes seconds.
	Loss, Repeat, Delay float64
	Messages            int // sent so far, calls and replies too
	// HoldReply, unless nil, adds to the time that the reply to a call takes.
	HoldReply func(caller cf.NodeID, service cf.Service) time.Duration

	world *World
	ends  map[cf.NodeID]*Endpoint
	cut   map[[2]cf.NodeID]bool
}

// NewNetwork returns a network without faults.
func NewNetwork(w *World) *Network {
	return &Network{world: w, ends: map[cf.NodeID]*Endpoint{}, cut: map[[2]cf.NodeID]bool{}}
}

// Cut drops all that goes one way between two nodes.
func (n *Network) Cut(from, to cf.NodeID) { n.cut[[2]cf.NodeID{from, to}] = true }

func (n *Network) severed(a, b cf.NodeID) bool {
	return n.cut[[2]cf.NodeID{a, b}] || n.cut[[2]cf.NodeID{b, a}]
}

// Heal ends all cuts.
func (n *Network) Heal() { clear(n.cut) }

// Endpoint is a process's cf.Network.
type Endpoint struct {
	network   *Network
	id        cf.NodeID
	process   *Process
	silenced  func() bool
	receivers map[cf.Service]func(cf.NodeID, cf.Message)
	handlers  map[cf.Service]cf.Handler
}

// Attach gives a node's address to a process. Nothing leaves it while silenced says so.
func (n *Network) Attach(id cf.NodeID, p *Process, silenced func() bool) *Endpoint {
	n.ends[id] = &Endpoint{
		network: n, id: id, process: p, silenced: silenced,
		receivers: map[cf.Service]func(cf.NodeID, cf.Message){}, handlers: map[cf.Service]cf.Handler{},
	}
	return n.ends[id]
}

// Receive implements cf.Network.
func (e *Endpoint) Receive(s cf.Service, receiver func(cf.NodeID, cf.Message)) {
	e.receivers[s] = receiver
}

// Serve implements cf.Network.
func (e *Endpoint) Serve(s cf.Service, handler cf.Handler) { e.handlers[s] = handler }

// transmit runs arrive as a task of whichever process has the address by then, and reports whether it will.
func (e *Endpoint) transmit(to cf.NodeID, arrive func(*Endpoint)) (sent bool) {
	n, w := e.network, e.network.world
	if n.Messages++; n.cut[[2]cf.NodeID{e.id, to}] || e.process.dead || e.silenced() || w.Chance(n.Loss) {
		return false
	}
	for again := true; again; again = w.Chance(n.Repeat) {
		delay := w.Between(50*time.Microsecond, time.Millisecond)
		if w.Chance(n.Delay) {
			delay = w.Between(0, 3*time.Second)
		}
		w.after(delay, func() {
			if there := n.ends[to]; there != nil {
				there.process.Go(func() { arrive(there) })
			}
		})
	}
	return true
}

// Send implements cf.Network.
func (e *Endpoint) Send(to cf.NodeID, service cf.Service, m cf.Message) bool {
	defer m.Release()
	size, data := len(m.Head), make([][]byte, len(m.Data))
	for i, b := range m.Data {
		size, data[i] = size+len(b.Data), slices.Clone(b.Data)
	}
	if size > cf.MaxMessage || len(data) > cf.MaxSegments || to == e.id {
		e.network.world.Fail("node %d sent %d bytes in %d segments to node %d", e.id, size, len(data), to)
	}
	sent := e.transmit(to, func(there *Endpoint) {
		if receive := there.receivers[service]; receive != nil {
			arrived := cf.Message{Urgent: m.Urgent, Head: slices.Clone(m.Head)}
			for _, segment := range data {
				arrived.Data = append(arrived.Data, bulk.Copy(segment))
			}
			receive(e.id, arrived)
		}
	})
	return sent || e.network.world.Chance(0.5) // a loss is not always noticed
}

// noticeTime is how long a caller takes to find that a node is gone.
const noticeTime = time.Second

// Call implements cf.Network.
func (e *Endpoint) Call(ctx context.Context, to cf.NodeID, service cf.Service, x *cf.Exchange) error {
	p, callee := e.process, e.network.ends[to]
	if callee == nil || callee.process.dead {
		return fmt.Errorf("node %d is down: %w", to, cf.ErrUnavailable)
	}
	head, data, done := slices.Clone(x.Head), slices.Clone(x.Data), p.NewSignal()
	var reply, replyData []byte
	var answered, lost bool
	lost = !e.transmit(to, func(there *Endpoint) {
		answer, answerData, served := there.serve(e.id, service, head, data)
		back := there.transmit(e.id, func(here *Endpoint) {
			if hold := e.network.HoldReply; hold != nil {
				here.process.Sleep(hold(e.id, service))
			}
			reply, replyData, answered = answer, answerData, served
			done.Notify()
		})
		lost = lost || !back
	})
	for began := p.Now(); !done.WaitFor(noticeTime); {
		if lost || callee.process.dead || callee.process.paused || ctx.Err() != nil || x.Timeout != 0 && p.Now()-began > x.Timeout {
			break
		}
	}
	if !answered || len(replyData) > len(x.Into) {
		return fmt.Errorf("node %d does not answer: %w", to, cf.ErrUnavailable)
	}
	x.Reply, x.Into = append(x.Reply[:0], reply...), x.Into[:copy(x.Into, replyData)]
	return nil
}

func (e *Endpoint) serve(from cf.NodeID, service cf.Service, head, data []byte) (reply, replyData []byte, served bool) {
	handle := e.handlers[service]
	if handle == nil {
		return nil, nil, false
	}
	r := cf.Request{From: from, Head: slices.Clone(head), NoWait: true}
	if len(data) > 0 {
		r.Data = bulk.Copy(data)
		defer r.Data.Release()
	}
	before := e.network.world.running.turn
	done := handle(context.Background(), &r)
	if e.network.world.running.turn != before {
		e.network.world.Fail("a handler of service %d waited in spite of NoWait", service)
	}
	if r.NoWait = false; !done {
		handle(context.Background(), &r)
	}
	if r.ReplyData != nil {
		replyData = slices.Clone(r.ReplyData.Data)
		r.ReplyData.Release()
	}
	return r.Reply, replyData, true
}
