// Package nfs4client is a client of NFSv4.0, 4.1 and 4.2 for protocol tests. It sends what it
// is told to, right or wrong, and keeps no state but a session's sequence numbers.
//
// Its codec is Buildbarn's, generated from the RFCs' XDR, so that a misreading in the
// server cannot cancel itself out. What that codec lacks or refuses is written here: extended
// attributes, and names that are not UTF-8. A reply that does not decode fails the test.
package nfs4client

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"sync"
	"time"

	"github.com/buildbarn/go-xdr/pkg/protocols/rpcv2"
)

// Patience is how long a test waits for a reply or a callback.
const Patience = 30 * time.Second

const (
	lastFragment = 1 << 31
	maxRecord    = 16 << 20
)

// conn carries calls and replies in both directions.
type conn struct {
	net.Conn
	callbacks *Callbacks
	ended     chan struct{}
	err       error // why it ended

	mu      sync.Mutex
	waiting map[uint32][]chan []byte // by xid, oldest first
}

func newConn(socket net.Conn, callbacks *Callbacks) *conn {
	c := &conn{Conn: socket, callbacks: callbacks, ended: make(chan struct{}), waiting: map[uint32][]chan []byte{}}
	go func() {
		c.err = c.receive()
		_ = c.Close()
		close(c.ended)
	}()
	return c
}

func (c *conn) send(message []byte) error {
	if err := c.SetWriteDeadline(time.Now().Add(Patience)); err != nil {
		return err
	}
	_, err := c.Write(append(binary.BigEndian.AppendUint32(nil, lastFragment|uint32(len(message))), message...))
	return err
}

func (c *conn) expect(xid uint32) <-chan []byte {
	reply := make(chan []byte, 1)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.waiting[xid] = append(c.waiting[xid], reply)
	return reply
}

func (c *conn) receive() error {
	in := bufio.NewReader(c)
	for {
		record, err := readRecord(in)
		if err != nil {
			return err
		}
		var header rpcv2.RpcMsg
		n, err := header.ReadFrom(bytes.NewReader(record))
		if err != nil {
			return fmt.Errorf("an RPC header does not decode: %w", err)
		}
		if call, ok := header.Body.(*rpcv2.RpcMsgBody_CALL); ok {
			c.callbacks.receive(c, header.Xid, call.Cbody, record[n:])
			continue
		}
		c.mu.Lock()
		waiting := c.waiting[header.Xid]
		if len(waiting) > 0 {
			c.waiting[header.Xid] = waiting[1:]
		}
		c.mu.Unlock()
		if len(waiting) == 0 {
			return fmt.Errorf("a reply has xid %d, for which no call waits", header.Xid)
		}
		waiting[0] <- record
	}
}

func readRecord(in io.Reader) ([]byte, error) {
	var record bytes.Buffer
	for mark := uint32(0); mark&lastFragment == 0; {
		if err := binary.Read(in, binary.BigEndian, &mark); err != nil {
			return nil, err
		}
		size := int(mark &^ lastFragment)
		if record.Len()+size > maxRecord {
			return nil, fmt.Errorf("a record is longer than %d bytes", maxRecord)
		}
		if _, err := io.CopyN(&record, in, int64(size)); err != nil {
			return nil, err
		}
	}
	return record.Bytes(), nil
}
