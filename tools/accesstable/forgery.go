package accesstable

import (
	"encoding/binary"
	"errors"
	"slices"
	"sync"

	v4 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"

	nc "github.com/sheafnas/sheaf/tools/nfs4client"
	"github.com/sheafnas/sheaf/tools/testbed"
)

// atOnce forgeries are under way, because a node waits a second for a volume that it has not heard of.
const atOnce = 16

// forgeries changes each byte of a handle in its lowest bit and in all, and then the length.
func forgeries(handle []byte) (all [][]byte) {
	for i := range 2 * len(handle) {
		forged := slices.Clone(handle)
		forged[i/2] ^= []byte{0x01, 0xff}[i%2]
		all = append(all, forged)
	}
	return append(all, handle[:len(handle)-4], append(slices.Clone(handle), 0, 0, 0, 0))
}

// forge wants a handle to work, and each forgery of it to get STALE, BADHANDLE or one of the other refusals.
func (tr *trial) forge(handle []byte, send func(slot int, handle []byte) (status, error), refusals ...status) {
	if got, err := send(0, handle); got != v4.NFS4_OK || err != nil {
		tr.fail("the true handle is %s: %v", nc.StatusName(got), err)
	}
	refusals = append(refusals, v4.NFS4ERR_STALE, v4.NFS4ERR_BADHANDLE)
	for batch := range slices.Chunk(forgeries(handle), atOnce) {
		var got [atOnce]status
		var errs [atOnce]error
		var sent sync.WaitGroup
		for slot, forged := range batch {
			sent.Go(func() { got[slot], errs[slot] = send(slot, forged) })
		}
		sent.Wait()
		for slot, forged := range batch {
			if tr.tally.refused++; errs[slot] != nil || !slices.Contains(refusals, got[slot]) {
				tr.fail("the handle %x for %x is %s: %v", forged, handle, nc.StatusName(got[slot]), errs[slot])
			}
		}
	}
}

// present uses ACCESS, which has attributes even where it fails.
func (d *nfs3) present(tr *trial) {
	tr.forge(tr.handle, func(_ int, handle []byte) (status, error) {
		c := testbed.NewClient(keeper.host.address.String(), d.servers[tr.node])
		defer c.Close()
		results, err := c.Call(procAccess.program, procAccess.number, nc.Raw(nc.XDR(handle, 0x3f)))
		if err != nil {
			return 0, err
		}
		got := status(binary.BigEndian.Uint32(results))
		if got != v4.NFS4_OK && !isZero(results[4:]) {
			err = errors.New("it shows attributes")
		}
		return got, err
	})
}

// sender returns what sends an operation on any handle, as the keeper.
func (d *nfs4) sender(node int, op nc.Op) func(int, []byte) (status, error) {
	keeper := d.as(keeper, node)
	return func(slot int, handle []byte) (status, error) {
		c := keeper.On(uint32(slot))
		reply, err := c.Start(c.Call(nc.PutFH(handle), op)).Within(nc.Patience)
		if err != nil {
			return 0, err
		}
		return reply.Status, nil
	}
}

func (d *nfs4) present(tr *trial) { tr.forge(tr.handle, d.sender(tr.node, nc.GetAttr(v4.FATTR4_SIZE))) }

// present also changes the bytes that name the layout's source, which then does not vouch for the open.
func (d *direct) present(tr *trial) {
	if tr.object.isDir {
		d.nfs4.present(tr)
		return
	}
	for stripe := range uint64(stripes) {
		read := nc.Read(d.held(tr), stripe*stripeWidth, recordSize)
		d.atDataServer(tr, stripe, read) // which renews a layout that is out of date
		if node, handle := d.serverOf(tr, stripe); node != tr.node {
			tr.forge(handle, d.sender(node, read), v4.NFS4ERR_PNFS_NO_LAYOUT, v4.NFS4ERR_BAD_STATEID)
			return
		}
	}
}
