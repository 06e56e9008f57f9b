package nfs4

import (
	"math/rand/v2"
	"net/netip"
	"time"
)

// setClientID implements SETCLIENTID (RFC 7530, 16.33).
func (c *compound) setClientID() error {
	o := &offer{identity: c.readIdentity(), made: time.Now(), confirmation: rand.Uint64() | 1, callback: c.readCallbackPath()}
	if c.args.Failed() {
		return errBadXDR
	}
	if o.usesKerberos() {
		// It takes callbacks only under Kerberos (RFC 7530, 3.3.3), for which we get no tickets. So it gets no delegations.
		o.callback.address = netip.AddrPort{}
	}
	s := c.state
	s.mu.Lock()
	defer s.mu.Unlock()
	if _, inUse := s.rival(&o.identity); inUse {
		c.out.String("") // who uses the name is not the caller's to know
		c.out.String("")
		c.keepResult = true
		return errClidInUse
	}
	if cl := s.named[o.name]; cl != nil && cl.verifier == o.verifier && cl.principal == o.principal {
		o.id, o.update = cl.id, true // it only changes its callback
	} else {
		o.id = s.newClientID()
	}
	if err := s.addOffer(o); err != nil {
		return err
	}
	c.out.Uint64(uint64(o.id))
	c.out.Uint64(o.confirmation)
	return nil
}

// setClientIDConfirm implements SETCLIENTID_CONFIRM (RFC 7530, 16.34).
func (c *compound) setClientIDConfirm() error {
	id, confirmation := clientID(c.args.Uint64()), c.args.Uint64()
	if c.args.Failed() {
		return errBadXDR
	}
	s, o := c.state, c.offered(id)
	cl, _ := c.clientOf(id, errStaleClientID) // an id that is unknown may be an offer's
	fresh := o != nil && o.confirmation == confirmation
	switch {
	case cl != nil && cl.principal != c.principal(), fresh && o.principal != c.principal():
		return errClidInUse
	case cl == nil && (!fresh || o.update):
		return errStaleClientID
	case cl == nil:
		var err error
		if cl, err = c.confirm(o); err != nil {
			return err
		}
	case fresh:
		s.withdraw(o)
	}
	cl.mu.Lock()
	defer cl.mu.Unlock()
	if fresh {
		cl.confirmation, cl.callback = confirmation, o.callback
		cl.probe()
	} else if cl.confirmation != confirmation {
		return errStaleClientID
	}
	return nil
}

// renew implements RENEW (RFC 7530, 16.28).
func (c *compound) renew() error {
	id := clientID(c.args.Uint64())
	if c.args.Failed() {
		return errBadXDR
	}
	cl, err := c.clientOf(id, errStaleClientID)
	if err != nil {
		return err
	}
	cl.mu.Lock()
	defer cl.mu.Unlock()
	if !cl.canCallBack() && cl.count.delegations > 0 {
		return errCBPathDown
	}
	return nil
}
