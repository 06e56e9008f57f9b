package nfs4

import (
	"errors"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade/internal/routing"
)

// The values of createmode4.
const (
	unchecked = iota
	guarded
	exclusive
	exclusiveWithAttrs
)

// The values of open_claim_type4.
const (
	claimNull = iota
	claimPrevious
	claimDelegateCur
	claimDelegatePrev
	claimFH
	claimDelegateCurFH
	claimDelegatePrevFH
)

// The wishes for a delegation, in the second byte of share_access.
const (
	wantNothingSaid = iota
	wantRead
	wantWrite
	wantAny
	wantNone
	wantCancel

	wantShift = 8
	// wantHints are two that are for WANT_DELEGATION, and two of RFC 9754. All may be ignored.
	wantHints = 0x30000 | 0x300000

	bothUses = cf.Reading | cf.Writing
)

// openArguments is the values of access, denial, wish, claim and create mode that OPEN serves (RFC 9754, 3).
var openArguments = [...]uint32{
	1<<cf.Reading | 1<<cf.Writing | 1<<bothUses,
	1<<0 | 1<<cf.Reading | 1<<cf.Writing | 1<<bothUses,
	1<<wantAny | 1<<wantNone | 1<<wantCancel,
	1<<claimNull | 1<<claimPrevious | 1<<claimDelegateCur | 1<<claimFH | 1<<claimDelegateCurFH,
	1<<unchecked | 1<<guarded | 1<<exclusive | 1<<exclusiveWithAttrs,
}

// The steps of an operation that makes several changes.
const (
	stepCreate uint16 = iota
	stepReserve
	stepTruncate
	stepNarrow
	stepDelegate
	stepLock
	stepUnlock // and those after it
)

// openArgs is an OPEN4args, and what is known of its file.
type openArgs struct {
	use, deny cf.Use
	want      uint32
	owner     []byte

	create   bool
	how      uint32
	attr     cf.NewAttr
	given    bitmap
	verifier uint64

	claim      uint32
	name       []byte
	previous   uint32  // the type of the delegation that is reclaimed
	delegation stateid // that is claimed

	file, parent routing.File
	created      bool
	dir          changeInfo
}

// shareModes reads share_access and share_deny.
func (c *compound) shareModes() (use, deny cf.Use, want uint32) {
	access, denied := c.args.Uint32(), c.args.Uint32()
	if c.minor > 0 {
		want = access >> wantShift & 0xff
		access &^= 0xff<<wantShift | wantHints
	}
	if access == 0 || access|denied > uint32(bothUses) || want > wantCancel {
		c.reject(errInval)
	}
	return cf.Use(access), cf.Use(denied), want
}

func (c *compound) readOpen(a *openArgs) (id clientID) {
	*a = openArgs{}
	a.use, a.deny, a.want = c.shareModes()
	id, a.owner = c.stateOwner()
	lastHow, lastClaim := uint32(exclusiveWithAttrs), uint32(claimDelegatePrevFH)
	if c.minor == 0 {
		lastHow, lastClaim = exclusive, claimDelegatePrev
	}
	if a.create = c.args.Bool(); a.create {
		if a.how = c.args.Enum(lastHow); a.how >= exclusive {
			a.verifier = c.args.Uint64()
		}
		if a.how != exclusive {
			a.attr, a.given = c.newAttr()
		}
	}
	switch a.claim = c.args.Enum(lastClaim); a.claim {
	case claimNull:
		a.name = c.name()
	case claimPrevious:
		a.previous = c.args.Enum(delegateNoneBecause)
	case claimDelegateCur:
		a.delegation, a.name = c.stateid(), c.name()
	case claimDelegateCurFH:
		a.delegation = c.stateid()
	case claimDelegatePrev:
		c.args.Opaque()
		fallthrough
	case claimDelegatePrevFH:
		c.reject(errNotSupp) // a client's reboot ends its delegations
	}
	if a.create && a.claim != claimNull {
		c.reject(errInval)
	}
	return id
}

// stateOwner reads a state_owner4.
func (c *compound) stateOwner() (clientID, []byte) {
	return clientID(c.args.Uint64()), cf.Shorten(c.args.OpaqueUpTo(maxOpaque))
}

func (a *openArgs) isDelegated() bool {
	return a.claim == claimDelegateCur || a.claim == claimDelegateCurFH
}

// truncates reports whether the open empties a file that was there (RFC 8881, 18.16.3).
func (a *openArgs) truncates() bool {
	return a.create && !a.created && a.attr.Has(cf.SetSize) && a.attr.Size == 0
}

// findToOpen finds or makes the file, and leaves the current handle as it is.
func (c *compound) findToOpen(a *openArgs) (err error) {
	if a.name == nil {
		a.file, err = c.file()
		return err
	}
	if a.parent = c.current.file; a.create && a.how != unchecked {
		return c.createToOpen(a)
	}
	// The member would truncate before anyone has looked at reservations, so it never reuses a file.
	if err = c.lookUpToOpen(a); !a.create || statusOf(err) != errNoEnt {
		return err
	}
	if err = c.createToOpen(a); !errors.Is(err, cf.ErrExists) {
		return err
	}
	if err = c.lookUpToOpen(a); statusOf(err) == errNoEnt {
		return errDelay // it came and went
	}
	return err
}

func (c *compound) lookUpToOpen(a *openArgs) (err error) {
	if a.file, err = c.find(a.name); err != nil {
		return err
	}
	a.dir = noChangeOf(&c.found.Dir)
	return c.wantOpenable(c.found.File.Type)
}

// wantOpenable differs from wantRegular in NFSv4.0 (RFC 7530, 16.16.5).
func (c *compound) wantOpenable(kind cf.FileType) error {
	if c.minor == 0 && kind != cf.Regular && kind != cf.Directory {
		return errSymlink
	}
	return c.wantRegular(kind)
}

func (c *compound) createToOpen(a *openArgs) error {
	dir, err := c.fileToChange()
	if err != nil {
		return err
	} else if c.caller.NoWait {
		return cf.ErrWouldBlock
	}
	op := &c.op.create
	if *op = (cf.Create{Name: a.name, Type: cf.Regular, Attr: a.attr, Verifier: a.verifier}); a.how >= exclusive {
		op.IfExists = cf.ReuseIfVerified
	}
	c.identify(stepCreate)
	if err := c.fs.Create(&c.caller, dir, op, &c.outcome); err != nil {
		return c.explain(&c.current, err)
	}
	a.file, a.created, a.dir = dir.Sibling(&c.outcome.File.After), true, changeOf(&c.outcome.Dir)
	return nil
}
