package transport

import (
	"cmp"
	"context"
	"crypto/tls"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/bulk"
)

// Config describes a node's end of the fabric.
type Config struct {
	Address netip.AddrPort // to listen on and to dial from; port 0 picks one
	Secret  []byte
	Level   uint32                // this node's version level
	Log     *slog.Logger          // may be nil
	Metrics prometheus.Registerer // may be nil
}

// Transport implements cf.Network. All its methods may be called at any time.
type Transport struct {
	address  netip.AddrPort
	level    uint32
	process  uint64
	tls      *tls.Config
	log      *slog.Logger
	metrics  prometheus.Registerer
	listener net.Listener
	ctx      context.Context
	cancel   context.CancelFunc
	tasks    sync.WaitGroup

	handlers  [maxServices]atomic.Pointer[cf.Handler]
	receivers [maxServices]atomic.Pointer[func(cf.NodeID, cf.Message)]
	greeter   atomic.Pointer[func(netip.Addr, []byte) []byte]
	peers     atomic.Pointer[map[cf.NodeID]*peer] // replaced under mu

	greetings  atomic.Int32
	attempts   atomic.Uint64
	strangers  strangers
	complaints complaints

	mu      sync.Mutex
	cluster [16]byte
	self    cf.NodeID
	listed  map[cf.NodeID]netip.AddrPort // nil before SetPeers
}

var _ cf.Network = (*Transport)(nil)

// Listen opens the port. Until SetIdentity and SetPeers, only greetings work.
func Listen(c Config) (*Transport, error) {
	if !c.Address.IsValid() {
		return nil, fmt.Errorf("the cluster fabric cannot listen on %s", c.Address)
	}
	config, err := newTLSConfig(c.Secret)
	if err != nil {
		return nil, err
	}
	return listen(c, config)
}

func listen(c Config, config *tls.Config) (*Transport, error) {
	t := &Transport{tls: config, level: c.Level, process: rand.Uint64(), log: c.Log, metrics: c.Metrics}
	if t.log == nil {
		t.log = slog.New(slog.DiscardHandler)
	}
	t.complaints.log = t.log
	t.peers.Store(new(map[cf.NodeID]*peer))
	options := net.ListenConfig{Control: tuneListener}
	options.SetMultipathTCP(false)
	var err error
	if t.listener, err = options.Listen(context.Background(), "tcp", c.Address.String()); err != nil {
		return nil, fmt.Errorf("the cluster fabric cannot open its port: %w", err)
	}
	t.address = plain(t.listener.Addr().(*net.TCPAddr).AddrPort())
	if t.metrics != nil {
		if err := t.metrics.Register(collector{t}); err != nil {
			t.listener.Close()
			return nil, err
		}
	}
	t.ctx, t.cancel = context.WithCancel(context.Background())
	t.tasks.Go(t.accept)
	t.tasks.Go(t.patrol)
	return t, nil
}

// Address returns where the node listens.
func (t *Transport) Address() netip.AddrPort { return t.address }

// SetIdentity says who this node is. An id of zero is none. A change ends all sessions.
func (t *Transport) SetIdentity(cluster [16]byte, self cf.NodeID) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.cluster, t.self = cluster, self
	t.reconcile()
}

// SetPeers lists the nodes to talk with, and may include this one. Sessions with
// those that are unchanged go on. New ones are dialled in the background: until
// Peer says that one is up, calls to it fail.
func (t *Transport) SetPeers(peers map[cf.NodeID]netip.AddrPort) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.listed = make(map[cf.NodeID]netip.AddrPort, len(peers))
	for id, address := range peers {
		t.listed[id] = plain(address)
	}
	t.reconcile()
}

func (t *Transport) reconcile() {
	old, next := *t.peers.Load(), make(map[cf.NodeID]*peer)
	closed := t.ctx.Err() != nil
	for id, address := range t.listed {
		switch p := old[id]; {
		case closed || t.self == 0 || id == t.self:
		case p != nil && p.address == address && p.cluster == t.cluster && p.self == t.self:
			next[id] = p
		default:
			next[id] = t.startPeer(id, address)
		}
	}
	t.peers.Store(&next)
	for id, p := range old {
		if next[id] != p {
			p.stop(t.whyNoPeer())
		}
	}
}

func (t *Transport) peer(id cf.NodeID) *peer { return (*t.peers.Load())[id] }

func (t *Transport) whyNoPeer() error {
	if t.ctx.Err() != nil {
		return errClosed
	}
	return errNotListed
}

// Peer returns the state of another node.
func (t *Transport) Peer(id cf.NodeID) PeerState {
	if p := t.peer(id); p != nil {
		return p.current()
	}
	return PeerState{Err: t.whyNoPeer()}
}

// Close fails all calls and drops all messages. It cancels the handlers' contexts,
// and returns when no handler, receiver or greeting runs, so those must not call it.
func (t *Transport) Close() error {
	t.mu.Lock()
	first := t.ctx.Err() == nil
	t.cancel()
	t.listener.Close()
	t.reconcile()
	t.mu.Unlock()
	t.tasks.Wait()
	if first && t.metrics != nil {
		t.metrics.Unregister(collector{t})
	}
	return nil
}

func (t *Transport) patrol() {
	// No ticker: after a stall it would give two ticks with no time to read between them.
	timer := time.NewTimer(tick)
	defer timer.Stop()
	for {
		select {
		case <-t.ctx.Done():
			return
		case <-timer.C:
		}
		for _, p := range *t.peers.Load() {
			if s := p.session.Load(); s != nil {
				s.patrol()
			}
		}
		timer.Reset(tick)
	}
}

// Send implements cf.Network.
func (t *Transport) Send(to cf.NodeID, service cf.Service, m cf.Message) bool {
	if p := t.peer(to); p != nil {
		if s := p.session.Load(); s != nil && s.send(service, m) {
			p.messages.Add(1)
			return true
		}
		p.dropped.Add(1)
	}
	m.Release()
	return false
}

// Call implements cf.Network. It notices the end of x.Timeout within 100 ms.
func (t *Transport) Call(ctx context.Context, to cf.NodeID, service cf.Service, x *cf.Exchange) (err error) {
	p := t.peer(to)
	switch {
	case service >= maxServices:
		return fmt.Errorf("there is no service %d", service)
	case len(x.Head) > cf.MaxHead || len(x.Data) > bulk.MaxSize:
		return fmt.Errorf("a call has at most %d bytes of head and %d of data, not %d and %d", cf.MaxHead, bulk.MaxSize, len(x.Head), len(x.Data))
	case p == nil:
		return &unavailable{to, t.whyNoPeer()}
	case ctx.Err() != nil:
		return &unavailable{to, ctx.Err()}
	}
	p.calls.Add(1)
	if s := p.session.Load(); s != nil {
		err = s.caller.call(ctx, service, x)
	} else {
		err = &unavailable{to, cmp.Or(p.current().Err, errConnecting)}
	}
	if err != nil {
		p.failed.Add(1)
	}
	return err
}

// Receive implements cf.Network.
func (t *Transport) Receive(service cf.Service, receiver func(from cf.NodeID, m cf.Message)) {
	t.receivers[service].Store(&receiver)
}

// Serve implements cf.Network.
func (t *Transport) Serve(service cf.Service, handler cf.Handler) {
	t.handlers[service].Store(&handler)
}
