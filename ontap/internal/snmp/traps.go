package snmp

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"math"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/sheafnas/sheaf/ontap/internal/admin"
	"github.com/sheafnas/sheaf/ontap/internal/config"
	"github.com/sheafnas/sheaf/ontap/internal/logbook"
)

// The bounds for each receiver.
const (
	maxQueuedTraps = 1024
	trapsPerSecond = 100
	sendTimeout    = 5 * time.Second // mostly for looking its name up
	flushTimeout   = time.Second
	complaintPause = time.Minute // between two lines about it in the log
)

// delivery is what became of a trap. Nothing tells whether one that was sent arrived.
type delivery string

const (
	sent    delivery = "sent"
	failed  delivery = "failed"
	dropped delivery = "dropped"
)

// Traps sends notifications. Each receiver has a queue, so that none holds up another.
type Traps struct {
	engine    *engine
	cluster   binding
	addresses []netip.Addr
	receivers []*receiver
	log       *slog.Logger
	count     func(delivery)
	lastID    atomic.Uint32

	closing chan struct{}
	abandon context.CancelFunc
	sending sync.WaitGroup
}

type receiver struct {
	config.TrapTarget
	community  string
	queue      chan *pdu
	complaints rate.Sometimes
}

func startTraps(c *Config, e *engine) *Traps {
	ctx, abandon := context.WithCancel(context.Background())
	t := &Traps{
		engine: e, cluster: binding{sheafClusterName.with(0), text(c.Cluster)}, addresses: c.Addresses, log: c.Log,
		closing: make(chan struct{}), abandon: abandon,
		count: counterByResult(c.Metrics, "sheaf_snmp_traps_total", "Traps, counted once for each receiver, by result.", sent, failed, dropped),
	}
	for _, target := range c.Settings.Traps {
		r := &receiver{
			TrapTarget: target, community: cmp.Or(target.Community, c.Settings.Community).Reveal(),
			queue: make(chan *pdu, maxQueuedTraps), complaints: rate.Sometimes{Interval: complaintPause},
		}
		t.receivers = append(t.receivers, r)
		t.sending.Go(func() { t.work(ctx, r) })
	}
	t.enqueue(t.newTrap(coldStart))
	return t
}

// Notify sends the trap of an event, if it has one. It does not wait.
func (t *Traps) Notify(e logbook.Event) {
	if name := notificationOf(&e); name != nil {
		t.enqueue(t.newTrap(name, append([]binding{t.cluster}, eventBindings(&e)...)...))
	}
}

// Test sends sheafTest to every receiver.
func (t *Traps) Test(ctx context.Context) []admin.TrapSent {
	results, p := make([]admin.TrapSent, len(t.receivers)), t.newTrap(sheafTest, t.cluster)
	var all sync.WaitGroup
	for i, r := range t.receivers {
		all.Go(func() {
			results[i] = admin.TrapSent{To: r.To, User: r.User}
			if err := t.send(ctx, r, p); err != nil {
				results[i].Error = err.Error()
			}
		})
	}
	all.Wait()
	return results
}

// newTrap follows RFC 3416, 4.2.6.
func (t *Traps) newTrap(name oid, objects ...binding) *pdu {
	first := []binding{{sysUpTime.with(0), ticks(t.engine.uptime())}, {snmpTrapOID.with(0), identifier(name)}}
	return &pdu{kind: trap, id: int32(t.lastID.Add(1) & math.MaxInt32), bindings: append(first, objects...)}
}

func (t *Traps) enqueue(p *pdu) {
	for _, r := range t.receivers {
		select {
		case r.queue <- p:
		default:
			t.lose(r, dropped, errors.New("too many are waiting"))
		}
	}
}

func (t *Traps) lose(r *receiver, how delivery, why error) {
	t.count(how)
	r.complaints.Do(func() {
		t.log.Warn("a trap was not sent; check the receiver's name and route with `sheaf snmp test`", "to", r.To, "error", why)
	})
}

func (t *Traps) work(ctx context.Context, r *receiver) {
	for pace := rate.NewLimiter(trapsPerSecond, trapsPerSecond); pace.Wait(ctx) == nil; {
		select {
		case p := <-r.queue:
			_ = t.send(ctx, r, p) // which counts and logs a failure
		case <-t.closing:
			if len(r.queue) == 0 {
				return
			}
			_ = t.send(ctx, r, <-r.queue)
		}
	}
}

func (t *Traps) flush() {
	close(t.closing)
	defer time.AfterFunc(flushTimeout, t.abandon).Stop()
	t.sending.Wait()
	t.abandon()
}

func (t *Traps) send(ctx context.Context, r *receiver, p *pdu) error {
	ctx, cancel := context.WithTimeout(ctx, sendTimeout)
	defer cancel()
	socket, err := t.dial(ctx, r.To)
	if err == nil {
		_, err = socket.Write(t.message(r, p))
		_ = socket.Close() // the datagram has left
	}
	if err != nil {
		t.lose(r, failed, err)
		return err
	}
	t.count(sent)
	return nil
}

func (t *Traps) message(r *receiver, p *pdu) []byte {
	if r.User == "" {
		return communityMessage(r.community, p)
	}
	return t.engine.seal(p.id, authPriv, r.User, scoped{engineID: t.engine.id, pdu: p})
}

// dial sends from an address of the node's own if it can, since a receiver knows the sender by that.
func (t *Traps) dial(ctx context.Context, to string) (net.Conn, error) {
	socket, err := new(net.Dialer).DialContext(ctx, "udp", to)
	if err != nil {
		return nil, err
	}
	routed := localAddr(socket)
	i := slices.IndexFunc(t.addresses, func(own netip.Addr) bool {
		return own.Is4() == routed.Is4() && own.IsLoopback() == routed.IsLoopback()
	})
	if i < 0 || slices.Contains(t.addresses, routed) {
		return socket, nil
	}
	defer socket.Close()
	from := net.Dialer{LocalAddr: net.UDPAddrFromAddrPort(netip.AddrPortFrom(t.addresses[i], 0))}
	return from.DialContext(ctx, "udp", socket.RemoteAddr().String())
}
