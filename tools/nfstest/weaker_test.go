package nfstest

import (
	"bytes"
	"crypto/tls"
	"fmt"
	"net"
	"net/netip"
	"testing"
	"time"

	v4 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"

	nc "github.com/sheafnas/sheaf/tools/nfs4client"
	"github.com/sheafnas/sheaf/vldb"
)

// What a caller with less protection gets of the state and the replies of one with more.

func TestAnOwnersLastAnswerIsOnlyItsPrincipals(t *testing.T) {
	k := startKerberized(t)
	alice := k.as("alice", 0, nc.Krb5p).Establish()
	root := alice.Walk("/vol0")
	f := alice.CreateFile(root, "f")
	open := []nc.Op{nc.PutFH(root), alice.Open(nc.Opening{Owner: f.Owner, Seqid: f.Seqid, Access: forReading, Name: "f"}), nc.GetFH()}
	first := alice.OK(open...)
	k.demand(vldb.Krb5p)
	k.dial4(0).Expect(v4.NFS4ERR_BAD_SEQID, open...)
	k.as("bob", 0, nc.Krb5p).Expect(v4.NFS4ERR_BAD_SEQID, open...)
	same(t, "her own repetition is the same", bytes.Equal(k.as("alice", 0, nc.Krb5p).OK(open...).Bytes, first.Bytes), true)
}

// In NFSv4.0 the handle outlasts SECINFO, and an open without locks is ended without a word to its volume.
func TestNoStateIsGivenUpUnderAWrongFlavor(t *testing.T) {
	k := startKerberized(t)
	k.demand(vldb.Krb5i)
	alice, sys := k.as("alice", 0, nc.Krb5i).Establish(), k.dial4(0)
	f := alice.CreateFile(alice.Walk("/vol0"), "f")
	for _, op := range []nc.Op{nc.Close(f.Seqid, f.Stateid), nc.Operation(v4.OP_OPEN_DOWNGRADE, f.Stateid, f.Seqid, forReading|forWriting, 0)} {
		sys.Expect(v4.NFS4ERR_ACCESS, nc.PutFH(f.Handle), nc.Operation(v4.OP_SECINFO, "any"), op)
	}
	alice.CloseFile(f)
}

// Any principal can be the machine of a client of its own.
func TestAMachineSeesOnlyTheFilesThatItHolds(t *testing.T) {
	t.Parallel()
	k := kerberize(startNodeWithLease(t, briefLease))
	machine := k.as("bob", 1, nc.Krb5i)
	exchange := machine.ExchangeID()
	exchange.OpexchangeId.EiaStateProtect = &v4.StateProtect4A_SP4_MACH_CRED{SpaMachOps: v4.StateProtectOps4{SpoMustAllow: nc.Bitmap(int(v4.OP_DELEGRETURN))}}
	machine.ID = nc.Res[v4.ExchangeId4resok](machine.OK(exchange)).EirClientid
	machine.Session = &nc.Session{CreateSession4resok: *nc.Res[v4.CreateSession4resok](machine.OK(machine.CreateSession(1)))}
	machine.OK(nc.ReclaimComplete())
	root := machine.Walk("/vol0")
	f := delegated(k.node, machine, root, "f", forReading)
	machine.CloseFile(f)
	id := delegationOf(t, f)

	k.demand(vldb.Krb5p)
	soonEnough(t, "it is revoked", func() bool { renewal(machine); return k.kept("delegations") == 0 })
	attrs, giveBack := nc.GetAttr(v4.FATTR4_SIZE), nc.DelegReturn(id)
	machine.Expect(v4.NFS4ERR_WRONGSEC, nc.PutFH(root), attrs, giveBack)
	machine.Expect(v4.NFS4ERR_DELEG_REVOKED, nc.PutFH(f.Handle), attrs, giveBack)
	machine.OK(nc.Operation(v4.OP_FREE_STATEID, id))
	machine.Expect(v4.NFS4ERR_WRONGSEC, nc.PutFH(f.Handle), attrs, giveBack)
}

// These replies are kept by the volume's members, and outlast sessions.
func TestAChangeOverTLSIsNotAnsweredAgainToALesserConnection(t *testing.T) {
	t.Parallel()
	n := startNode(t)
	for minor, want := range []v4.Nfsstat4{v4.NFS4ERR_EXIST, v4.NFS4ERR_BADSESSION} {
		for i, pair := range [][2]*tls.Config{{anonymousTLS, nil}, {mutualTLS, anonymousTLS}} {
			c := n.dial4(uint32(minor)).OverTLS(pair[0]).Establish()
			call := c.Call(nc.PutFH(c.Walk("/vol0")), nc.Mkdir(fmt.Sprint("d", minor, i), nil))
			same(t, "the change", c.Send(call).Status, v4.NFS4_OK)
			same(t, "its repetition on an equal connection", c.OverTLS(pair[0]).Send(call).Status, v4.NFS4_OK)
			lesser := c.Redial()
			if pair[1] != nil {
				lesser = lesser.OverTLS(pair[1])
			}
			same(t, "on a lesser one", lesser.Send(call).Status, want)
		}
	}
}

// Else a call that anybody could have put before the probe would have its answer within TLS.
func TestAProbeDoesNotPassACallThatWaitsForALimit(t *testing.T) {
	n := startNode(t)
	c, root := n.undelegated4(0)
	n.limit(vldb.Limit{Operations: 1})
	c.OK(nc.PutFH(root), nc.GetAttr(1)) // leaves a debt
	socket, err := net.DialTCP("tcp", nil, net.TCPAddrFromAddrPort(netip.AddrPortFrom(loopback, n.front.Ports().NFS)))
	must(t, err)
	defer socket.Close()
	send := func(call []byte) {
		_, err := socket.Write(append(nc.XDR(uint32(1<<31|len(call))), call...))
		must(t, err)
	}
	send(c.Call(nc.PutFH(root), nc.GetAttr(1)))
	n.awaitHeld(1)
	send(nc.XDR(1, 0, 2, 100003, 4, 0, 7, "", 0, ""))
	must(t, socket.SetReadDeadline(time.Now().Add(nc.Patience)))
	heard, err := socket.Read(make([]byte, 100))
	same(t, "the answer", fmt.Sprint(heard, " bytes, ", err), "0 bytes, EOF")
}
