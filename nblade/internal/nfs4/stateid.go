package nfs4

import (
	"encoding/binary"
	"math"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade/internal/routing"
)

// The special stateids (RFC 8881, 8.2.3). That which bypasses locks counts as anonymous, as it may.
var (
	anonymousStateid = stateid{}
	currentStateid   = stateid{seqid: 1}
	bypassStateid    = stateid{math.MaxUint32, [12]byte{255, 255, 255, 255, 255, 255, 255, 255, 255, 255, 255, 255}}
)

func (id stateid) client() clientID { return clientID(binary.BigEndian.Uint64(id.other[:])) }
func (id stateid) number() uint32   { return binary.BigEndian.Uint32(id.other[8:]) }

func (id stateid) isSpecial() bool {
	return id.other == anonymousStateid.other || id.other == bypassStateid.other
}

// grant is what opens, lock states, delegations and layouts have in common.
type grant struct {
	id   stateid // whose seqid is zero until the client has been given it
	file *heldFile
	// revoked, unless statusOK, answers every use of the stateid.
	revoked status
}

// granted is an *open, a *lockState, a *delegation or a *layout.
type granted interface{ base() *grant }

func (g *grant) base() *grant { return g }

func (cl *client) addGrant(to granted, f *heldFile) {
	for cl.lastGrant = following(cl.lastGrant); cl.grants[cl.lastGrant] != nil; {
		cl.lastGrant = following(cl.lastGrant)
	}
	g := to.base()
	binary.BigEndian.PutUint64(g.id.other[:], uint64(cl.id))
	binary.BigEndian.PutUint32(g.id.other[8:], cl.lastGrant)
	g.file, cl.grants[cl.lastGrant] = f, to
	cl.addRecords(1)
}

func (cl *client) dropGrant(g *grant) {
	cl.setRevoked(g, statusOK)
	delete(cl.grants, g.id.number())
	cl.addRecords(-1)
}

// setRevoked keeps the counts behind the flags of SEQUENCE.
func (cl *client) setRevoked(g *grant, why status) {
	count := func(n int) {
		switch g.revoked {
		case errDelegRevoked:
			cl.count.revoked += n
		case errAdminRevoked:
			cl.count.broken += n
		}
	}
	count(-1)
	g.revoked = why
	count(1)
}

// advance writes a grant's next stateid, which becomes the current one.
func (c *compound) advance(g *grant) {
	g.id.seqid = following(g.id.seqid)
	c.current.stateid = g.id
	c.putStateid(g.id)
}

// lockClient is clientOf for an operation that has read its arguments. The caller unlocks the client.
func (c *compound) lockClient(id clientID) (*client, error) {
	if c.args.Failed() {
		return nil, errBadXDR
	}
	cl, err := c.clientOf(id, errStaleClientID)
	if err == nil {
		cl.mu.Lock()
	}
	return cl, err
}

// lockHolder is lockClient for an operation that has a stateid, which it replaces if it stands for the current one.
func (c *compound) lockHolder(id *stateid) (*client, error) {
	if c.args.Failed() {
		return nil, errBadXDR
	}
	// Much state ends without a word to its volume. Only in NFSv4.0, after SECINFO, can such a handle get this far.
	if c.minor == 0 && c.hasWrongFlavor(&c.current) {
		return nil, routing.ErrWrongSecurity
	}
	if c.minor > 0 && *id == currentStateid {
		*id = c.current.stateid
	}
	if id.isSpecial() {
		return nil, errBadStateid
	}
	cl, err := c.clientOf(id.client(), errStaleStateid)
	if err == nil {
		cl.mu.Lock()
	}
	return cl, err
}

// lookUp returns what a stateid names, if that is a T.
func lookUp[T granted](cl *client, id stateid) (T, error) {
	found, ok := cl.grants[id.number()].(T)
	if !ok || found.base().id.other != id.other || found.base().id.seqid == 0 {
		return found, errBadStateid
	}
	return found, nil
}

// checkSeqid judges a stateid that has led to a grant (RFC 7530, 9.1.4.4; RFC 8881, 8.2.4).
func (c *compound) checkSeqid(g *grant, id stateid) error { return g.checkSeqid(id, c.minor) }

func (g *grant) checkSeqid(id stateid, minor uint32) error {
	switch ahead := int32(id.seqid - g.id.seqid); {
	case g.revoked != statusOK:
		return g.revoked
	case ahead == 0, id.seqid == 0 && minor > 0:
		return nil
	case ahead < 0:
		return errOldStateid
	default:
		return errBadStateid
	}
}

// check is checkSeqid for a use on some file. The grant may have ended while the operation waited.
func (cl *client) check(to granted, id stateid, file fileKey) error {
	o, isOpen := to.(*open)
	if cl.grants[id.number()] != to || to.base().file.key != file || isOpen && !o.isUsable() {
		return errBadStateid
	}
	return to.base().checkSeqid(id, cl.minor)
}

// checkIO judges the stateid of a read or write, and sets the caller's Holder and Opened.
func (c *compound) checkIO(id stateid, file routing.File, use cf.Use) error {
	if c.caller.Opened = false; id == anonymousStateid || id == bypassStateid || c.caller.Forestall {
		return nil
	}
	cl, err := c.lockHolder(&id)
	if err != nil {
		return err
	}
	defer cl.mu.Unlock()
	_, c.caller.Opened, err = cl.judgeIO(id, keyOf(file), use)
	return err
}

// judgeIO returns the file of a stateid that is good for a use, and whether its open or delegation is for that use.
func (cl *client) judgeIO(id stateid, file fileKey, use cf.Use) (f *heldFile, opened bool, err error) {
	to, err := lookUp[granted](cl, id)
	if err == nil {
		err = cl.check(to, id, file)
	}
	if err != nil {
		return nil, false, err
	}
	var allowed cf.Use
	switch to := to.(type) {
	case *open:
		allowed = to.use
	case *lockState:
		allowed = to.open.use
	case *delegation:
		allowed = to.allows()
	default:
		return nil, false, errBadStateid
	}
	// A client has to read a page in order to write part of it (RFC 8881, 9.1.2).
	if use&^allowed&cf.Writing != 0 {
		return nil, false, errOpenMode
	}
	return to.base().file, use&^allowed == 0, nil
}

// noteHolder sets the caller's Holder from a stateid that need not be valid, so that its own delegation is not recalled.
func (c *compound) noteHolder(id stateid) {
	if c.minor == 0 && !id.isSpecial() {
		_, _ = c.clientOf(id.client(), errStaleStateid) // without a client, the change is a stranger's
	}
}

// testStateid implements TEST_STATEID (RFC 8881, 18.48).
func (c *compound) testStateid() error {
	count := c.args.Count()
	if count > len(c.args.Rest())/stateidSize {
		c.args.Fail()
	}
	cl, err := c.lockClient(0)
	if err != nil {
		return err
	}
	defer cl.mu.Unlock()
	c.out.Uint32(uint32(count))
	for range count {
		id := c.stateid()
		to, err := lookUp[granted](cl, id)
		if err == nil {
			err = c.checkSeqid(to.base(), id)
		}
		c.out.Uint32(uint32(statusOf(err)))
	}
	return nil
}

// freeStateid implements FREE_STATEID (RFC 8881, 18.38).
func (c *compound) freeStateid() error {
	id := c.stateid()
	cl, err := c.lockHolder(&id)
	if err != nil {
		return err
	}
	defer cl.mu.Unlock()
	to, err := lookUp[granted](cl, id)
	if err == nil {
		err = c.awaitFile(cl, to.base().file)
	}
	if err != nil {
		return err
	}
	g := to.base()
	if cl.grants[id.number()] != to {
		return errBadStateid
	}
	if g.revoked == statusOK {
		if err := c.checkSeqid(g, id); err != nil {
			return err
		}
		if l, isLock := to.(*lockState); !isLock || len(l.held) > 0 {
			return errLocksHeld
		}
	}
	switch to := to.(type) {
	case *open:
		return c.endOpen(cl, to)
	case *lockState:
		return c.endLocks(cl, to)
	case *delegation:
		cl.dropDelegation(to)
	}
	return nil
}
