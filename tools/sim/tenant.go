package sim

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade/holders"
	"github.com/sheafnas/sheaf/vldb"
)

// Lease is that of every Tenant.
const Lease = 30 * time.Second

func (c *Cluster) startHolders(n *Node, fabric *cf.Switch, log *slog.Logger) {
	db := replica{c.DB, n, n.Life}
	n.Holders = holders.Start(holders.Config{
		Node: n.ID, DB: db, Scheduler: n.Process, Lease: Lease, Log: log,
		Up: func(id cf.NodeID) bool { return c.reaches(n, c.Node(id)) }, Current: func() bool { return db.InTouch(3 * time.Second) },
	})
	fabric.AttachHolders(n.Cache.Guard(n.Holders))
}

// Tenant holds state as a client of NFSv4.1 does. It stays with one node while that
// answers. At another it reclaims, and sends its request again under a new identity.
type Tenant struct {
	cluster  *Cluster
	profile  vldb.ClientProfile
	node     *Node
	stay     *stay
	requests uint32

	opens  []open
	claims []cf.Stake // each has an owner of its own
	// Lost counts the opens and claims that it could not reclaim.
	Lost int
}

type open struct {
	file cf.FileID
	use  cf.Use
}

// stay is a tenant at one N-blade, and its holders.Agent there.
type stay struct {
	life   *Life
	client *holders.Client
	// lent is the files whose delegations it has or has asked for, and recalled those that it should return.
	lent, recalled []cf.FileID
}

func (s *stay) Recall(file cf.FileRef) (released bool) {
	s.recalled = append(s.recalled, file.File)
	return !slices.Contains(s.lent, file.File)
}

func (s *stay) Peek(context.Context, cf.FileRef) (cf.Peeked, error) { return cf.Peeked{}, nil }
func (s *stay) Broken(cf.Held)                                      {}
func (s *stay) Ended(holders.Ending)                                {}

// NewTenant returns a tenant of the first volume, which starts at a node.
func (c *Cluster) NewTenant(name string, n *Node) *Tenant {
	key := vldb.ClientKey{Protocol: vldb.Sessions, Name: []byte(name)}
	return &Tenant{cluster: c, node: n, profile: vldb.ClientProfile{ClientKey: key, Verifier: 1}}
}

// MoveTo has the tenant's next request go to another node, as when its address moves.
func (t *Tenant) MoveTo(n *Node) { t.node, t.stay = n, nil }

// Reboot forgets all state.
func (t *Tenant) Reboot() {
	t.profile.Verifier++
	t.stay, t.opens, t.claims = nil, nil, nil
}

// Holder returns the tenant's present turn.
func (t *Tenant) Holder() cf.Holder { return t.stay.client.Holder() }

type errand func(s *stay, v *vldb.Volume, c *cf.Call) error

// try returns cf.ErrUnavailable if the stay is over.
func (t *Tenant) try(s *stay, do errand) error {
	t.requests++
	request, err := cf.RequestID{Sequence: t.requests}, error(cf.ErrUnavailable)
	copy(request.Client[:], t.profile.Name)
	n := t.node
	if n.Life != s.life || !t.cluster.On(n, 4*time.Second, func(l *Life) {
		err = l.Router.Persist(3*time.Second, nil, func() error {
			if !s.client.Renew() {
				return cf.ErrFenced
			}
			return do(s, n.Map().Volumes[0], &cf.Call{Holder: s.client.Holder(), Opened: true, Request: request})
		})
	}) || errors.Is(err, cf.ErrFenced) {
		return cf.ErrUnavailable
	}
	return err
}

func (t *Tenant) send(do errand) error {
	for c := t.cluster; ; c.Outside.Sleep(time.Millisecond) {
		if t.stay != nil || t.recover() {
			if err := t.try(t.stay, do); !errors.Is(err, cf.ErrUnavailable) {
				return err
			}
		}
		t.MoveTo(c.Nodes[c.Rand.IntN(len(c.Nodes))])
	}
}

func (t *Tenant) recover() (done bool) {
	s, profile := new(stay), t.profile
	if !t.cluster.On(t.node, 2*commitTimeout, func(l *Life) {
		if l.Holders != nil {
			s.life = l
			s.client, _ = l.Holders.Attach(profile, s)
		}
	}) || s.client == nil {
		return false
	}
	reached := true
	lost := func(do errand) bool {
		err := error(cf.ErrNotHeld)
		if reached && s.client.BeginReclaim() {
			err = t.try(s, do)
			s.client.EndReclaim()
		}
		if reached = reached && !errors.Is(err, cf.ErrUnavailable); reached && err != nil {
			t.cluster.Tell("%s cannot reclaim: %v", t.profile.Name, err)
			t.Lost++
		}
		return reached && err != nil
	}
	t.opens = slices.DeleteFunc(t.opens, func(o open) bool { return lost(o.errand) })
	t.claims = slices.DeleteFunc(t.claims, func(op cf.Stake) bool {
		op.Action = cf.Reclaim
		return lost(staking(op))
	})
	if !reached || t.try(s, func(s *stay, _ *vldb.Volume, _ *cf.Call) error { return s.client.Settle() }) != nil {
		return false
	}
	t.stay = s
	return true
}

func (s *stay) atHome(v *vldb.Volume, c *cf.Call, file cf.FileID, op func(cf.Blade) error) error {
	home := v.Home(file.Inode)
	c.Member = home.ID
	return s.life.Router.Try(home, op)
}

func (o open) errand(s *stay, v *vldb.Volume, c *cf.Call) error {
	ref := cf.FileRef{Volume: v.ID, File: o.file}
	if s.client.Open(ref, o.use) != nil {
		return cf.ErrFenced
	}
	err := s.atHome(v, c, o.file, func(b cf.Blade) error {
		return b.Open(c, o.file, cf.Opening{Use: o.use, Node: s.life.Holders.Node()}, new(cf.Attr))
	})
	if err != nil {
		s.client.Close(ref, o.use)
	}
	return err
}

func staking(op cf.Stake) errand {
	return func(s *stay, v *vldb.Volume, c *cf.Call) error {
		lends := op.Claim.Kind.IsDelegation()
		if lends && op.Action != cf.Surrender {
			s.lent = append(s.lent, op.File)
		}
		err := s.atHome(v, c, op.File, func(b cf.Blade) error { return b.Stake(c, &op, new(cf.Claim)) })
		if lends && (err != nil || op.Action == cf.Surrender) {
			s.lent = slices.DeleteFunc(s.lent, func(file cf.FileID) bool { return file == op.File })
		}
		return err
	}
}

// Renew only keeps the lease.
func (t *Tenant) Renew() {
	t.cluster.Must(t.send(func(*stay, *vldb.Volume, *cf.Call) error { return nil }))
}

// Open opens a file, and denies nothing.
func (t *Tenant) Open(file cf.FileID, use cf.Use) error {
	o := open{file, use}
	err := t.send(o.errand)
	if err == nil {
		t.opens = append(t.opens, o)
	}
	return err
}

// Close ends the one open of a file.
func (t *Tenant) Close(file cf.FileID) {
	if i := slices.IndexFunc(t.opens, func(o open) bool { return o.file == file }); i >= 0 {
		if t.stay != nil {
			t.stay.client.Close(cf.FileRef{Volume: t.cluster.Volume().ID, File: file}, t.opens[i].use)
		}
		t.opens = slices.Delete(t.opens, i, i+1)
	}
}

// Take asks for a claim.
func (t *Tenant) Take(file cf.FileID, claim cf.Claim) error {
	op := cf.Stake{File: file, Action: cf.Take, Claim: claim}
	err := t.send(staking(op))
	if err == nil {
		t.claims = append(t.claims, op)
	}
	return err
}

// Surrender gives up a claim. As Linux does, it does not send that again after reclaiming.
func (t *Tenant) Surrender(file cf.FileID, claim cf.Claim) {
	t.claims = slices.DeleteFunc(t.claims, func(op cf.Stake) bool { return op.File == file && op.Claim.Kind == claim.Kind })
	if t.stay == nil || t.try(t.stay, staking(cf.Stake{File: file, Action: cf.Surrender, Claim: claim})) != nil {
		t.stay = nil
		t.Renew()
	}
}

// Recalled reports whether a file's delegation has been asked back since the last time.
func (t *Tenant) Recalled(file cf.FileID) bool {
	t.Renew()
	was := slices.Contains(t.stay.recalled, file)
	t.stay.recalled = nil
	return was
}

// Write stores bytes that lie in one stripe.
func (t *Tenant) Write(file cf.FileID, offset uint64, data []byte) error {
	return t.send(func(s *stay, v *vldb.Volume, c *cf.Call) error {
		return s.life.Router.Write(v, c, &cf.Write{File: file, Offset: offset, Data: data}, new(cf.Outcome))
	})
}

// Read returns bytes of a file that it has open.
func (t *Tenant) Read(file cf.FileID, offset uint64, length int) ([]byte, error) {
	read := map[*stay][]byte{} // an abandoned attempt may still be running
	err := t.send(func(s *stay, v *vldb.Volume, c *cf.Call) error {
		buf, res := make([]byte, length), cf.Data{}
		err := s.life.Router.Read(v, c, file, offset, buf, &res)
		read[s] = buf[:res.Count]
		return err
	})
	return read[t.stay], err
}
