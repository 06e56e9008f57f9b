package nfs4

import (
	"encoding/binary"
	"errors"
	"math/rand/v2"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade/internal/routing"
)

// fileKey names a file in any tree of any volume.
type fileKey struct {
	cf.FileRef
	tree uint64 // zero if it is live
}

func keyOf(file routing.File) fileKey {
	ref, _ := file.Ref()
	return fileKey{ref, file.Number(cf.FileID{})}
}

// heldFile is all that one client has of one file.
type heldFile struct {
	key        fileKey
	file       routing.File
	opens      []*open
	delegation *delegation
	layout     *layout
	admission  *admission
	// busy is set while an operation changes the client's claims on the file, so that they
	// reach the home in the order in which they are noted here. Plain opens do not wait for it.
	busy bool
	// Opens in flight: how many, how many for each use, whether one makes a reservation, and what that denies.
	opening, reading, writing int
	reserving                 bool
	denying                   cf.Use
}

func (cl *client) heldFile(file routing.File, by *routing.Caller) *heldFile {
	key := keyOf(file)
	f := cl.files[key]
	if f == nil {
		f = &heldFile{key: key}
		cl.files[key] = f
	}
	f.file = file
	cl.readmit(f, by)
	return f
}

// uses returns what the client's opens and delegation allow together.
func (f *heldFile) uses() (use cf.Use) {
	if f.delegation != nil {
		use = f.delegation.allows()
	}
	for _, o := range f.opens {
		use |= o.use
	}
	return use
}

// tidyFile forgets a file of which the client has nothing but a layout.
func (cl *client) tidyFile(f *heldFile) {
	if len(f.opens)+f.opening == 0 && f.delegation == nil && !f.busy && cl.files[f.key] == f {
		cl.dismiss(f)
		if delete(cl.files, f.key); f.layout != nil {
			cl.takeBack(f.layout, modeAny)
		}
	}
}

// awaitFile waits until the caller may change the client's claims on a file.
func (c *compound) awaitFile(cl *client, f *heldFile) error {
	return c.await(cl, func() bool { return !f.busy && !f.reserving })
}

// claim sends a Stake for a grant, whose file must not be busy. What is in its way is left in c.obstacle.
func (c *compound) claim(cl *client, g *grant, step uint16, action cf.Action, claim cf.Claim) error {
	if c.caller.NoWait {
		return cf.ErrWouldBlock
	}
	c.identify(step)
	// An operation may stake for several grants, and for fewer when it is retransmitted.
	salted := c.caller.Request.Client[4:8]
	binary.BigEndian.PutUint32(salted, binary.BigEndian.Uint32(salted)^g.id.number())
	c.stake.Action, c.stake.Claim, c.caller.Opened = action, claim, true

	f, file := g.file, g.file.file
	f.busy = true
	defer func() {
		f.busy, c.stake = false, cf.Stake{}
		cl.wake()
	}()
	err := cl.unlocked(func() error { return c.fs.Stake(&c.caller, file, &c.stake, &c.obstacle) })
	if (action == cf.Surrender || action == cf.Narrow) && errors.Is(err, cf.ErrStale) {
		return nil // the volume is gone
	}
	if action != cf.Take {
		return untilThereIsSpace(err)
	}
	return err
}

// untilThereIsSpace has a client repeat a release or a reclaim. After NOSPC it would forget
// the claim, which would then stay for as long as the client does, or be lost.
func untilThereIsSpace(err error) error {
	if errors.Is(err, cf.ErrNoSpace) {
		return errDelay
	}
	return err
}

// mayHaveHappened reports whether a Stake that failed could still have been logged.
func mayHaveHappened(err error) bool {
	return errors.Is(err, cf.ErrUnavailable) || cf.StatusOf(err) == cf.ErrIO
}

// errand returns what the server needs to act for a client that has not called.
func (cl *client) errand() *compound {
	c := &compound{fs: cl.state.fs}
	c.state, c.minor = cl.state, cl.minor
	c.caller = routing.Caller{Client: cl.address, Purpose: routing.ToRelease, Anonymous: true, Abandoned: cl.ctx.Done(), Holder: cl.lease.Holder()}
	binary.BigEndian.PutUint64(c.id.Client[:], uint64(cl.id))
	binary.BigEndian.PutUint64(c.id.Client[8:], rand.Uint64())
	return c
}
