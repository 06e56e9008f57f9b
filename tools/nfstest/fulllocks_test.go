package nfstest

import (
	"testing"

	v4 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"
	"github.com/buildbarn/go-xdr/pkg/protocols/nlm"

	"github.com/sheafnas/sheaf/cf"
	nc "github.com/sheafnas/sheaf/tools/nfs4client"
)

// fullBlade is one whose reserve is used up, as by deletes of what a snapshot holds.
type fullBlade struct{ cf.Blade }

func (fullBlade) Stake(*cf.Call, *cf.Stake, *cf.Claim) error { return cf.ErrNoSpace }

func (fullBlade) Open(*cf.Call, cf.FileID, cf.Opening, *cf.Attr) error { return cf.ErrNoSpace }

// After any other error a client forgets the lock, which then stays for ever or is lost.
func TestAnUnlockOrReclaimWithoutSpaceIsPutOff(t *testing.T) {
	withAndWithoutSessions(t, func(t *testing.T, minor uint32) {
		n := startNode(t)
		c, root := n.undelegated4(minor)
		l := locked4(c, c.CreateFile(root, "f"), 0)
		n.holders.Load().DropAddress(loopback)
		c = c.Redial().Register()
		n.full.Store(true)
		same(t, "a reclaimed open", tryOpen(c, l.f.Handle, reclaiming(l.f, 0, v4.OPEN_DELEGATE_NONE)), v4.NFS4ERR_DELAY)
		n.full.Store(false)
		f := c.OpenFile(l.f.Handle, reclaiming(l.f, 0, v4.OPEN_DELEGATE_NONE))
		l = &lockOwner4{c: c, f: f, name: l.name, reclaim: true}
		n.full.Store(true)
		l.lock(v4.NFS4ERR_DELAY, v4.WRITE_LT, 0, 10)
		n.full.Store(false)
		l.lock(v4.NFS4_OK, v4.WRITE_LT, 0, 10)

		n.full.Store(true)
		l.unlock(v4.NFS4ERR_DELAY, 0, 10)
		c.Expect(v4.NFS4ERR_DELAY, nc.PutFH(f.Handle), nc.Operation(v4.OP_CLOSE, f.Seqid, f.Stateid))
		n.full.Store(false)
		l.unlock(v4.NFS4_OK, 0, 10)
		same(t, "claims", len(n.claims4()), 0)
	})
}

func TestNLMUnlockWithoutSpaceIsPutOff(t *testing.T) {
	n, holder, _ := contended(t)
	n.full.Store(true)
	holder.answered(nlm.NLM4_DENIED_GRACE_PERIOD, holder.nlm(nlmUnlock, holder.unlockArgs(wholeFile)))
}
