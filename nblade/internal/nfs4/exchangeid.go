package nfs4

import (
	"encoding/hex"
	"time"

	"github.com/sheafnas/sheaf/cf"
)

// The flags of EXCHANGE_ID.
const (
	useNonPNFS        = 0x00010000
	useMetadataServer = 0x00020000
	useDataServer     = 0x00040000
	updateConfirmed   = 0x40000000
	alreadyConfirmed  = 0x80000000
	// clientFlags is all that a client may set: referrals, migration, bound stateids and the roles in pNFS.
	clientFlags = 0x00070103 | updateConfirmed
)

// The values of state_protect_how4.
const (
	protectNone = iota
	protectMachine
	protectSSV
)

// exchangeID implements EXCHANGE_ID (RFC 8881, 18.35).
func (c *compound) exchangeID() error {
	who, flags := c.readIdentity(), c.args.Uint32()
	if flags&^clientFlags != 0 {
		c.reject(errInval)
	}
	var err error
	if who.machine, err = c.readMachineOps(); err != nil {
		return err
	}
	for range c.args.Enum(1) { // the client's implementation
		c.args.Opaque()
		c.args.Opaque()
		c.args.Fixed(12)
	}
	if err := c.decoded(); err != nil {
		return err
	}
	if squatter := c.state.squatter(&who); squatter != nil && flags&updateConfirmed == 0 {
		if err := c.detach(squatter); err != nil {
			return err
		}
	}
	cl, err := c.exchange(&who, flags&updateConfirmed != 0)
	if err != nil {
		return err
	}
	sequence, flags := uint32(firstCreation), c.roles()
	if cl != nil {
		cl.mu.Lock()
		who.id, sequence, flags = cl.id, cl.creation.sequence+1, flags|alreadyConfirmed
		cl.mu.Unlock()
		if who.machine.isOn() {
			who.machine = cl.machine // which never changes
		}
	}
	scope := hex.EncodeToString(c.state.table.Map().Cluster.ID[:])
	c.out.Uint64(uint64(who.id))
	c.out.Uint32(sequence)
	c.out.Uint32(flags)
	c.putMachineOps(who.machine)
	// Addresses move apart, so none is a trunk of another. One scope lets a client reclaim anywhere.
	c.out.Uint64(0)
	c.out.String(c.serverOwner(scope))
	c.out.String(scope)
	c.out.Uint32(0) // no word of our implementation
	return nil
}

// squatter returns the client of another principal that has a name and nothing to lose, or nil.
func (s *state) squatter(who *identity) *client {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if rival, inUse := s.rival(who); rival != nil && !inUse {
		return s.named[who.name]
	}
	return nil
}

// exchange goes through the cases of RFC 8881, 18.35.4. It returns the confirmed
// client that the caller is, or else makes it an offer and fills in its id.
func (c *compound) exchange(who *identity, update bool) (*client, error) {
	s := c.state
	s.mu.Lock()
	defer s.mu.Unlock()
	switch cl := s.named[who.name]; {
	case cl != nil && cl.principal == who.principal && c.mayManage(&cl.identity, opExchangeID) != nil:
		return nil, errWrongCred
	case cl != nil && cl.verifier == who.verifier && cl.principal == who.principal:
		return cl, nil
	case !update:
	case cl == nil:
		return nil, errNoEnt
	case cl.principal != who.principal:
		return nil, errPerm
	default:
		return nil, errNotSame
	}
	if _, inUse := s.rival(who); inUse {
		return nil, errClidInUse
	}
	who.id = s.newClientID()
	return nil, s.addOffer(&offer{identity: *who, made: time.Now()})
}

// sessionClient returns the confirmed client of NFSv4.1 or later that has an id, or nil.
func (c *compound) sessionClient(id clientID) *client {
	if cl := c.state.client(id, c); cl != nil && cl.minor > 0 && cl.lease.Ending() == 0 {
		return cl
	}
	return nil
}

// destroyClientID implements DESTROY_CLIENTID (RFC 8881, 18.50).
func (c *compound) destroyClientID() error {
	id := clientID(c.args.Uint64())
	if err := c.decoded(); err != nil {
		return err
	}
	if o := c.offered(id); o != nil {
		err := c.mayManage(&o.identity, opDestroyClientID)
		if err == nil {
			c.state.withdraw(o)
		}
		return err
	}
	cl := c.sessionClient(id)
	if cl == nil {
		return errStaleClientID
	}
	if err := c.mayManage(&cl.identity, opDestroyClientID); err != nil {
		return err
	}
	cl.mu.Lock()
	busy := cl.hasState()
	cl.mu.Unlock()
	if busy {
		return errClientIDBusy
	}
	return c.detach(cl)
}

func (c *compound) detach(cl *client) error {
	if c.caller.NoWait {
		return cf.ErrWouldBlock
	}
	return cl.lease.Detach()
}

// setSSV implements SET_SSV (RFC 8881, 18.47.3), for a client that has no SSV.
func (*compound) setSSV() error { return errInval }
