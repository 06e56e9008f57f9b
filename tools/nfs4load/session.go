package nfs4load

import (
	"bufio"
	"bytes"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"time"

	v4 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"
	"github.com/buildbarn/go-xdr/pkg/protocols/rpcv2"

	nc "github.com/sheafnas/sheaf/tools/nfs4client"
)

const (
	patience   = time.Minute
	bufferSize = 2 * Depth * FileSize
)

// header is a call from after its xid to before its number of operations: root's COMPOUND of minor version 1.
var header = nc.XDR(rpcv2.CALL, &rpcv2.CallBody{Rpcvers: 2, Prog: 100003, Vers: 4, Proc: 1, Cred: rpcv2.OpaqueAuth{
	Flavor: rpcv2.AUTH_SYS, Body: nc.XDR(&rpcv2.AuthsysParms{Machinename: "load", Gids: []uint32{0}}),
}}, "", 1)

// slot is a slot of the session, and the operation that has it.
type slot struct {
	number        int
	xid, sequence uint32 // the xid leaves the number when divided by Depth

	file, step int
	began      time.Duration
	handle     []byte
	stateid    [16]byte
}

type session struct {
	conn   net.Conn
	in     *bufio.Reader
	calls  writer
	reply  reader
	client uint64
	id     [16]byte
	slots  [Depth]slot
}

func connect(server string) (*session, error) {
	conn, err := net.DialTimeout("tcp", server, patience)
	if err != nil {
		return nil, err
	}
	s := &session{conn: conn}
	s.in = bufio.NewReaderSize(s, bufferSize)
	for i := range s.slots {
		s.slots[i] = slot{number: i, xid: uint32(i)}
	}
	if err := s.establish(); err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	return s, nil
}

// Read sends the calls that have gathered, since there are no more replies to work on.
func (s *session) Read(into []byte) (int, error) {
	if err := s.conn.SetDeadline(time.Now().Add(patience)); err != nil {
		return 0, err
	}
	if len(s.calls.bytes) > 0 {
		if _, err := s.conn.Write(s.calls.bytes); err != nil {
			return 0, err
		}
		s.calls.bytes = s.calls.bytes[:0]
	}
	return s.conn.Read(into)
}

func (s *session) startBare(on *slot, operations int) *writer {
	w := &s.calls
	on.xid += Depth
	w.begin()
	w.words(on.xid)
	w.raw(header)
	w.words(uint32(operations))
	return w
}

// start begins a call with SEQUENCE and PUTFH, for so many more operations.
func (s *session) start(on *slot, cache bool, handle []byte, operations int) *writer {
	w := s.startBare(on, 2+operations)
	on.sequence++
	w.words(uint32(v4.OP_SEQUENCE))
	w.raw(s.id[:])
	if w.words(on.sequence, uint32(on.number), Depth-1); cache {
		w.words(1)
	} else {
		w.words(0)
	}
	w.words(uint32(v4.OP_PUTFH))
	w.opaque(handle)
	return w
}

// receiveBare points s.reply at the results of the next reply, which last until the one after it.
func (s *session) receiveBare() (*slot, error) {
	record, err := s.in.Peek(4)
	if err != nil {
		return nil, err
	}
	size := binary.BigEndian.Uint32(record) ^ lastFragment
	if size > bufferSize-4 {
		return nil, errors.New("a reply is too long, or in fragments")
	}
	if record, err = s.in.Peek(4 + int(size)); err != nil {
		return nil, err
	}
	_, _ = s.in.Discard(len(record)) // it is in the buffer
	s.reply = reader{rest: record[4:]}
	r := &s.reply
	xid, kind, denied := r.word(), r.word(), r.word()
	r.word()
	r.opaque() // the verifier
	on := &s.slots[xid%Depth]
	if refusal := r.word(); r.err != nil || xid != on.xid || kind != uint32(rpcv2.REPLY) || denied != 0 || refusal != 0 {
		return nil, fmt.Errorf("not an accepted reply to a call in flight: %.32x", record)
	}
	return on, nil
}

// receive reads past what start began the call with.
func (s *session) receive() (*slot, error) {
	on, err := s.receiveBare()
	if err != nil {
		return nil, err
	}
	r := &s.reply
	r.word() // the status, which the last result repeats
	r.opaque()
	r.word()
	r.result(v4.OP_SEQUENCE)
	if !bytes.Equal(r.take(len(s.id)), s.id[:]) || r.word() != on.sequence || r.word() != uint32(on.number) {
		r.fail("SEQUENCE answered for another call")
	}
	r.take(12)
	r.result(v4.OP_PUTFH)
	return on, nil
}

// ask makes a call that is not measured, and returns the result of its last operation.
func (s *session) ask(ops ...nc.Op) (v4.NfsResop4, error) {
	w := s.startBare(&s.slots[0], len(ops))
	for _, op := range ops {
		w.raw(nc.XDR(op))
	}
	w.finish()
	if _, err := s.receiveBare(); err != nil {
		return nil, err
	}
	var res v4.Compound4res
	if _, err := res.ReadFrom(bytes.NewReader(s.reply.rest)); err != nil {
		return nil, err
	}
	if res.Status != v4.NFS4_OK || len(res.Resarray) != len(ops) {
		return nil, fmt.Errorf("%s after %d of %d operations", nc.StatusName(res.Status), len(res.Resarray), len(ops))
	}
	return res.Resarray[len(ops)-1], nil
}

func (s *session) sequence() nc.Op {
	s.slots[0].sequence++
	return nc.Operation(v4.OP_SEQUENCE, s.id, s.slots[0].sequence, 0, 0, false)
}

func (s *session) establish() error {
	channel := v4.ChannelAttrs4{CaMaxrequestsize: 1 << 20, CaMaxresponsesize: 1 << 20, CaMaxresponsesizeCached: 4096, CaMaxoperations: 8, CaMaxrequests: Depth}
	c := nc.Client{Name: "load " + rand.Text(), Fore: channel, Back: channel}
	res, err := s.ask(c.ExchangeID())
	if err != nil {
		return fmt.Errorf("EXCHANGE_ID: %w", err)
	}
	exchanged := res.(*v4.NfsResop4_OP_EXCHANGE_ID).OpexchangeId.(*v4.ExchangeId4res_NFS4_OK).EirResok4
	s.client, c.ID = exchanged.EirClientid, exchanged.EirClientid
	create := c.CreateSession(exchanged.EirSequenceid)
	create.OpcreateSession.CsaFlags = 0 // without delegations there is nothing to call back for
	if res, err = s.ask(create); err != nil {
		return fmt.Errorf("CREATE_SESSION: %w", err)
	}
	created := res.(*v4.NfsResop4_OP_CREATE_SESSION).OpcreateSession.(*v4.CreateSession4res_NFS4_OK).CsrResok4
	if slots := created.CsrForeChanAttrs.CaMaxrequests; slots < Depth {
		return fmt.Errorf("the server grants %d slots, and the load needs %d", slots, Depth)
	}
	s.id = created.CsrSessionid
	if _, err = s.ask(s.sequence(), nc.ReclaimComplete()); err != nil {
		return fmt.Errorf("RECLAIM_COMPLETE: %w", err)
	}
	return nil
}

func (s *session) makeDirectory(volume string) ([]byte, error) {
	res, err := s.ask(s.sequence(), nc.PutRootFH(), nc.Lookup(volume), nc.Mkdir("load"+rand.Text(), nc.Attrs{v4.FATTR4_MODE: 0o755}), nc.GetFH())
	if err != nil {
		return nil, fmt.Errorf("making a directory in %s: %w", volume, err)
	}
	return res.(*v4.NfsResop4_OP_GETFH).Opgetfh.(*v4.Getfh4res_NFS4_OK).Resok4.Object, nil
}

// destroy fails if the server thinks that a file is still open (RFC 8881, 18.50.3).
func (s *session) destroy() error {
	if _, err := s.ask(nc.Operation(v4.OP_DESTROY_SESSION, s.id)); err != nil {
		return fmt.Errorf("DESTROY_SESSION: %w", err)
	}
	if _, err := s.ask(nc.Operation(v4.OP_DESTROY_CLIENTID, s.client)); err != nil {
		return fmt.Errorf("DESTROY_CLIENTID: %w", err)
	}
	return nil
}
