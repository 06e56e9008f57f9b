package nfs4

import (
	"encoding/binary"
	"math/rand/v2"
	"net/netip"
	"slices"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade/internal/rpc"
)

// The flags of CREATE_SESSION.
const (
	persistFlag = 1 << iota
	backChannelFlag
	rdmaFlag
)

// The values of channel_dir_from_client4 and channel_dir_from_server4.
const (
	foreChannel = 1 << iota
	backChannel
	eitherChannel
)

const (
	firstCreation = 1
	// maxMessage is a read or write of the largest size, and what surrounds it.
	maxMessage = cf.MaxIO + 4<<10
	// An RPC header with a lone SEQUENCE or CB_SEQUENCE takes this much.
	minRequest, minReply = 88, 80
	// cacheShares is how many more sessions like the newest the cache always has room for.
	cacheShares  = 64
	maxBackLinks = 4
)

// sessionID begins with its client's id. The rest is random, since members tell requests apart by it.
type sessionID [sessionIDSize]byte

func (id sessionID) client() clientID { return clientID(binary.BigEndian.Uint64(id[:])) }

func (c *compound) sessionID() (id sessionID) {
	copy(id[:], c.args.Fixed(len(id)))
	return id
}

// channel is a channel_attrs4.
type channel struct{ request, reply, cached, operations, slots uint32 }

func (c *compound) channel() channel {
	c.args.Uint32() // padding, for RDMA
	asked := channel{c.args.Uint32(), c.args.Uint32(), c.args.Uint32(), c.args.Uint32(), c.args.Uint32()}
	c.args.Fixed(4 * int(c.args.Enum(1)))
	if asked.request < minRequest || asked.reply < minReply || asked.operations == 0 || asked.slots == 0 {
		c.reject(errTooSmall)
	}
	return asked
}

func (c *compound) putChannel(ch channel) {
	for _, word := range [...]uint32{0, ch.request, ch.reply, ch.cached, ch.operations, ch.slots, 0} {
		c.out.Uint32(word)
	}
}

func (ch channel) within(most channel) channel {
	return channel{
		min(ch.request, most.request), min(ch.reply, most.reply), min(ch.cached, most.cached),
		min(ch.operations, most.operations), min(ch.slots, most.slots),
	}
}

// slotBytes is what a slot may come to hold.
func (ch channel) slotBytes() int64 { return max(int64(ch.cached), smallReply) }

// session is guarded by its client's lock.
type session struct {
	id     sessionID
	client *client
	minor  uint32
	fore   channel
	slots  []slot

	addresses []netip.Addr // from which it takes requests; nil for any

	// These carry callbacks, newest last.
	links        []rpc.Link
	wantsBack    bool
	target       rpc.Target
	callable     bool   // we can use one of the flavors that it offered
	backSequence uint32 // of the last callback that it is known to have had
}

// creation is the slot of CREATE_SESSION.
type creation struct {
	sequence uint32
	result   []byte
}

// createSession implements CREATE_SESSION (RFC 8881, 18.36).
func (c *compound) createSession() error {
	id, sequence, flags := clientID(c.args.Uint64()), c.args.Uint32(), c.args.Uint32()
	if flags&^(persistFlag|backChannelFlag|rdmaFlag) != 0 {
		c.reject(errInval)
	}
	fore, back := c.channel(), c.channel()
	se := &session{minor: c.minor, fore: fore.within(channel{maxMessage, maxMessage, maxCachedReply, maxOperations, maxSlots})}
	se.target, se.callable = c.callbackTarget()
	if err := c.decoded(); err != nil {
		return err
	}
	cl, err := c.clientToCreate(id, sequence)
	if err != nil {
		return err
	}
	cl.mu.Lock()
	defer cl.mu.Unlock()
	switch {
	case cl.ended || !cl.lease.Renew():
		return errStaleClientID
	case sequence == cl.creation.sequence && cl.creation.result != nil:
		c.out.Fixed(cl.creation.result)
		return nil
	case sequence != cl.creation.sequence+1:
		return errSeqMisordered
	case len(cl.sessions) >= maxClientSessions || !c.state.reserveSlots(&se.fore):
		return c.tooMany(errNoSpc)
	}
	se.client, se.slots = cl, make([]slot, se.fore.slots)
	se.admitAddress(c.call.Client)
	binary.BigEndian.PutUint64(se.id[:], uint64(cl.id))
	binary.BigEndian.PutUint64(se.id[8:], rand.Uint64())
	se.callable = se.callable && back.operations >= 2
	if flags &= backChannelFlag; flags != 0 {
		se.bind(c.call.Link)
	}
	cl.sessions = append(cl.sessions, se)

	c.out.Fixed(se.id[:])
	c.out.Uint32(sequence)
	c.out.Uint32(flags)
	c.putChannel(se.fore)
	back.slots = 1
	c.putChannel(back)
	cl.creation = creation{sequence, slices.Clone(c.result())}
	return nil
}

// clientToCreate confirms the client if it has to.
func (c *compound) clientToCreate(id clientID, sequence uint32) (*client, error) {
	o := c.offered(id) // first, because an offer becomes a client
	switch cl := c.sessionClient(id); {
	case cl != nil:
		return cl, c.mayManage(&cl.identity, opCreateSession)
	case o == nil:
		return nil, errStaleClientID
	case o.principal != c.principal():
		return nil, errClidInUse
	case c.mayManage(&o.identity, opCreateSession) != nil:
		return nil, errWrongCred
	case sequence != firstCreation:
		return nil, errSeqMisordered
	default:
		return c.confirm(o)
	}
}

// reserveSlots gives a session fewer slots the fuller the cache is.
func (s *state) reserveSlots(ch *channel) bool {
	share := (maxCachedBytes - s.cachedBytes.Load()) / cacheShares
	ch.slots = uint32(min(int64(ch.slots), max(share/ch.slotBytes(), 1)))
	size := int64(ch.slots) * ch.slotBytes()
	if s.cachedBytes.Add(size) > maxCachedBytes {
		s.cachedBytes.Add(-size)
		return false
	}
	return true
}

func (cl *client) dropSession(se *session) {
	cl.sessions = slices.DeleteFunc(cl.sessions, func(other *session) bool { return other == se })
	cl.state.cachedBytes.Add(-int64(se.fore.slots) * se.fore.slotBytes())
}

// lockSession returns a session with its client locked, or nil.
func (c *compound) lockSession(id sessionID) *session {
	cl := c.sessionClient(id.client())
	if cl == nil {
		return nil
	}
	cl.mu.Lock()
	for _, se := range cl.sessions {
		if se.id == id {
			return se
		}
	}
	cl.mu.Unlock()
	return nil
}

// destroySession implements DESTROY_SESSION (RFC 8881, 18.37).
func (c *compound) destroySession() error {
	id := c.sessionID()
	if c.session != nil && c.session.id == id && c.index < c.count-1 {
		c.reject(errNotOnlyOp)
	}
	if err := c.decoded(); err != nil {
		return err
	}
	se := c.lockSession(id)
	if se == nil {
		return errBadSession
	}
	defer se.client.mu.Unlock()
	if err := c.mayManage(&se.client.identity, opDestroySession); err != nil {
		return err
	}
	se.client.dropSession(se)
	return nil
}

func (se *session) unbind(link rpc.Link) {
	se.links = slices.DeleteFunc(se.links, func(other rpc.Link) bool { return other == link || other.Closed() })
}

func (se *session) bind(link rpc.Link) {
	se.unbind(link)
	se.links, se.wantsBack = append(se.links[max(len(se.links)+1-maxBackLinks, 0):], link), true
	se.client.callback.failed = false
}

// link returns the newest connection that can carry callbacks. It is Closed if there is none.
func (se *session) link() rpc.Link {
	for _, link := range slices.Backward(se.links) {
		if !link.Closed() {
			return link
		}
	}
	return rpc.Link{}
}

// bindConnToSession implements BIND_CONN_TO_SESSION (RFC 8881, 18.34).
func (c *compound) bindConnToSession() error {
	id, direction, _ := c.sessionID(), c.args.Uint32(), c.args.Bool()
	switch direction {
	case foreChannel, backChannel:
	case foreChannel | backChannel, foreChannel | backChannel | eitherChannel: // "fore or both", "back or both"
		direction = foreChannel | backChannel
	default:
		c.args.Fail()
	}
	if err := c.decoded(); err != nil {
		return err
	}
	se := c.lockSession(id)
	if se == nil {
		return errBadSession
	}
	defer se.client.mu.Unlock()
	if err := c.mayManage(&se.client.identity, opBindConnToSession); err != nil {
		return err
	}
	se.admitAddress(c.call.Client)
	if se.unbind(c.call.Link); direction&backChannel != 0 {
		se.bind(c.call.Link)
	}
	c.out.Fixed(id[:])
	c.out.Uint32(direction)
	c.out.Bool(false) // no RDMA
	return nil
}

// backchannelCtl implements BACKCHANNEL_CTL (RFC 8881, 18.33).
func (c *compound) backchannelCtl() error {
	target, callable := c.callbackTarget()
	cl, err := c.lockClient(0)
	if err != nil {
		return err
	}
	defer cl.mu.Unlock()
	if err := c.mayManage(&cl.identity, opBackchannelCtl); err != nil {
		return err
	}
	if !callable {
		return errNoEnt // it names only handles of RPCSEC_GSS, and our callbacks use none
	}
	c.session.target, c.session.callable, cl.callback.failed = target, true, false
	return nil
}
