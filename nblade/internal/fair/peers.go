package fair

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/sheafnas/sheaf/cf"
)

// A flood at one N-blade reaches the members that the light clients of another use. So an N-blade with
// heavy clients asks the others what they should be allowed. Each answers as if they were its own.

const (
	// In a review it asks those that want the least allowance, and one more in turn.
	askedEachReview = 3
	askInTurnEvery  = 200 * time.Millisecond
	// wordLasts is longer than a turn of cf.MaxNodes.
	wordLasts = 2 * time.Second
)

// Query tells of an N-blade's heavy clients.
type Query struct {
	Heavy    int `json:"heavy"`
	UnderWay int `json:"under_way"`
}

// Answer is the weight that each should have under way at most, or zero for any.
type Answer struct {
	Allowance int64 `json:"allowance"`
}

// Neighbours are the other N-blades.
type Neighbours interface {
	All() []cf.NodeID
	// Ask must not wait. If the node answers, it calls Queue.Answered.
	Ask(node cf.NodeID, q Query)
}

type peer struct {
	node cf.NodeID
	Query
	Answer
	queried, asked, answered time.Time
}

// peers is what is known of the other N-blades. The queue's lock guards it.
type peers struct {
	neighbours Neighbours // nil on a node that is alone
	known      map[cf.NodeID]*peer
	// Of all together, at the last review.
	heavy, underWay int
	allowance       int64
}

func newPeers() peers { return peers{known: map[cf.NodeID]*peer{}} }

func (ps *peers) of(node cf.NodeID) *peer {
	if ps.known[node] == nil {
		ps.known[node] = &peer{node: node}
	}
	return ps.known[node]
}

// Consult names the other N-blades.
func (q *Queue) Consult(n Neighbours) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.peers.neighbours = n
}

// Queried answers another N-blade.
func (q *Queue) Queried(from cf.NodeID, query Query, now time.Time) Answer {
	q.mu.Lock()
	defer q.mu.Unlock()
	p := q.peers.of(from)
	p.Query, p.queried = Query{max(query.Heavy, 0), query.UnderWay}, now
	q.rouse()
	return Answer{q.asked()}
}

// Answered takes another N-blade's answer.
func (q *Queue) Answered(from cf.NodeID, answer Answer, now time.Time) {
	q.mu.Lock()
	defer q.mu.Unlock()
	p := q.peers.of(from)
	p.Allowance, p.answered = max(answer.Allowance, 0), now
}

// review sums up what the others have said, and asks some of them if this N-blade has heavy clients.
func (ps *peers) review(now time.Time, own Query) {
	ps.heavy, ps.underWay, ps.allowance = 0, 0, 0
	maps.DeleteFunc(ps.known, func(_ cf.NodeID, p *peer) bool {
		if now.Sub(p.queried) > wordLasts {
			p.Query = Query{}
		}
		if now.Sub(p.answered) > wordLasts {
			p.Allowance = 0
		}
		ps.heavy, ps.underWay, ps.allowance = ps.heavy+p.Heavy, ps.underWay+p.UnderWay, lesser(ps.allowance, p.Allowance)
		return p.Heavy == 0 && now.Sub(p.asked) > wordLasts
	})
	if own.Heavy == 0 || ps.neighbours == nil {
		return
	}
	var wanting, others []*peer
	for _, node := range ps.neighbours.All() {
		if p := ps.of(node); p.Allowance > 0 {
			wanting = append(wanting, p)
		} else {
			others = append(others, p)
		}
	}
	slices.SortStableFunc(wanting, func(a, b *peer) int { return cmp.Compare(a.Allowance, b.Allowance) })
	first := min(len(wanting), askedEachReview)
	if others = append(others, wanting[first:]...); len(others) > 0 {
		if next := slices.MinFunc(others, func(a, b *peer) int { return a.asked.Compare(b.asked) }); now.Sub(next.asked) >= askInTurnEvery {
			wanting, first = append(wanting[:first], next), first+1
		}
	}
	for _, p := range wanting[:first] {
		p.asked = now
		ps.neighbours.Ask(p.node, own)
	}
}
