package transport

import (
	"context"
	"errors"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sheafnas/sheaf/cf"
)

// PeerState is what this node knows of another.
type PeerState struct {
	Up    bool
	Level uint32    // its version level when it was last up
	Err   error     // why it is not up
	Since time.Time // of the last change of Up
}

// peer keeps a session with one listed node.
type peer struct {
	t        *Transport
	cluster  [16]byte
	self, id cf.NodeID
	address  netip.AddrPort
	ctx      context.Context
	cancel   context.CancelFunc
	knocked  chan struct{}

	session atomic.Pointer[session] // changes under mu
	counters
	running                    [maxServices]atomic.Int32 // handlers on workers
	receiving, receivingUrgent turn

	mu      sync.Mutex
	state   PeerState
	forming forming
}

// forming is the lanes that have been accepted for the next session.
type forming struct {
	process, attempt uint64
	links            []link
}

func (f *forming) drop() {
	closeAll(f.links)
	f.links = nil
}

func closeAll(links []link) {
	for _, l := range links {
		l.close()
	}
}

func (t *Transport) startPeer(id cf.NodeID, address netip.AddrPort) *peer {
	p := &peer{
		t: t, cluster: t.cluster, self: t.self, id: id, address: address,
		knocked: make(chan struct{}, 1), receiving: make(turn, 1), receivingUrgent: make(turn, 1),
		state: PeerState{Err: errConnecting, Since: time.Now()},
	}
	p.ctx, p.cancel = context.WithCancel(t.ctx)
	t.tasks.Go(p.keepConnected)
	return p
}

func (p *peer) dials() bool { return p.self < p.id }

func (p *peer) stop(cause error) {
	p.mu.Lock()
	p.cancel()
	p.forming.drop()
	p.mu.Unlock()
	if s := p.session.Load(); s != nil {
		s.end(cause)
	}
}

func (p *peer) current() PeerState {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.state
}

func (p *peer) keepConnected() {
	for p.ctx.Err() == nil {
		began, pause := time.Now(), redialEvery
		if err := p.connect(); err != nil {
			p.mu.Lock()
			if !p.state.Up {
				p.state.Err = err
			}
			p.mu.Unlock()
			// When such a node changes its mind, it dials or knocks.
			if errors.Is(err, ErrWrongSecret) || errors.Is(err, ErrOtherCluster) || errors.Is(err, ErrVersion) || errors.Is(err, ErrUnknownNode) {
				pause = redialRefusedEvery
			}
		}
		p.awaitLoss()
		select {
		case <-time.After(pause - time.Since(began)):
		case <-p.knocked:
		case <-p.ctx.Done():
		}
		p.awaitLoss()
	}
}

// awaitLoss returns when there is no session.
func (p *peer) awaitLoss() {
	for s := p.session.Load(); s != nil; s = p.session.Load() {
		<-s.ctx.Done()
	}
}

// connect dials a session, or knocks to be dialled.
func (p *peer) connect() error {
	t := p.t
	h := hello{
		Version: protocolVersion, Purpose: forLane, Cluster: p.cluster, From: p.self, To: p.id,
		Level: t.level, Process: t.process, Attempt: t.attempts.Add(1),
	}
	if !p.dials() {
		h.Purpose = forKnock
		l, _, err := t.dial(p.ctx, p.address, redialEvery, h)
		if err != nil {
			return err
		}
		l.close()
		return errConnecting
	}
	var links []link
	var last welcome
	for h.Lane = range laneCount {
		l, w, err := t.dial(p.ctx, p.address, redialEvery, h)
		if err != nil {
			closeAll(links)
			return err
		}
		links, last = append(links, l), w
	}
	p.establish(last.Process, last.Level, links)
	return nil
}

// accept answers a knock, or takes over a lane, unless it refuses.
func (p *peer) accept(l link, from netip.Addr, h hello) Refusal {
	// A node is the process at its listed address, and the first one for as long as it lives.
	if s := p.session.Load(); from.WithZone("") != p.address.Addr().WithZone("") || s != nil && s.process != h.Process {
		return ErrDuplicate
	}
	if h.Purpose == forKnock {
		select {
		case p.knocked <- struct{}{}:
		default:
		}
		_ = p.t.welcome(l) // it will knock again
		return 0
	}
	all, refusal := p.collect(l, h)
	if refusal != 0 {
		return refusal
	}
	if p.t.welcome(l) != nil {
		l.close() // which ends the session, should there be one
	}
	l.keep()
	if all != nil {
		p.establish(h.Process, h.Level, all)
	}
	return 0
}

// collect returns the lanes of a session once it has the last.
func (p *peer) collect(l link, h hello) ([]link, Refusal) {
	p.mu.Lock()
	defer p.mu.Unlock()
	f := &p.forming
	if h.Lane == 0 && (h.Process != f.process || h.Attempt > f.attempt) {
		f.drop()
		f.process, f.attempt = h.Process, h.Attempt
	}
	if p.dials() || p.ctx.Err() != nil || h.Process != f.process || h.Attempt != f.attempt || h.Lane != len(f.links) {
		return nil, errStale
	}
	if f.links = append(f.links, l); len(f.links) < laneCount {
		return nil, 0
	}
	all := f.links
	f.links = nil
	return all, 0
}

func (p *peer) establish(process uint64, level uint32, links []link) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for old := p.session.Load(); old != nil; old = p.session.Load() {
		p.mu.Unlock()
		old.end(errReplaced)
		p.mu.Lock()
	}
	if p.ctx.Err() != nil {
		closeAll(links)
		return
	}
	s := newSession(p, process, links)
	p.state = PeerState{Up: true, Level: level, Since: time.Now()}
	p.session.Store(s)
	p.sessions.Add(1)
	s.start()
	p.t.log.Info("connected to a node", "node", uint64(p.id), "address", p.address)
}

// lost is told of the end of the current session.
func (p *peer) lost(cause error) {
	p.mu.Lock()
	p.session.Store(nil)
	p.state = PeerState{Level: p.state.Level, Err: cause, Since: time.Now()}
	p.mu.Unlock()
	if p.ctx.Err() == nil {
		p.t.log.Warn("lost the connection to a node", "node", uint64(p.id), "address", p.address, "cause", cause)
	}
}
