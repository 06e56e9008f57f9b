package nlm

import (
	"fmt"
	"math"
	"strconv"
	"strings"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade/internal/xdr"
)

// Procedure numbers (RFC 1813, 6.2).
const (
	procNull = iota
	procTest
	procLock
	procCancel
	procUnlock
	procGranted
	procShare   = 20
	procUnshare = 21
	procNMLock  = 22
	procFreeAll = 23

	// TEST to GRANTED each have a one-way form, and another that carries its result.
	asMessage = 5
	asResult  = 10
)

// maxObject bounds a name, cookie, handle or owner. A message has at most one of each.
const (
	maxObject  = 1024
	maxMessage = 4*(4+maxObject) + 64
	maxResult  = 4 + maxObject + 64
)

// status is nlm4_stats.
type status uint32

const (
	granted status = iota
	denied
	noLocks
	blocked
	gracePeriod // the only way to say "ask again"; Linux does after 5 s
	deadlock
	readOnly
	staleHandle
	tooBig
	failed
)

// isFailure tells trouble from the answers that programs get in the ordinary course of things.
func (s status) isFailure() bool {
	return s == noLocks || s == gracePeriod || s == staleHandle || s == failed
}

var statusLabels = [...]string{"granted", "denied", "denied_nolocks", "blocked", "denied_grace_period", "deadlck", "rofs", "stale_fh", "fbig", "failed"}

// args is the arguments of any procedure that names a file. They are copied, since a waiter keeps them.
type args struct {
	cookie, name, handle, owner string

	svid             uint32
	offset, length   uint64
	block, exclusive bool
	state            uint32 // the host's NSM state; zero if it is not monitored
	use, deny        cf.Use
}

func readObject(r *xdr.Reader) string { return string(r.OpaqueUpTo(maxObject)) }

// decode ignores the reclaim flag: no lock is ever lost, so a reclaim takes what its owner already has.
func (a *args) decode(procedure uint32, r *xdr.Reader) {
	locks := procedure == procLock || procedure == procNMLock
	shares := procedure == procShare || procedure == procUnshare
	a.cookie = readObject(r)
	if locks || procedure == procCancel {
		a.block = r.Bool()
	}
	if !shares && procedure != procUnlock {
		a.exclusive = r.Bool()
	}
	a.name, a.handle, a.owner = readObject(r), readObject(r), readObject(r)
	if shares {
		a.deny, a.use = cf.Use(r.Enum(3)), cf.Use(r.Enum(3))
		r.Bool()
		return
	}
	a.svid, a.offset, a.length = r.Uint32(), r.Uint64(), r.Uint64()
	if locks {
		r.Bool()
		a.state = r.Uint32()
	}
	if procedure == procNMLock {
		a.block, a.state = false, 0 // such a host takes no calls
	}
}

// encodeGrant returns the arguments of GRANTED. Linux finds its waiter by the
// handle, svid and range, and by the address that the call comes from.
func (a *args) encodeGrant(cookie string) []byte {
	w := xdr.NewWriter(make([]byte, maxMessage))
	w.String(cookie)
	w.Bool(a.exclusive)
	w.String(a.name)
	w.String(a.handle)
	w.String(a.owner)
	w.Uint32(a.svid)
	w.Uint64(a.offset)
	w.Uint64(a.length)
	return w.Bytes()
}

// lock returns the lock that is meant, or cf.ErrTooBig for a range that wraps around.
func (a *args) lock() (cf.Claim, error) {
	claim := cf.Claim{Kind: cf.ReadLock, Owner: cf.Shorten(fmt.Appendf(nil, "%d %s", a.svid, a.owner)), First: a.offset, Last: cf.ToTheEnd}
	if a.exclusive {
		claim.Kind = cf.WriteLock
	}
	if a.length != 0 {
		claim.Last = a.offset + a.length - 1
	}
	if claim.Last < claim.First {
		return claim, cf.ErrTooBig
	}
	return claim, nil
}

func (a *args) reservation() cf.Claim {
	return cf.Claim{Kind: cf.Reservation, Owner: cf.Shorten([]byte(a.owner)), Use: a.use, Deny: a.deny}
}

// svidOf reads the svid back from the owner of a lock that was taken through NLM.
func svidOf(owner []byte) uint32 {
	digits, _, _ := strings.Cut(string(owner), " ")
	svid, _ := strconv.ParseUint(digits, 10, 32)
	return uint32(svid)
}

// result is the results of any procedure that names a file.
type result struct {
	status status
	rival  cf.Claim // what is in the way of a TEST
	svid   uint32   // the rival's
}

func (res *result) encode(procedure uint32, cookie string, w *xdr.Writer) {
	w.String(cookie)
	w.Uint32(uint32(res.status))
	switch {
	case procedure == procShare || procedure == procUnshare:
		w.Uint32(0) // the sequence, which has no meaning
	case procedure == procTest && res.status == denied:
		w.Bool(res.rival.Kind != cf.ReadLock)
		w.Uint32(res.svid)
		w.String("") // another's owner handle is of no use to a client
		w.Uint64(res.rival.First)
		if res.rival.Last >= math.MaxInt64 {
			w.Uint64(0) // clients' offsets are signed
		} else {
			w.Uint64(res.rival.Last - res.rival.First + 1)
		}
	}
}
