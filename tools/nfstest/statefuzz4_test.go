package nfstest

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"strings"
	"testing"

	v4 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"
	"github.com/buildbarn/go-xdr/pkg/protocols/rpcv2"

	nc "github.com/sheafnas/sheaf/tools/nfs4client"
)

// FuzzState sends any operations as a client that has an open, a lock and perhaps a
// delegation. Its input names those by placeholders.
func FuzzState(f *testing.F) {
	named := func(letter string) v4.Stateid4 {
		return v4.Stateid4{Other: [12]byte([]byte(strings.Repeat(letter, 12)))}
	}
	open, lock, lent := named("O"), named("L"), named("G")
	const clientID = uint64(0x4343434343434343)
	session, dir := [16]byte([]byte(strings.Repeat("S", 16))), nc.PutFH(placeholder("D").Data)
	channel, one := v4.ChannelAttrs4{CaMaxrequestsize: 999, CaMaxresponsesize: 999, CaMaxoperations: 4, CaMaxrequests: 4}, uint64(1)
	flavors := nc.Raw(nc.XDR(3, rpcv2.RPCSEC_GSS, 1, "a", "b", rpcv2.AUTH_SYS, 0, "host", 1, 2, []uint32{3}, rpcv2.AUTH_NONE))
	for _, ops := range [][]nc.Op{
		{nc.Operation(v4.OP_SETCLIENTID, one, "name", 1, "udp", "127.0.0.1.8.1", 1), nc.Operation(v4.OP_SETCLIENTID_CONFIRM, clientID, one)},
		{nc.Operation(v4.OP_RENEW, clientID), nc.Operation(v4.OP_RELEASE_LOCKOWNER, clientID, "l")},
		{nc.Operation(v4.OP_EXCHANGE_ID, one, "name", 0, 0, 1, "domain", "name", one, 0), nc.Operation(v4.OP_DESTROY_CLIENTID, clientID)},
		{nc.Operation(v4.OP_CREATE_SESSION, clientID, 2, 2, channel, channel, 1, flavors), nc.Operation(v4.OP_BACKCHANNEL_CTL, 1, flavors)},
		{nc.Operation(v4.OP_BIND_CONN_TO_SESSION, session, 3, false)},
		{nc.Operation(v4.OP_DESTROY_SESSION, session)},
		{dir, nc.Operation(v4.OP_OPEN, 2, 0x303, 2, clientID, "o", 1, 0, nc.Attrs{v4.FATTR4_SIZE: uint64(0)}.Fattr(), v4.CLAIM_NULL, "g"), nc.Close(3, v4.Stateid4{Seqid: 1})},
		{dir, nc.Operation(v4.OP_OPEN, 2, 1, 0, clientID, "o", 0, v4.CLAIM_DELEGATE_CUR, lent, "f"), nc.DelegReturn(lent)},
		{nc.Operation(v4.OP_OPEN, 3, 1, 0, clientID, "p", 0, v4.CLAIM_PREVIOUS, 1)},
		{nc.Operation(v4.OP_OPEN_DOWNGRADE, open, 3, 3, 0), nc.Operation(v4.OP_OPEN_CONFIRM, open, 4)},
		{nc.Operation(v4.OP_LOCK, 4, false, one, one, true, 3, open, 0, clientID, "m"), nc.Close(4, open)},
		{nc.Operation(v4.OP_LOCK, 1, false, one, one, false, lock, 1), nc.Operation(v4.OP_LOCKT, 2, one, one, clientID, "t")},
		{nc.Operation(v4.OP_LOCKU, 1, 1, lock, uint64(0), toTheEnd), nc.Operation(v4.OP_FREE_STATEID, lock), nc.Read(lock, 0, 1)},
		{nc.Operation(v4.OP_TEST_STATEID, []v4.Stateid4{open, lock, lent}), nc.Close(3, open), nc.Close(3, open)},
	} {
		var encoded []byte
		for _, op := range ops {
			encoded = append(encoded, encode(f, op)...)
		}
		f.Add(true, uint8(len(ops)), encoded)
		f.Add(false, uint8(len(ops)), encoded)
	}

	n := startNode(f)
	clients, root := map[bool]*nc.Client{false: n.dial4(0), true: n.dial4(2)}, n.mounted().root.Data
	f.Fuzz(func(t *testing.T, inSession bool, count uint8, ops []byte) {
		if bytes.Contains(ops, []byte("tcp")) || len(ops) > 1<<16 {
			return // the server would call whatever listens on that port of this machine
		}
		n.t = t
		defer func() { n.t = f }()
		c := clients[inSession] // which reboots for each input
		c.T, c.Verifier = t, [8]byte(binary.BigEndian.AppendUint64(nil, uint64(lastXID.Add(1))))
		opening := nc.Opening{Owner: "o", Name: "f", Access: forBoth, Create: &v4.Createhow4_UNCHECKED4{}}
		if inSession {
			opening.Access |= v4.OPEN4_SHARE_ACCESS_WANT_ANY_DELEG
			c.Establish()
		} else {
			registerUncallable(c)
		}
		dir := c.OK(nc.PutFH(root), nc.Mkdir(fmt.Sprint(c.Verifier), nil), nc.GetFH()).Handle()
		l := &lockOwner4{c: c, f: c.OpenFile(dir, opening), name: "l"}
		l.lock(v4.NFS4_OK, v4.WRITE_LT, 0, 10)
		text := func(value any) string { return string(nc.XDR(value)) }
		pairs := []string{
			text(open), text(l.f.Stateid), text(lock), text(l.id), text(clientID), text(c.ID), string(placeholder("D").Data), string(dir),
		}
		if inSession {
			pairs = append(pairs, text(lent), text(delegationOf(t, l.f)), text(session), text(c.Session.CsrSessionid))
		}
		rest := []nc.Op{nc.PutFH(l.f.Handle), nc.Raw(strings.NewReplacer(pairs...).Replace(string(ops)))}
		for range count%8 - min(count%8, 1) {
			rest = append(rest, nc.Raw(nil))
		}
		reply, err := c.Start(c.Call(rest...)).Within(patience)
		if refusal, refused := errors.AsType[*nc.RPCError](err); refused && refusal.Accept == rpcv2.GARBAGE_ARGS {
			return
		}
		if err != nil || reply.Status == v4.NFS4ERR_IO {
			t.Fatalf("the answer is %v: %v", reply, err)
		}
		for _, kind := range []string{"opens", "lock_states", "delegations"} {
			if kept := n.kept(kind); kept < 0 || kept > n.kept("records") {
				t.Fatalf("the N-blade counts %d %s among %d records", kept, kind, n.kept("records"))
			}
		}
	})
}
