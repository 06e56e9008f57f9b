package rpc

import (
	"crypto/rand"
	"crypto/sha256"
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sheafnas/sheaf/nblade/internal/krb5"
)

// A context that is forgotten costs its client one more round trip. A full table gives up one
// of the principal or the address that has most, so that a flood of them ends only its own.
const (
	maxContexts = 16384
	// maxHolderContexts bounds those of one principal at one address.
	maxHolderContexts = 64
	// keytabPoll is how often the keytab is read, besides once for each new context.
	keytabPoll = 2 * time.Second
)

// GSS is the contexts of RPCSEC_GSS. They are known only here, so after a restart or a
// failover a client is told RPCSEC_GSS_CREDPROBLEM, and makes new ones.
type GSS struct {
	keytab          *krb5.Keytab
	realms          []string
	now             func() time.Time
	log             *slog.Logger
	metrics         *gssMetrics
	create, discard boundProcedure

	mu       sync.RWMutex
	byHandle map[gssHandle]*gssContext
	byToken  map[[sha256.Size]byte]*gssContext
	byHolder map[gssHolder][]*gssContext
	shares   map[gssHolder]*int // how many a principal has at all addresses, or an address for all principals
}

// gssHandle is random, so that no N-blade has another's.
type gssHandle [16]byte

type gssHolder struct {
	principal string
	address   netip.Addr
}

func (h gssHolder) halves() [2]gssHolder {
	return [...]gssHolder{{principal: h.principal}, {address: h.address}}
}

type gssContext struct {
	*krb5.Context
	principal *Principal // apart, so that whoever keeps it does not keep the keys
	handle    gssHandle
	holder    gssHolder
	shares    [2]*int           // of the holder's halves
	token     [sha256.Size]byte // what tells the client's from any other
	reply     []byte            // to that
	used      atomic.Int64      // last, in Unix nanoseconds
	window    window
}

func newGSS(all *metrics) *GSS {
	g := &GSS{
		byHandle: map[gssHandle]*gssContext{}, byToken: map[[sha256.Size]byte]*gssContext{},
		byHolder: map[gssHolder][]*gssContext{}, shares: map[gssHolder]*int{},
	}
	g.metrics = newGSSMetrics(all, g)
	return g
}

// AcceptGSS makes the services that are prepared after it accept Kerberos. The realms are those
// whose principals have a User; with none, it is that of the key which a ticket is for.
func (s *Server) AcceptGSS(keytab *krb5.Keytab, realms []string, now func() time.Time) *GSS {
	g := newGSS(s.metrics)
	g.keytab, g.realms, g.now, g.log = keytab, realms, now, s.log
	g.create = boundProcedure{
		Procedure{Name: "INIT", Serve: g.serveCreation, ResultSize: UpTo(creationResults)},
		s.metrics.calls.WithLabelValues("rpcsec_gss", "1", "INIT"),
	}
	g.discard = boundProcedure{Procedure{Name: "discard", Serve: func(*Call) error { return ErrDrop }}, g.metrics.repeated}
	s.gss = g
	s.running.Go(func() {
		for {
			select {
			case <-s.closing:
				return
			case <-time.After(keytabPoll):
				g.Refresh()
			}
		}
	})
	return g
}

// verify returns the context that has signed a header (RFC 2203, 5.3.3.3).
func (g *GSS) verify(h *gssHeader) (*gssContext, reason) {
	if len(h.handle) != len(gssHandle{}) {
		return nil, noContext
	}
	g.mu.RLock()
	context := g.byHandle[gssHandle(h.handle)]
	g.mu.RUnlock()
	switch now := g.now(); {
	case context == nil:
		return nil, noContext
	case !context.VerifyMIC(h.verifier, h.signed):
		g.metrics.damaged.Inc()
		return nil, noContext
	case !now.Before(context.Expires) || h.sequence >= maxSequence:
		return nil, spentContext
	default:
		context.used.Store(now.UnixNano())
		return context, notRefused
	}
}

// accept returns the context of a token. A token that is repeated gets the same one
// again, so whoever has overheard it cannot push the client's others out.
func (g *GSS) accept(token []byte, from netip.Addr) (*gssContext, error) {
	g.reloadKeytab()
	now := g.now()
	accepted, reply, err := g.keytab.Accept(token, from, now)
	if err != nil {
		return nil, err
	}
	context := &gssContext{
		Context: accepted, principal: principalOf(accepted, g.realms), holder: gssHolder{accepted.Client, from},
		token: accepted.Proof, reply: reply,
	}
	_, _ = rand.Read(context.handle[:]) // it never fails
	context.used.Store(now.UnixNano())
	return g.add(context), nil
}

// add returns the context, or the one that its token already has.
func (g *GSS) add(context *gssContext) *gssContext {
	g.mu.Lock()
	defer g.mu.Unlock()
	if first := g.byToken[context.token]; first != nil {
		return first
	}
	g.makeRoom(context.holder)
	g.byHandle[context.handle], g.byToken[context.token] = context, context
	g.byHolder[context.holder] = append(g.byHolder[context.holder], context)
	for i, half := range context.holder.halves() {
		if g.shares[half] == nil {
			g.shares[half] = new(int)
		}
		context.shares[i] = g.shares[half]
		*context.shares[i]++
	}
	g.metrics.made.Inc()
	return context
}

func (g *GSS) makeRoom(holder gssHolder) {
	rivals := slices.Values(g.byHolder[holder])
	if len(g.byHolder[holder]) < maxHolderContexts {
		if rivals = maps.Values(g.byHandle); len(g.byHandle) < maxContexts {
			return
		}
	}
	var victim *gssContext
	most := 0
	for context := range rivals {
		share := max(*context.shares[0], *context.shares[1])
		if share > most || share == most && context.used.Load() < victim.used.Load() {
			victim, most = context, share
		}
	}
	g.remove(victim, endEvicted)
}

// remove needs the lock.
func (g *GSS) remove(context *gssContext, why contextEnd) {
	if g.byHandle[context.handle] != context {
		return
	}
	delete(g.byHandle, context.handle)
	delete(g.byToken, context.token)
	others := slices.DeleteFunc(g.byHolder[context.holder], func(other *gssContext) bool { return other == context })
	if g.byHolder[context.holder] = others; len(others) == 0 {
		delete(g.byHolder, context.holder)
	}
	for i, half := range context.holder.halves() {
		if *context.shares[i]--; *context.shares[i] == 0 {
			delete(g.shares, half)
		}
	}
	g.metrics.ended[why].Inc()
}

func (g *GSS) destroy(context *gssContext) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.remove(context, endDestroyed)
}

func (g *GSS) reloadKeytab() {
	switch changed, err := g.keytab.Reload(); {
	case changed && err != nil:
		g.log.Warn("keeping the Kerberos keys that were read last", "error", err)
	case changed:
		g.log.Info("read the keytab again", "path", g.keytab.Path())
	}
}

// Refresh reads the keytab, and ends the contexts that have expired or whose key has left it.
func (g *GSS) Refresh() {
	g.reloadKeytab()
	now := g.now()
	g.mu.Lock()
	defer g.mu.Unlock()
	keys, _ := g.keytab.Keys() // under the lock, so that no context is of a newer keytab
	kept := make(map[krb5.Key]bool, len(keys))
	for _, key := range keys {
		kept[key] = true
	}
	for _, context := range g.byHandle {
		if !kept[context.Key] {
			g.remove(context, endKeyRemoved)
		} else if !now.Before(context.Expires) {
			g.remove(context, endExpired)
		}
	}
}

// ContextInfo describes a context.
type ContextInfo struct {
	Principal     string
	Client        netip.Addr // that made it
	Key           krb5.Key
	Enctype       string
	Used, Expires time.Time
}

// Contexts returns them all, in no order.
func (g *GSS) Contexts() []ContextInfo {
	g.mu.RLock()
	defer g.mu.RUnlock()
	all := make([]ContextInfo, 0, len(g.byHandle))
	for _, c := range g.byHandle {
		all = append(all, ContextInfo{c.Client, c.holder.address, c.Key, c.Enctype, time.Unix(0, c.used.Load()), c.Expires})
	}
	return all
}
