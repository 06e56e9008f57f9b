package consensus

import (
	"bytes"
	"errors"

	"go.etcd.io/raft/v3/raftpb"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/bulk"
	"github.com/sheafnas/sheaf/cf/wire"
)

// The first byte of a message.
const (
	kindRaft uint8 = iota + 1
	kindBeat
	kindEcho
	kindHello // a new copy exists, and would vote
)

// forced marks the request for a vote that a leader's handover began.
var forced = []byte("CampaignTransfer")

// message is a Raft message with the entries that Raft knows only by weight.
type message struct {
	group   *Group
	raft    *raftpb.Message
	entries []*Entry
	trim    uint64 // all copies have the log up to here
	bytes   int
}

func (m *message) release() {
	for _, e := range m.entries {
		e.Data.Release()
	}
}

// header is the fields of a Raft message that we use.
type header struct {
	group                                    GroupID
	kind                                     raftpb.MessageType
	term, logTerm, index, commit, hint, trim uint64
	reject, force                            bool
}

func (h *header) code(c *wire.Codec) {
	wire.Number(c, &h.group)
	wire.Number(c, &h.kind)
	for _, n := range [...]*uint64{&h.term, &h.logTerm, &h.index, &h.commit, &h.hint, &h.trim} {
		wire.Number(c, n)
	}
	c.Flag(&h.reject)
	c.Flag(&h.force)
}

// code leaves out the index and the data, and says whether there is data.
func (e *Entry) code(c *wire.Codec, hasData *bool) {
	wire.Number(c, &e.Term)
	c.Bytes(&e.Command)
	c.Flag(hasData)
	hasPeers := e.Peers != nil
	if c.Flag(&hasPeers); hasPeers {
		if c.Reading() {
			e.Peers = new(Peers)
		}
		e.Peers.Code(c)
	}
}

// send reports whether the message left.
func (g *Group) send(m *raftpb.Message) bool {
	d := g.driver
	if d.options.Network == nil {
		return false
	}
	g.mu.Lock()
	h := header{
		group: g.id, kind: m.GetType(), term: m.GetTerm(), logTerm: m.GetLogTerm(), index: m.GetIndex(), commit: m.GetCommit(),
		hint: m.GetRejectHint(), trim: g.view.trim, reject: m.GetReject(), force: bytes.Equal(m.Context, forced),
	}
	g.mu.Unlock()
	c := wire.Writer(append(make([]byte, 0, 48+128*len(m.Entries)), kindRaft))
	h.code(&c)
	count := len(m.Entries)
	wire.Number(&c, &count)
	out := cf.Message{Urgent: h.kind != raftpb.MsgApp && h.kind != raftpb.MsgHeartbeat}
	for _, at := range m.Entries {
		e := g.entryAt(Position{Index: at.GetIndex(), Term: at.GetTerm()})
		data, err := g.dataOf(e)
		if err != nil {
			out.Release()
			return false
		}
		if e.code(&c, new(data != nil)); data != nil {
			out.Data = append(out.Data, data)
		}
	}
	out.Head = c.Written()
	return d.options.Network.Send(cf.NodeID(m.GetTo()), d.options.Service, out)
}

var errEntryGone = errors.New("the entry is no longer in the log")

// dataOf returns a new hold on an entry's data, or nil.
func (g *Group) dataOf(e *Entry) (*bulk.Buffer, error) {
	switch {
	case e == nil || e.Unloaded && e.Index <= g.tail.applied.Index:
		return nil, errEntryGone
	case !e.Unloaded:
		return e.Data.Retain(), nil
	}
	data, err := g.driver.bulk.Load(e)
	if err != nil {
		g.driver.options.Log.Warn("a log entry cannot be sent to another copy", "group", g.id, "index", e.Index, "error", err)
	}
	return data, err
}

// receive is the driver's end of the network. What is malformed is dropped.
func (d *Driver) receive(from cf.NodeID, in cf.Message) {
	defer in.Release()
	if len(in.Head) == 0 {
		return
	}
	c := wire.Reader(in.Head[1:])
	switch in.Head[0] {
	case kindRaft:
		m := d.decode(from, &c, in.Data)
		if m == nil {
			return
		}
		switch {
		case !d.awaitRoom(m):
			m.release()
		case d.bulk != nil && len(m.entries) > 0 && !d.bulk.Admit(m.entries):
			m.release()
			m.group.machine.Behind(from) // a later state may fit where the way to it does not
		default:
			d.post(work{message: m})
		}
	case kindBeat:
		var b beat
		if b.code(&c); c.Finish() == nil {
			d.answer(from, &b)
		}
	case kindEcho:
		var e echo
		if e.code(&c); c.Finish() == nil {
			d.hear(from, &e)
		}
	case kindHello:
		var id GroupID
		wire.Number(&c, &id)
		if g := d.group(id); g != nil && c.Finish() == nil {
			d.post(work{do: g.greeted})
		}
	}
}

func (d *Driver) decode(from cf.NodeID, c *wire.Codec, data []*bulk.Buffer) *message {
	var h header
	h.code(c)
	var entries []Entry
	wire.Sized(c, &entries, cf.MaxSegments)
	m := &message{group: d.group(h.group), trim: h.trim, bytes: entryOverhead, raft: &raftpb.Message{
		Type: &h.kind, From: new(uint64(from)), To: new(uint64(d.self)), Term: &h.term, LogTerm: &h.logTerm,
		Index: &h.index, Commit: &h.commit, RejectHint: &h.hint, Reject: &h.reject,
	}}
	if h.force {
		m.raft.Context = forced
	}
	for i := range entries {
		e, hasData := &entries[i], false
		e.code(c, &hasData)
		if e.Index = h.index + 1 + uint64(i); hasData && len(data) > 0 {
			e.Data, data = data[0].Retain(), data[1:]
		} else if hasData {
			c.Fail()
		}
		m.entries, m.raft.Entries = append(m.entries, e), append(m.raft.Entries, raftEntry(e))
		m.bytes += entryOverhead + len(e.Command) + e.Data.Footprint()
	}
	if c.Finish() != nil || m.group == nil || h.term == 0 {
		m.release()
		return nil
	}
	return m
}
