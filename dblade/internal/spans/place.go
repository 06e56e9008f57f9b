package spans

import (
	"errors"
	"sync"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/vldb"
)

// shunTime is how long a member that has failed to take a directory is offered none.
const shunTime = 5 * time.Second

// places deals a member's new directories to all members in turn.
type places struct {
	mu      sync.Mutex
	dealt   int
	shunned map[cf.MemberID]sched.Instant // until when
}

func (p *places) next(v *vldb.Volume, self cf.MemberID, now sched.Instant) cf.MemberID {
	p.mu.Lock()
	defer p.mu.Unlock()
	for range v.Members {
		p.dealt++
		if id := v.Members[(int(uint32(self))+p.dealt)%len(v.Members)].ID; now >= p.shunned[id] {
			return id
		}
	}
	return self
}

func (p *places) shun(id cf.MemberID, now sched.Instant) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.shunned == nil {
		p.shunned = map[cf.MemberID]sched.Instant{}
	}
	p.shunned[id] = now + shunTime
}

// mkdir reports whether it made the directory on another member. If not, it is this member's to make or to refuse.
func (op *operation) mkdir() (made bool) {
	span, err := op.survey()
	if err != nil || span.Refusal != cf.OK {
		return false
	}
	if answered, _, err := op.member.Answered(&op.call.Request); answered || err != nil {
		return false
	}
	self := op.member.ID()
	if span.Taker = op.places.next(op.volume, self, op.Scheduler.Now()); span.Taker == self {
		return false
	}
	span.Share, span.Began = op.volume.ShareOf(span.Taker), op.now()
	err = op.try(span)
	if !span.Done.File.After.Valid() && (errors.Is(err, cf.ErrUnavailable) || errors.Is(err, cf.ErrNoSpace)) {
		op.places.shun(span.Taker, op.Scheduler.Now())
	}
	return err == nil
}
