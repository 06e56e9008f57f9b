package nfstest

import (
	"bytes"
	"errors"
	"io"
	"net/netip"
	"testing"
	"time"

	v3 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv3"
)

func withXID(message, of []byte) []byte {
	copy(message, of[:4])
	return message
}

func TestRetransmissionGetsTheFirstAnswer(t *testing.T) {
	n := startNode(t)
	c := n.mounted()
	calls := changes(c.root, c.create(c.root, "f", 0o644))
	var sent, answers [][]byte
	for _, args := range calls {
		message := c.nfsMessage(args)
		c.send(message, message, message) // the repeats arrive while the first runs
		first := c.receive()
		same(t, "status", resultOf(t, args, first).GetStatus(), v3.NFS3_OK)
		for range 2 {
			if !bytes.Equal(c.receive(), first) {
				t.Errorf("%T: a concurrent repeat got another answer", args)
			}
		}
		sent, answers = append(sent, message), append(answers, first)
	}
	before := c.stat(c.root)
	for _, after := range []string{"a reconnect", "a restart"} {
		c = n.mounted() // from another port, with another stamp
		for i, args := range calls {
			if c.send(withXID(c.nfsMessage(args), sent[i])); !bytes.Equal(c.receive(), answers[i]) {
				t.Errorf("%T: a repeat after %s got another answer", args, after)
			}
		}
		same(t, "the directory", c.stat(c.root), before)
		n.restart()
	}
}

func TestSameXIDAloneIsNoRetransmission(t *testing.T) {
	n := startNode(t)
	c := n.mounted()
	args := createArgs(c.root, "f", 0o644)
	first := c.nfsMessage(args)
	c.send(first)
	file := handleOf(resultOf(t, args, c.receive()).(*v3.Create3res_NFS3_OK).Resok.Obj)
	for who, c := range map[string]*client{
		"user": c.as(1, 0), "group": c.as(0, 1), "address": n.dial(netip.MustParseAddr("127.0.0.2"), n.front.Ports().NFS),
	} {
		c.send(withXID(c.nfsMessage(args), first))
		same(t, "another "+who, resultOf(t, args, c.receive()).GetStatus(), v3.NFS3ERR_EXIST)
	}
	const alike = 64 << 10
	for _, end := range []string{"one", "two"} {
		c.send(withXID(c.nfsMessage(writeArgs(file, 0, append(make([]byte, alike), end...))), first))
		c.receive()
		same(t, "data", string(c.read(file, alike, 10).Data), end)
	}
}

func (n *node) awaitRetries() {
	for start, deadline := n.turned.Load(), time.Now().Add(patience); n.turned.Load() < start+8; time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			n.t.Fatal("the requests are not being retried")
		}
	}
}

func TestRequestsAreParkedWhileAMemberIsAway(t *testing.T) {
	n := startNode(t)
	reader, writer := n.mounted(), n.mounted()
	query, change := &v3.Getattr3args{Object: reader.root}, createArgs(reader.root, "f", 0o644)
	n.cut.Store(true)
	reader.send(reader.nfsMessage(query))
	writer.send(writer.nfsMessage(change))
	n.awaitRetries()
	reader.call(nfsProgram, 3, 0, nil) // the connection is not held up
	n.cut.Store(false)
	same(t, "GETATTR", resultOf(t, query, reader.receive()).GetStatus(), v3.NFS3_OK)
	same(t, "CREATE", resultOf(t, change, writer.receive()).GetStatus(), v3.NFS3_OK)
}

func TestParkedRequestIsDroppedAtShutdown(t *testing.T) {
	n := startNode(t)
	c := n.mounted()
	n.cut.Store(true)
	c.send(c.nfsMessage(&v3.Getattr3args{Object: c.root}), c.nfsMessage(createArgs(c.root, "f", 0o644)), c.message(mountProgram, 3, 1, pathArg("/vol0")))
	n.awaitRetries()
	must(t, n.front.Close())
	if length, err := c.conn.Read(make([]byte, 100)); !errors.Is(err, io.EOF) {
		t.Errorf("got %d bytes and %v, want a closed connection", length, err)
	}
}
