package stripes

import (
	"math"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/vldb"
)

// Any member may use all of a volume's size that the others do not. So that this takes no
// messages while there is room, a member may grow untold by its allowance: an equal share of half of what
// it takes to be free. Then it compares figures with all others, whose allowances shrink with
// that news. So what is untold stays below half of what anybody takes to be free, and each member sees
// the end coming. Once little is free it compares before every change.
//
// Space that is freed goes untold too. That only makes a member compare sooner.
//
// Nothing of this is stored: a new leader compares first. A volume can go over its size by the writes in
// flight, and by what members write while they cannot reach each other.
const (
	littleFree = 64 << 20
	// retellPause separates the attempts to reach a member that has missed a comparison.
	retellPause = time.Second
)

type space struct {
	flights flights[struct{}]
	tending atomic.Bool
	leaps   ranges

	mu       sync.Mutex
	term     uint64 // of the last comparison with all
	peers    []peer // by their place in the volume, where our own stays zero
	others   uint64 // the sum of their figures
	told     uint64 // the lowest figure that another member may have of us
	retellAt sched.Instant
}

type peer struct {
	cf.Tally      // the latest that was heard, or a guess at index zero
	missed   bool // our last comparison
}

// hear notes another member's figure.
func (s *space) hear(place int, t cf.Tally) {
	if p := &s.peers[place]; t.Index >= p.Index {
		s.others, p.Tally = s.others-p.Used+t.Used, t
	}
}

// meet guesses an equal share of the volume for the members that are new to it.
func (s *space) meet(v *vldb.Volume, self cf.MemberID) {
	for place := len(s.peers); place < len(v.Members); place++ {
		if s.peers = append(s.peers, peer{}); v.Members[place].ID != self {
			s.hear(place, cf.Tally{Used: v.Size / uint64(len(v.Members))})
		}
	}
}

func (s *space) free(v *vldb.Volume, own uint64) uint64 { return v.Size - min(v.Size, own+s.others) }

// hasNews reports whether the others have to hear of us.
func (s *space) hasNews(v *vldb.Volume, term, own uint64) bool {
	return term != s.term || own-min(own, s.told) > s.free(v, own)/uint64(2*len(v.Members))
}

// limit returns the bytes that this member's files may take.
func (k *Keeper) limit(v *vldb.Volume, grows bool) uint64 {
	if len(v.Members) == 1 {
		return v.Size
	}
	s := &k.space
	own, term, err := k.member.Tally(&cf.Call{})
	if err != nil {
		return v.Size // it does not lead, and will log nothing
	}
	s.mu.Lock()
	due := grows && (s.hasNews(v, term, own.Used) || s.free(v, own.Used) < littleFree)
	s.mu.Unlock()
	if due {
		k.compareAll(v)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return v.Size - min(v.Size, s.others)
}

// tendSpace tells the others what no change has: after an election, a restore, or news that has shrunk our allowance.
func (k *Keeper) tendSpace(v *vldb.Volume) {
	s := &k.space
	own, term, err := k.member.Tally(&cf.Call{NoWait: true})
	if err != nil {
		return
	}
	s.mu.Lock()
	news := s.hasNews(v, term, own.Used)
	missed := k.Scheduler.Now() >= s.retellAt && slices.ContainsFunc(s.peers, func(p peer) bool { return p.missed })
	s.mu.Unlock()
	if !news && !missed || s.tending.Swap(true) {
		return
	}
	k.Tasks.Go(func() {
		defer s.tending.Store(false)
		if news {
			k.compareAll(v)
		} else {
			k.compare(v, func(p peer) bool { return p.missed })
		}
	})
}

// beginLeap precedes a change that can take any amount of space at once. Those go one at a time, on fresh figures.
func (k *Keeper) beginLeap(v *vldb.Volume) (end func()) {
	s := &k.space
	if len(v.Members) == 1 {
		return func() {}
	}
	h := s.leaps.acquire(k.Scheduler, 0, 0, exclusive)
	k.compareAll(v)
	return func() {
		k.tendSpace(v)
		s.leaps.release(h)
	}
}

func (k *Keeper) compareAll(v *vldb.Volume) {
	s := &k.space
	_, _ = s.flights.join(k.Scheduler, func() (struct{}, error) {
		s.mu.Lock()
		s.told = math.MaxUint64 // until ours is read, and any answer that is given meanwhile
		s.mu.Unlock()
		term := k.compare(v, func(peer) bool { return true })
		s.mu.Lock()
		defer s.mu.Unlock()
		s.term = term
		return struct{}{}, nil
	})
}

// compare exchanges figures with some members, and returns the term in which it did, or zero.
// A member that does not answer keeps its last figure.
func (k *Keeper) compare(v *vldb.Volume, with func(peer) bool) (term uint64) {
	s := &k.space
	own, term, err := k.member.Tally(&cf.Call{})
	if err != nil {
		return 0
	}
	var places []int
	s.mu.Lock()
	s.meet(v, own.Member)
	s.told = min(s.told, own.Used)
	for place := range v.Members {
		if p := &s.peers[place]; v.Members[place].ID != own.Member && with(*p) {
			places, p.missed = append(places, place), false
		}
	}
	s.mu.Unlock()
	sched.Each(k.Scheduler, len(places), func(i int) {
		var theirs cf.Tally
		other := &v.Members[places[i]]
		err := k.Router.Try(other, func(b cf.Blade) error { return b.Compare(&cf.Call{Member: other.ID}, own, &theirs) })
		s.mu.Lock()
		defer s.mu.Unlock()
		if err == nil {
			s.hear(places[i], theirs)
		} else {
			s.peers[places[i]].missed, s.retellAt = true, k.Scheduler.Now()+retellPause
		}
	})
	return term
}

// Compare implements cf.Stripes.
func (k *Keeper) Compare(v *vldb.Volume, c *cf.Call, theirs cf.Tally, ours *cf.Tally) (err error) {
	place := slices.IndexFunc(v.Members, func(m vldb.Member) bool { return m.ID == theirs.Member })
	if place < 0 || theirs.Member == k.member.ID() || c.Snapshot != 0 {
		return cf.ErrInvalid
	}
	if *ours, _, err = k.member.Tally(c); err != nil {
		return err
	}
	s := &k.space
	s.mu.Lock()
	defer s.mu.Unlock()
	s.meet(v, ours.Member)
	s.hear(place, theirs)
	s.told = min(s.told, ours.Used)
	return nil
}
