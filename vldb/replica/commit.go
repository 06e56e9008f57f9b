package replica

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/consensus"
	"github.com/sheafnas/sheaf/vldb"
)

const (
	// leaderTimeout bounds the search for a leader. It covers two elections.
	leaderTimeout = 5 * time.Second
	// probeTimeout is short, so that a frozen leader does not hide its successor.
	probeTimeout   = 500 * time.Millisecond
	retryPause     = 20 * time.Millisecond
	proposeTimeout = 10 * time.Second
	insistPause    = 100 * time.Millisecond
	spreadTimeout  = 2 * time.Second
)

// ErrNoQuorum is the answer of a copy that reaches no leader.
var ErrNoQuorum = vldb.ErrNoQuorum

const (
	askIndex   cf.Method[struct{}, uint64] = "vldb.index"
	askPropose cf.Method[[]byte, verdict]  = "vldb.propose"
	askAwait   cf.Method[uint64, struct{}] = "vldb.await"
)

// verdict is a leader's answer to a command.
type verdict struct {
	Index   uint64 `json:"index"` // zero if the command was not logged
	Refusal string `json:"refusal"`
	Kind    int    `json:"kind"` // in refusalKinds
}

var refusalKinds = []error{vldb.ErrInvalid, vldb.ErrNotFound, vldb.ErrConflict}

// Commit implements vldb.Database, on any node. The map keeps no part of the
// command. A command is sent again only if it is known not to have been logged.
func (r *Replica) Commit(c vldb.Command) (*vldb.Map, error) {
	search, cancel := context.WithTimeout(r.ctx, leaderTimeout)
	defer cancel()
	for {
		leader, err := r.sync(search)
		if err != nil {
			return nil, err
		}
		// Encoding would fail on some invalid commands, or quietly mend their text.
		// That of a finished attempt has no text, and trying it out would copy a long list.
		if _, safe := c.(*vldb.RecordSnapshot); !safe {
			if _, err := r.Map().After(c); err != nil {
				return nil, err
			}
		}
		encoded, err := vldb.EncodeCommand(c)
		if err != nil {
			return nil, err
		}
		v, err := askPropose.Ask(r.ctx, r.control, leader, proposeTimeout, encoded)
		if err != nil {
			return nil, fmt.Errorf("the change may or may not have been made, because %s did not confirm it: %w", r.Map().NodeName(leader), err)
		}
		if v.Index != 0 {
			return r.conclude(v)
		}
		r.pause(retryPause)
	}
}

func (r *Replica) conclude(v verdict) (*vldb.Map, error) {
	ctx, cancel := context.WithTimeout(r.ctx, leaderTimeout)
	defer cancel()
	switch err := r.machine.await(ctx, v.Index); {
	case v.Refusal != "":
		return nil, vldb.Refuse(refusalKinds[min(max(v.Kind, 0), len(refusalKinds)-1)], "%s", v.Refusal)
	case err != nil:
		return nil, &cf.RemoteError{Status: cf.ErrUnavailable, Text: "the change was made, but this node lost touch with the cluster before it could show it"}
	}
	return r.Map(), nil
}

// Sync returns once this node's map has every change that was acknowledged before the call.
func (r *Replica) Sync(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, leaderTimeout)
	defer cancel()
	_, err := r.sync(ctx)
	return err
}

// sync also returns the leader, which was alive a moment ago.
func (r *Replica) sync(ctx context.Context) (cf.NodeID, error) {
	for ctx.Err() == nil && r.Err() == nil {
		if leader := r.group.Load().Leader(); leader != 0 {
			index, err := askIndex.Ask(ctx, r.control, leader, probeTimeout, struct{}{})
			if err == nil && r.machine.await(ctx, index) == nil {
				return leader, nil
			}
		}
		if !r.pause(retryPause) {
			break
		}
	}
	if err := r.Err(); err != nil {
		return 0, fmt.Errorf("this node's copy of the volume database has stopped: %w", err)
	}
	return 0, ErrNoQuorum
}

// Spread waits, for a short time at most, until every node that is up has this node's map.
func (r *Replica) Spread() {
	p := r.machine.current.Load()
	var all sync.WaitGroup
	for _, n := range p.Map.Nodes {
		if n.Runs() {
			// One that misses this catches up by itself.
			all.Go(func() { _, _ = askAwait.Ask(r.ctx, r.control, n.ID, spreadTimeout, p.Applied.Index) })
		}
	}
	all.Wait()
}

// Insist waits until each of some nodes has said that it has this node's map, or for the limit.
func (r *Replica) Insist(limit time.Duration, on func(*vldb.Node) bool) {
	ctx, cancel := context.WithTimeout(r.ctx, limit)
	defer cancel()
	p := r.machine.current.Load()
	var all sync.WaitGroup
	for _, n := range p.Map.Nodes {
		if !n.Runs() || !on(n) {
			continue
		}
		all.Go(func() {
			for ctx.Err() == nil {
				if _, err := askAwait.Ask(ctx, r.control, n.ID, spreadTimeout, p.Applied.Index); err == nil {
					return
				}
				select {
				case <-ctx.Done():
				case <-time.After(insistPause):
				}
			}
		})
	}
	all.Wait()
}

func (r *Replica) answerIndex(context.Context, cf.NodeID, struct{}) (uint64, error) {
	_, err := r.group.Load().Lease()
	return r.machine.current.Load().Applied.Index, err
}

func (r *Replica) answerAwait(ctx context.Context, _ cf.NodeID, index uint64) (struct{}, error) {
	ctx, cancel := context.WithTimeout(ctx, spreadTimeout)
	defer cancel()
	return struct{}{}, r.machine.await(ctx, index)
}

func (r *Replica) answerPropose(_ context.Context, _ cf.NodeID, command []byte) (verdict, error) {
	// Once logged, a command of a later release would stop this copy.
	if _, err := vldb.DecodeCommand(command); err != nil {
		return verdict{}, err
	}
	var result outcome
	switch err := r.group.Load().Propose(consensus.Proposal{Command: command, Result: &result}); {
	case errors.Is(err, consensus.ErrNotLogged):
		return verdict{}, nil
	case errors.Is(err, consensus.ErrStopped):
		return verdict{}, cf.ErrUnavailable // the next leader can be asked
	case err != nil:
		return verdict{}, err
	case result.refusal != nil:
		kind := slices.IndexFunc(refusalKinds, func(kind error) bool { return errors.Is(result.refusal, kind) })
		return verdict{Index: result.index, Refusal: result.refusal.Error(), Kind: kind}, nil //nolint:nilerr // a refusal is an answer
	}
	return verdict{Index: result.index}, nil
}
