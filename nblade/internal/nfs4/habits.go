package nfs4

import (
	"time"

	"github.com/sheafnas/sheaf/cf"
)

const (
	// soon is the time within which a second open of a file earns a delegation.
	soon = 10 * time.Second
	// coolOff is how long a file earns none after one was refused or given back.
	coolOff = time.Minute
)

// habits is the files that a client has opened lately. One may push out another, which costs a chance and no more.
type habits [1024]struct {
	file uint32
	// from and until are the seconds between which another open earns a delegation.
	from, until uint32
}

func habitOf(key fileKey) (place int, file, now uint32) {
	hash := (key.File.Inode ^ key.File.Uniquifier<<32 ^ uint64(key.Volume)<<48) * 0x9e3779b97f4a7c15
	return int(hash >> 54), uint32(hash >> 22), uint32(time.Since(started) / time.Second)
}

var started = time.Now()

func (cl *client) noteOpen(key fileKey) {
	if cl.habits == nil && !cl.canCallBack() {
		return
	} else if cl.habits == nil {
		cl.habits = new(habits)
	}
	place, file, now := habitOf(key)
	h := &cl.habits[place]
	if h.file != file {
		h.file, h.from = file, now
	}
	h.until = now + uint32(soon/time.Second)
}

func (cl *client) coolOff(key fileKey) {
	if place, file, now := habitOf(key); cl.habits != nil {
		cl.habits[place].file, cl.habits[place].from = file, now+uint32(coolOff/time.Second)
	}
}

func (cl *client) opensOften(key fileKey) bool {
	if cl.habits == nil {
		return false
	}
	place, file, now := habitOf(key)
	h := &cl.habits[place]
	return h.file == file && h.from <= now && now < h.until
}

// delegationFor returns the kind of delegation to ask the home for, or zero. Each costs two flushes of its log.
func (cl *client) delegationFor(f *heldFile, a *openArgs) cf.ClaimKind {
	kind := cf.ReadDelegation
	if a.claim == claimPrevious && a.previous == delegateWrite || a.claim != claimPrevious && a.use&cf.Writing != 0 && a.want != wantRead {
		kind = cf.WriteDelegation
	}
	switch {
	case f.delegation != nil || f.key.tree != 0 || a.isDelegated():
	case !cl.state.roomFor(cl.count.delegations+cl.count.revoked, maxClientDelegated):
	case a.claim == claimPrevious:
		if a.previous == delegateRead || a.previous == delegateWrite {
			return kind
		}
	case a.want >= wantNone || a.want == wantNothingSaid && !cl.opensOften(f.key):
	case cl.canCallBack() && !cl.lease.Reclaiming():
		return kind
	}
	return 0
}
