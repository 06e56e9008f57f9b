package nfs4

import (
	"encoding/binary"
	"errors"
	"slices"
	"strings"

	"github.com/zeebo/xxh3"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade/holders"
	"github.com/sheafnas/sheaf/nblade/internal/routing"
	"github.com/sheafnas/sheaf/nblade/internal/rpc"
)

// The status flags of SEQUENCE.
const (
	flagCallbackPathDown  = 0x001
	flagAdminRevoked      = 0x020
	flagRecallableRevoked = 0x040
	flagSessionPathDown   = 0x200
)

const (
	// smallReply is cached even if the client does not ask for that.
	smallReply = 512
	// printedBytes of a request tell it from another that misuses its slot.
	printedBytes = 256
)

type slotState uint8

const (
	slotUnused slotState = iota
	slotBusy
	slotDropped // its request got no reply, and may run again
	slotUncached
	slotCached
)

// slot remembers the last request that used it.
type slot struct {
	state       slotState
	sequence    uint32
	fingerprint uint64
	principal   *rpc.Principal // no other is given the reply, whatever it does to match the fingerprint
	reply       []byte
	volumes     []routing.Visit // that the reply may tell of
	done        []doneOperation // of a request that was dropped
}

// stateOfCall is what the state model knows of one COMPOUND.
type stateOfCall struct {
	state *state
	lease *holders.Client // which cannot run out before the COMPOUND ends

	session    *session
	slot       *slot
	slotNumber uint32
	cacheThis  bool
	// done is the operations that have changed state, in this attempt or a dropped one.
	done []doneOperation
	// forestalledAt is the result of the first change on a dead session.
	forestalledAt int

	opening  openArgs
	attr     cf.Attr
	stake    cf.Stake
	obstacle cf.Claim
}

// beginState comes before the first operation.
func (c *compound) beginState() {
	c.state, c.session, c.slot, c.done, c.forestalledAt = c.server.state, nil, nil, c.done[:0], 0
}

// admit comes before each legal operation, and again if that one was paused.
func (c *compound) admit(code opcode) error {
	// Any answer could pass for the renewal of a lease that the other nodes are about to end.
	if c.index == 0 {
		if err := c.fs.AwaitQuorum(&c.caller); err != nil {
			return err
		}
	}
	op := &c.server.operations[code]
	if (op.stakes || code == opOpen || code == opCreateSession || code == opLayoutReturn) && op.results > c.room() {
		return c.overLimit // now, because state that has changed has to be reported
	}
	switch {
	case c.minor == 0:
		return nil
	case c.index == 0:
		return c.admitFirst(code)
	case code == opSequence:
		return errSequencePos
	case code == opBindConnToSession:
		return errNotOnlyOp
	case !c.caller.Forestall:
		return nil
	case !isForestalled(code) && op.changes:
		return cf.ErrFenced
	case isForestalled(code) && c.forestalledAt == 0:
		c.forestalledAt = c.resultAt
	}
	return nil
}

// admitFirst applies RFC 8881, 18.46.3.
func (c *compound) admitFirst(code opcode) error {
	switch code {
	case opSequence:
		return nil
	case opExchangeID, opCreateSession, opDestroySession, opDestroyClientID, opBindConnToSession:
		if c.count > 1 {
			return errNotOnlyOp
		}
		return nil
	default:
		return errOpNotInSession
	}
}

// isForestalled reports whether an operation could do harm, or fail, if the client repeated it on a new session.
func isForestalled(code opcode) bool {
	return slices.Contains([]opcode{opCreate, opRemove, opRename, opLink, opSetAttr, opOpen, opSetXattr, opRemoveXattr}, code)
}

// sequence implements SEQUENCE (RFC 8881, 18.46).
func (c *compound) sequence() error {
	id, sequence, number, _ := c.sessionID(), c.args.Uint32(), c.args.Uint32(), c.args.Uint32()
	if c.cacheThis = c.args.Bool(); c.args.Failed() {
		return errBadXDR
	}
	c.id = cf.RequestID{Client: id, Sequence: sequence, Checksum: c.fingerprint()}
	c.id.Client[8] ^= byte(number)
	se := c.lockSession(id)
	if se == nil {
		// The session may have died with its N-blade, after this request was logged. Members know.
		if number >= maxSlots || !isForestalled(c.ahead().firstChange) {
			return errBadSession
		}
		c.caller.Forestall = true
		c.putSequence(id, number, number, 0)
		return nil
	}
	cl := se.client
	defer cl.mu.Unlock()
	if err := c.fitSession(se, number); err != nil {
		return err
	}
	sl := &se.slots[number]
	// DELAY would be correct too, but costs a Linux client 15 s.
	if err := c.await(cl, func() bool { return sl.state != slotBusy }); err != nil {
		return err
	}
	repeated := sequence == sl.sequence && sl.state != slotUnused
	switch {
	case repeated && (c.id.Checksum != sl.fingerprint || !sl.principal.Is(c.call.Cred.Principal)):
		return errSeqFalseRetry
	case !repeated && sequence != sl.sequence+1:
		return errSeqMisordered
	case !cl.lease.Renew():
		return errBadSession
	case repeated && sl.state == slotCached:
		if replayed, err := c.replay(sl); replayed || err != nil {
			return err
		}
	}
	if c.putSequence(id, number, se.fore.slots-1, se.flags()); c.isOverLimit() {
		return c.overLimit
	}
	if repeated && sl.state != slotDropped {
		c.refuseRetry()
		return nil
	}
	if repeated {
		c.done = append(c.done, sl.done...)
	}
	sl.state, sl.sequence, sl.fingerprint, sl.done = slotBusy, sequence, c.id.Checksum, nil
	sl.principal = c.call.Cred.Principal
	c.session, c.slot, c.slotNumber = se, sl, number
	c.speakFor(cl)
	return nil
}

// replay gives a slot's reply only to a caller whom its volumes would let in now, under the same label.
// It holds the client's lock, so it waits for no name service.
func (c *compound) replay(sl *slot) (replayed bool, err error) {
	asking := c.caller.Detached()
	asking.NoWait = true
	switch err := c.fs.Admits(&asking, sl.volumes); {
	case err == nil:
		return c.replaceReply(sl.reply), nil
	case errors.Is(err, cf.ErrWouldBlock), errors.Is(err, routing.ErrUndecided):
		return false, errDelay
	default:
		return false, nil
	}
}

func (c *compound) fingerprint() uint64 {
	rest := c.args.Rest()
	return xxh3.HashSeed(rest[:min(len(rest), printedBytes)], (uint64(c.call.Cred.UID)<<32|uint64(len(rest)))^c.call.Standing())
}

// fitSession holds the COMPOUND to what its session has agreed.
func (c *compound) fitSession(se *session, slot uint32) error {
	const callHeader = 40 // at least
	switch {
	case se.addresses != nil && !slices.Contains(se.addresses, c.call.Client):
		return errConnNotBoundToSession
	case slot >= se.fore.slots:
		return errBadSlot
	case callHeader+len(c.request) > int(se.fore.request):
		return errReqTooBig
	case c.count > int(se.fore.operations):
		return errTooManyOps
	}
	if c.limitReply(int(se.fore.reply), errRepTooBig); c.cacheThis {
		c.limitReply(int(se.fore.cached), errRepTooBigToCache)
	}
	return nil
}

func (c *compound) putSequence(id sessionID, slot, highest, flags uint32) {
	c.out.Fixed(id[:])
	for _, word := range [...]uint32{c.id.Sequence, slot, highest, highest, flags} {
		c.out.Uint32(word)
	}
}

func (se *session) flags() (flags uint32) {
	cl := se.client
	if se.wantsBack && se.link().Closed() {
		flags |= flagSessionPathDown
	}
	if (flags != 0 || cl.count.delegations > 0) && cl.backSession() == nil {
		flags |= flagCallbackPathDown
	}
	if cl.count.revoked > 0 {
		flags |= flagRecallableRevoked
	}
	// Linux answers this flag by giving up every lock that it has, and lets writes under way
	// through without theirs. From ADMIN_REVOKED alone it loses just the lock that was broken.
	if cl.count.broken > 0 && !strings.HasPrefix(cl.name.owner, "Linux NFSv4.") {
		flags |= flagAdminRevoked
	}
	return flags
}

// refuseRetry ends a COMPOUND whose reply was not kept, at the operation after SEQUENCE (RFC 8881, 2.10.6.1.3).
func (c *compound) refuseRetry() {
	if c.count == 1 {
		return
	}
	code, _ := c.server.operations.find(opcode(c.args.Uint32()), c.minor)
	c.endWith(2, code, errRetryUncachedRep)
}

// endWith adds a failed operation, as the last of so many.
func (c *compound) endWith(count uint32, code opcode, failure status) {
	c.out.Uint32(uint32(code))
	if c.out.Uint32(uint32(failure)); code == opSetAttr {
		c.putBitmap(bitmap{})
	}
	c.out.SetUint32(c.statusAt, uint32(failure))
	c.out.SetUint32(c.countAt, count)
	c.replaced = true
}

// endState comes once after beginState. Unless err is nil there is no reply, and c.call and c.out may be nil.
func (c *compound) endState(err error) {
	c.opening = openArgs{}
	c.releaseLease()
	if c.caller.Forestall && err == nil {
		if c.forestalledAt == 0 || status(binary.BigEndian.Uint32(c.out.Bytes()[c.forestalledAt-4:])) == statusOf(cf.ErrFenced) {
			c.out.Truncate(c.countAt + 4)
			c.endWith(1, opSequence, errBadSession)
		}
	}
	if c.slot == nil {
		return
	}
	cl, sl := c.session.client, c.slot
	cl.mu.Lock()
	defer cl.mu.Unlock()
	switch {
	case err != nil:
		sl.state, sl.done = slotDropped, slices.Clone(c.done)
	case c.cacheThis || len(c.reply()) <= smallReply:
		sl.state, sl.reply = slotCached, append(sl.reply[:0], c.reply()...)
		sl.volumes = append(sl.volumes[:0], c.caller.Entered()...)
	default:
		sl.state = slotUncached
	}
	c.session, c.slot = nil, nil
	cl.wake()
}
