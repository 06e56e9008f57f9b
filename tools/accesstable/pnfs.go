package accesstable

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"

	v4 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"

	nc "github.com/sheafnas/sheaf/tools/nfs4client"
	"github.com/sheafnas/sheaf/tools/testbed"
)

// direct is a client of NFSv4.1 that also takes each stripe to its data server.
type direct struct {
	*nfs4
	layouts map[openKey]*nc.Layout
}

// layout returns one that is kept. It names all nodes, so two stripes are on data servers that have not granted it.
func (d *direct) layout(tr *trial) *nc.Layout {
	key := openKey{string(tr.handle), tr.node}
	if d.layouts[key] != nil {
		return d.layouts[key]
	}
	c, mode := d.as(tr.opener, tr.node), map[bool]v4.Layoutiomode4{false: v4.LAYOUTIOMODE4_RW, true: v4.LAYOUTIOMODE4_READ}[tr.inSnapshot]
	if err := testbed.Eventually(func() error {
		if reply := c.Do(nc.PutFH(tr.handle), nc.LayoutGet(mode, d.held(tr))); reply.Status != v4.NFS4_OK {
			d.forget(tr)
			return fmt.Errorf("LAYOUTGET of %s: %v", tr.object.path, reply)
		}
		d.layouts[key] = c.GetLayout(tr.handle, mode, d.held(tr))
		if servers := slices.Compact(slices.Sorted(slices.Values(d.layouts[key].Servers))); len(servers) < stripes {
			d.forget(tr)
			return fmt.Errorf("the layout of %s names only %v", tr.object.path, servers)
		}
		return nil
	}); err != nil {
		d.t.Fatal(err)
	}
	return d.layouts[key]
}

// forget returns all layouts of a node, after a member has changed its leader.
func (d *direct) forget(tr *trial) {
	d.as(keeper, tr.node).OK(nc.Operation(v4.OP_LAYOUTRETURN, false, v4.LAYOUT4_NFSV4_1_FILES, v4.LAYOUTIOMODE4_ANY, v4.LAYOUTRETURN4_ALL))
	maps.DeleteFunc(d.layouts, func(key openKey, _ *nc.Layout) bool { return key.node == tr.node })
}

// serverOf returns the node and the handle for a stripe (RFC 8881, 13.4.2).
func (d *direct) serverOf(tr *trial, stripe uint64) (node int, handle []byte) {
	l := d.layout(tr)
	i := (int(stripe) + int(l.NflFirstStripeIndex)) % len(l.Servers)
	return slices.IndexFunc(d.servers, func(at netip.AddrPort) bool { return strings.HasPrefix(l.Servers[i], at.Addr().String()+".") }), l.NflFhList[i]
}

func (d *direct) atDataServer(tr *trial, stripe uint64, op nc.Op) (reply *nc.Reply) {
	const attempts = 5
	for range attempts {
		node, handle := d.serverOf(tr, stripe)
		if reply = d.do(tr.caller, node, nc.PutFH(handle), op); reply.Status != v4.NFS4ERR_PNFS_NO_LAYOUT {
			break
		}
		d.forget(tr)
	}
	return reply
}

func (d *direct) look(tr *trial) {
	if d.nfs4.look(tr); tr.object.isDir {
		return
	}
	for stripe := range uint64(stripes) {
		reply := d.atDataServer(tr, stripe, nc.Read(d.held(tr), stripe*stripeWidth, recordSize))
		if tr.judge("READ at a data server", toRead, reply.Status) {
			tr.judgeData("READ at a data server", stripe, nc.Res[v4.Read4resok](reply).Data)
		}
	}
}

func (d *direct) use(tr *trial) {
	if tr.object.isDir || tr.inSnapshot { // where no open allows writing
		return
	}
	for stripe := range uint64(stripes) {
		tr.judge("WRITE at a data server", toWrite, d.atDataServer(tr, stripe, nc.Write(d.held(tr), tr.target(stripe), scribble)).Status)
	}
}
