package nfstest

import (
	"fmt"
	"slices"
	"testing"

	v4 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"

	nc "github.com/sheafnas/sheaf/tools/nfs4client"
)

const slotsOfGreedy = 32

// greedy4 returns an NFSv4.1 client that can send many long compounds at once, and files that it has open.
func (n *node) greedy4(count int) (c *nc.Client, root []byte, files []*nc.File) {
	c = n.dial4(1)
	c.Fore.CaMaxoperations, c.Fore.CaMaxrequests, c.Cache = 128, slotsOfGreedy, false
	root = c.Establish().Walk("/vol0")
	for i := range count {
		files = append(files, c.CreateFile(root, fmt.Sprint(i)))
	}
	return c, root, files
}

// allOK sends compounds on all slots at once, so that they share flushes.
func allOK(c *nc.Client, compounds [][]nc.Op) {
	c.T.Helper()
	for round := range slices.Chunk(compounds, slotsOfGreedy) {
		var pending []*nc.Pending
		for slot, ops := range round {
			pending = append(pending, c.Start(c.On(uint32(slot)).Call(ops...)))
		}
		for _, p := range pending {
			if reply := p.Wait(); reply.Status != v4.NFS4_OK {
				c.T.Fatalf("within the bound: %v", reply)
			}
		}
	}
}

func TestLocksOfAClientAreBounded(t *testing.T) {
	t.Parallel()
	const stateids, ranges, owners = 1 << 14, 1 << 16, 32
	n := startNode(t)
	c, root, files := n.greedy4(stateids / owners)
	ownerOf := func(f *nc.File, number int) *lockOwner4 { return &lockOwner4{c: c, f: f, name: fmt.Sprint(number)} }
	lockEverywhere := func(offset uint64) {
		var compounds [][]nc.Op
		for _, f := range files {
			ops := []nc.Op{nc.PutFH(f.Handle)}
			for owner := range owners {
				ops = append(ops, ownerOf(f, owner).lockOp(v4.READ_LT, offset, 5))
			}
			compounds = append(compounds, ops)
		}
		allOK(c, compounds)
	}

	lockEverywhere(0)
	ownerOf(files[0], owners).lock(v4.NFS4ERR_DELAY, v4.READ_LT, 0, 5)
	first := ownerOf(files[0], 0)
	first.lock(v4.NFS4_OK, v4.READ_LT, 0, 5)
	for i := uint64(1); i < ranges/stateids; i++ {
		lockEverywhere(10 * i)
	}
	first.id.Seqid = 0 // whichever is current
	first.lock(v4.NFS4ERR_DELAY, v4.READ_LT, 100, 5)
	first.unlock(v4.NFS4ERR_DELAY, 2, 1) // which would make two of one

	other, _ := n.undelegated4(1)
	same(t, "the byte that could not be unlocked", isLocked(other, files[0].Handle, 2), true)
	locked4(other, other.CreateFile(root, "other"), 0)
	first.unlock(v4.NFS4_OK, 0, 5)
	first.lock(v4.NFS4_OK, v4.READ_LT, 100, 5)
}

func TestOwnersAreBounded(t *testing.T) {
	t.Parallel()
	const bound, batch = 1 << 14, 32
	n := startNode(t)
	c, root, files := n.greedy4(batch)
	for owner := batch; owner < bound; {
		var ops []nc.Op
		for _, f := range files {
			owner++
			ops = append(ops, nc.PutFH(f.Handle), nc.Operation(v4.OP_OPEN, 0, forReading|v4.OPEN4_SHARE_ACCESS_WANT_NO_DELEG, 0, c.ID, fmt.Sprint(owner), 0, v4.CLAIM_FH))
		}
		c.OK(ops...)
	}
	same(t, "one more owner", tryOpen(c, root, nc.Opening{Name: "new", Access: forBoth, Create: &v4.Createhow4_GUARDED4{}}), v4.NFS4ERR_NOSPC)
	c.Expect(v4.NFS4ERR_NOENT, nc.PutFH(root), nc.Lookup("new"))
	c.CloseFile(files[0])
	c.CreateFile(root, "new")

	c.Verifier[0]++
	c.Establish()
	same(t, "records after a reboot", n.kept("records"), 0)
}

func TestOpensOfAClientAreBounded(t *testing.T) {
	t.Parallel()
	const bound, batch = 1 << 16, 32
	c, root, files := startNode(t).greedy4(batch)
	var compounds [][]nc.Op
	for owner := 1; owner < bound/batch; owner++ {
		var ops []nc.Op
		for _, f := range files {
			ops = append(ops, nc.PutFH(f.Handle), c.Open(nc.Opening{
				Owner: fmt.Sprint("owner ", owner), Access: forReading | v4.OPEN4_SHARE_ACCESS_WANT_NO_DELEG, Claim: &v4.OpenClaim4_CLAIM_FH{},
			}))
		}
		compounds = append(compounds, ops)
	}
	allOK(c, compounds)
	another := nc.Opening{Name: "1", Access: forReading}
	same(t, "one more open", tryOpen(c, root, another), v4.NFS4ERR_NOSPC)
	c.CloseFile(files[0])
	same(t, "an open after a close", tryOpen(c, root, another), v4.NFS4_OK)
}

func TestDelegationsOfAClientAreBounded(t *testing.T) {
	t.Parallel()
	const bound, batch = 1 << 12, 32
	n := startNode(t)
	c, root, _ := n.greedy4(0)
	soonEnough(t, "the client can be called", func() bool { return n.front.Served()[0].Callback == "up" })
	wanting := func(number int) nc.Opening {
		return nc.Opening{
			Owner: "owner", Name: fmt.Sprint(number), Access: forReading | v4.OPEN4_SHARE_ACCESS_WANT_READ_DELEG, Create: &v4.Createhow4_GUARDED4{},
		}
	}
	first := c.OpenFile(root, wanting(0))
	compounds := make([][]nc.Op, bound/batch)
	for i := 1; i < bound; i++ {
		compounds[i/batch] = append(compounds[i/batch], nc.PutFH(root), c.Open(wanting(i)))
	}
	allOK(c, compounds)
	c.OpenFile(root, wanting(bound))
	same(t, "delegations", n.kept("delegations"), bound)
	c.OK(nc.PutFH(first.Handle), nc.DelegReturn(delegationOf(t, first)))
	delegationOf(t, c.OpenFile(root, wanting(bound+1)))
}

func TestWaitersOfAClientAreBounded(t *testing.T) {
	t.Parallel()
	const bound = 256
	n := startNode(t)
	other, root := n.undelegated4(1)
	holder := locked4(other, other.CreateFile(root, "f"), 0)
	c, _ := n.mounted4(1)
	f := c.CreateFile(root, "f")
	var last *lockOwner4
	for i := range bound + 1 {
		last = &lockOwner4{c: c, f: f, name: fmt.Sprint(i)}
		last.lock(v4.NFS4ERR_DENIED, v4.READW_LT, 0, 1)
	}
	same(t, "waiters", n.kept("blocked_locks"), bound)
	holder.unlock(v4.NFS4_OK, 0, toTheEnd)
	last.lock(v4.NFS4_OK, v4.READW_LT, 0, 1) // by asking again
}
