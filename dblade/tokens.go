package dblade

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade/internal/tokens"
)

var _ cf.Grantor = (*Blade)(nil)

// heirWait is how long a node that resigns waits for the new leaders to fetch its tables.
const heirWait = 2*upkeepInterval + 100*time.Millisecond

func (b *Blade) tokenEnv() *tokens.Env {
	env := &tokens.Env{
		Context: b.ctx, Volumes: b.config.Volumes, Holders: b.config.Holders, Scheduler: b.sched, Tasks: b.tasks,
		Limit: cmp.Or(b.config.MaxTokens, cf.MaxTokens), CoolOff: cmp.Or(b.config.CoolOff, tokens.DefaultCoolOff),
	}
	if b.config.Network != nil {
		env.Fabric = b.config.Tokens
	}
	return env
}

// takeDealing takes the dealing out of a call, so that no copy of that carries it to another member.
// It returns nil unless the member is here, and gives out tokens.
func (b *Blade) takeDealing(c *cf.Call) (*cf.Dealing, *run) {
	d, r := c.Tokens, b.replica(c.Member)
	if c.Tokens = nil; r == nil || b.tokens.Fabric == nil {
		return d, nil
	}
	run := r.running.Load()
	run.member.Tokens().Hear(&d.Receipt)
	return d, run
}

// granting answers a read whose caller wants tokens: for a file, and unless found is nil, for the one that it leads to.
func (b *Blade) granting(c *cf.Call, file cf.FileID, found *cf.Attr, read func() error) error {
	d, r := b.takeDealing(c)
	defer func() { c.Tokens = d }()
	if r == nil {
		return read()
	}
	since := r.member.Applied()
	err := read()
	term, _ := r.member.Lease()
	if term == 0 || err != nil && !errors.Is(err, cf.ErrNotFound) {
		return err
	}
	keys := make([]cf.TokenKey, 0, 2)
	if r.member.MayBeCached(c, file) {
		keys = append(keys, c.TokenKey(file))
	}
	if found != nil && found.Valid() && c.Snapshot == 0 && r.member.MayBeCached(c, found.ID) {
		keys = append(keys, cf.TokenKey(found.ID.Inode))
	}
	r.member.Tokens().Grant(term, since, d, keys...)
	return err
}

// changeRecalling makes a change, and sends its sender's own recalls back with the answer.
func (b *Blade) changeRecalling(c *cf.Call, change cf.Change, res *cf.Outcome) error {
	d, r := b.takeDealing(c)
	defer func() { c.Tokens, c.Via = d, cf.Via{} }()
	var term uint64
	if r != nil {
		term, _ = r.member.Lease()
	}
	if term == 0 {
		return b.Change(c, change, res)
	}
	c.Via = cf.Via{Node: d.Receipt.Node, Member: c.Member}
	err := b.Change(c, change, res)
	if !r.member.Tokens().Tell(term, d) {
		*res, err = cf.Outcome{}, cf.ErrUnavailable
	}
	return err
}

// Renew implements cf.Grantor.
func (b *Blade) Renew(_ context.Context, renewal cf.Renewal) ([]cf.Statement, error) {
	statements := make([]cf.Statement, len(renewal.Receipts))
	for i, receipt := range renewal.Receipts {
		d, r := b.takeDealing(&cf.Call{Member: receipt.Member, Tokens: &cf.Dealing{Receipt: receipt}})
		if r == nil {
			continue
		}
		if term, err := r.member.Lease(); renewal.Leaving {
			r.member.Tokens().Leave(&receipt)
		} else if err == nil {
			r.member.Tokens().Grant(term, r.member.Applied(), d)
		} else if leader, known := errors.AsType[cf.Redirect](err); known {
			d.Statement.Leader = cf.NodeID(leader)
		}
		statements[i] = d.Statement
	}
	return statements, nil
}

// Bequeath implements cf.Grantor.
func (b *Blade) Bequeath(_ context.Context, heir cf.Succession) (cf.Legacy, error) {
	r := b.replica(heir.Member)
	if r == nil {
		return cf.Legacy{}, cf.ErrUnavailable
	}
	return r.member().Tokens().Bequeath(heir)
}

// awaitHeirs gives the new leaders time to fetch the tables of the members that this node has handed over.
func (b *Blade) awaitHeirs() {
	unfetched := func(r *replica) bool {
		_, err := r.member().Lease()
		_, succeeded := errors.AsType[cf.Redirect](err)
		return succeeded && r.member().Tokens().Unclaimed()
	}
	for end := b.sched.Now() + heirWait; b.tokens.Fabric != nil && b.sched.Now() < end && slices.ContainsFunc(b.allReplicas(), unfetched); {
		b.sched.Sleep(5 * time.Millisecond)
	}
}
