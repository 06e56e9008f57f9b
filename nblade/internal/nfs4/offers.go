package nfs4

import (
	"errors"
	"math/rand/v2"
	"net/netip"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade/holders"
	"github.com/sheafnas/sheaf/vldb"
)

// maxOpaque is NFS4_OPAQUE_LIMIT.
const maxOpaque = 1024

// clientName is a vldb.ClientKey that can key a map.
type clientName struct {
	protocol vldb.Protocol
	server   netip.Addr
	owner    string

	protection vldb.Protection
}

func (n clientName) key() vldb.ClientKey {
	return vldb.ClientKey{Protocol: n.protocol, Server: n.server, Name: []byte(n.owner), Protection: n.protection}
}

// identity is what never changes about a client.
type identity struct {
	id        clientID
	name      clientName
	verifier  uint64
	principal string
	machine   machineOps
	minor     uint32
	address   netip.Addr
}

// offer is an unconfirmed client. It costs the cluster nothing, and lasts for a lease.
type offer struct {
	identity
	made time.Time
	// Those of SETCLIENTID.
	confirmation uint64
	callback     callbackPath
	update       bool // of the client that has the id, which no other may get
}

type offers struct {
	byID       map[clientID]*offer
	byName     map[clientName]*offer
	from       map[netip.Addr]int
	confirming map[clientName]bool
}

func newOffers() offers {
	return offers{map[clientID]*offer{}, map[clientName]*offer{}, map[netip.Addr]int{}, map[clientName]bool{}}
}

// addOffer replaces any offer of the same name. It needs the state's lock.
func (s *state) addOffer(o *offer) error {
	all := &s.offers
	if all.confirming[o.name] {
		return errDelay
	}
	if all.remove(all.byName[o.name]); len(all.byID) >= maxOffers || all.from[o.address] >= maxAddressOffers {
		s.metrics.refused.Inc()
		return errDelay // they expire
	}
	all.byID[o.id], all.byName[o.name] = o, o
	all.from[o.address]++
	return nil
}

func (all *offers) remove(o *offer) {
	if o == nil || all.byID[o.id] != o {
		return
	}
	delete(all.byID, o.id)
	delete(all.byName, o.name)
	if all.from[o.address]--; all.from[o.address] == 0 {
		delete(all.from, o.address)
	}
}

func (all *offers) expire(lease time.Duration) {
	for _, o := range all.byID {
		if time.Since(o.made) > lease && !all.confirming[o.name] {
			all.remove(o)
		}
	}
}

func (s *state) withdraw(o *offer) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.offers.remove(o)
}

// offered returns the offer that has an id at the address that was called, or nil.
func (c *compound) offered(id clientID) *offer {
	c.state.mu.RLock()
	defer c.state.mu.RUnlock()
	if o := c.state.offers.byID[id]; o != nil && o.name.calledBy(c) && (o.minor == 0) == (c.minor == 0) {
		return o
	}
	return nil
}

// readIdentity reads an nfs_client_id4 or a client_owner4.
func (c *compound) readIdentity() identity {
	who := identity{verifier: c.args.Uint64(), principal: c.principal(), minor: c.minor, address: c.call.Client}
	who.name = clientName{vldb.Sessions, c.call.Local, string(cf.Shorten(c.args.OpaqueUpTo(maxOpaque))), c.protection()}
	if c.minor == 0 {
		who.name.protocol = vldb.NFS40
	}
	return who
}

// newClientID needs the state's lock.
func (s *state) newClientID() clientID {
	for {
		if id := clientID(s.boot)<<32 | clientID(rand.Uint32()); s.clients[id] == nil && s.offers.byID[id] == nil && !s.lost[id] {
			return id
		}
	}
}

// rival returns the record of another principal under a client's name, or nil, and whether that
// has state to lose. It needs the state's lock.
func (s *state) rival(who *identity) (record *vldb.Client, inUse bool) {
	key := who.name.key()
	if record = s.table.Map().ClientWith(&key); record == nil || record.Principal == who.principal {
		return nil, false
	}
	cl := s.named[who.name]
	if cl == nil {
		return record, record.Leased() // it may be on its way here
	}
	cl.mu.Lock()
	defer cl.mu.Unlock()
	return record, cl.hasState() && !cl.lease.Expired()
}

// confirm gives an offer a record in the VLDB, which ends the client that had its name.
func (c *compound) confirm(o *offer) (*client, error) {
	s := c.state
	if c.caller.NoWait {
		return nil, cf.ErrWouldBlock
	}
	s.mu.Lock()
	rival, inUse := s.rival(&o.identity)
	busy := s.offers.confirming[o.name] || s.offers.byID[o.id] != o
	if !busy && !inUse {
		s.offers.confirming[o.name] = true
	}
	s.mu.Unlock()
	if busy {
		return nil, errDelay
	} else if inUse {
		return nil, errClidInUse
	}

	cl := s.newClient(o.identity)
	cl.confirmation = o.confirmation
	err := cl.attach(rival)

	s.mu.Lock()
	defer s.mu.Unlock()
	if delete(s.offers.confirming, o.name); err == nil && cl.lease.Ending() != 0 {
		err = errStaleClientID
	}
	if err != nil {
		cl.stop()
		return nil, err
	}
	s.offers.remove(o)
	s.clients[cl.id], s.named[cl.name] = cl, cl
	return cl, nil
}

func (cl *client) attach(rival *vldb.Client) (err error) {
	s := cl.state
	if rival != nil { // with the same verifier, the newcomer would be taken for it
		if err := s.table.Dismiss([]cf.Holder{rival.Holder()}, false); err != nil {
			return err
		}
	}
	cl.lease, err = s.table.Attach(vldb.ClientProfile{
		ClientKey: cl.name.key(), Verifier: cl.verifier, Principal: cl.principal, Minor: uint8(cl.minor), Address: cl.address,
	}, cl)
	if errors.Is(err, holders.ErrTooManyClients) {
		s.metrics.refused.Inc()
		s.log.Warn("refused an NFSv4 client", "client", cl.address, "reason", err)
		return errDelay
	}
	return err
}
