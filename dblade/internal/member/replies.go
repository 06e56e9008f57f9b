package member

import (
	"time"

	"github.com/zeebo/xxh3"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

// The reply cache is two tables. Replies go into the newer. When that is old or
// large enough, the older is emptied and takes its place. So a reply is kept for
// at least one lifetime, or one budget of later replies, and takes no memory.
const (
	replyLifetime = cf.Time(5 * time.Minute)
	// AgingInterval is how often an idle member should be told the time. One
	// command ages the cache by no more than this, so that neither a stopped
	// server nor a clock that jumps makes replies expire early.
	AgingInterval = time.Minute

	maxReplyBudget = 64 << 20
	minReplyBudget = 256 << 10 // when the aggregate is full
	identitySize   = 8
)

// replyKey keeps one client's replies together and in order, so that they dirty
// few blocks. The identity, stored before the reply, tells the rest apart.
func replyKey(id *cf.RequestID) (key, identity uint64) {
	client := xxh3.Hash(id.Client[:])
	return client<<32 | uint64(id.Sequence), client ^ id.Checksum
}

// findReply reports whether a request was answered before, and how.
func findReply(r *wafl.Reader, id *cf.RequestID, reply *cf.Reply) (found bool, err error) {
	if *id == (cf.RequestID{}) {
		return false, nil
	}
	key, identity := replyKey(id)
	var table wafl.Inode
	var malformed error
	for generation := uint64(0); generation < 2 && !found; generation++ {
		if err := r.Inode(replyInodes+generation, &table); err != nil {
			return false, err
		}
		err := r.Scan(&table, key, key, func(_ uint64, value []byte) bool {
			if found = le.Uint64(value) == identity; found {
				malformed = reply.Decode(value[identitySize:])
			}
			return false
		})
		if err != nil {
			return false, err
		}
	}
	return found, malformed
}

// FindReply implements cf.Spans.
func (m *Member) FindReply(c *cf.Call, res *cf.FoundReply) error {
	return m.view(c, func(r *wafl.Reader) (err error) {
		*res = cf.FoundReply{End: ^uint64(0)}
		res.Found, err = findReply(r, &c.Request, &res.Reply)
		var table wafl.Inode
		for generation := uint64(0); generation < 2 && err == nil; generation++ {
			if err = r.Inode(replyInodes+generation, &table); err == nil {
				err = r.Scan(&table, ReplyPlace(&c.Request), res.End, func(key uint64, _ []byte) bool {
					res.End = key
					return false
				})
			}
		}
		return err
	})
}

// ReplyPlace returns a request's place in the reply cache of any member.
func ReplyPlace(id *cf.RequestID) uint64 {
	key, _ := replyKey(id)
	return key
}

// keepReply ages the cache, and adds the reply to the command being applied.
func (a *applier) keepReply() error {
	anonymous := a.command.Request == cf.RequestID{}
	if anonymous && a.command.Change != nil {
		return nil
	}
	var s state
	if err := s.open(a.tx); err != nil {
		return err
	}
	s.age += min(max(a.command.Time-s.clock, 0), cf.Time(AgingInterval))
	s.clock = a.command.Time
	table, err := a.tx.Edit(replyInodes + uint64(s.newest))
	if err != nil {
		return err
	}
	if s.age >= replyLifetime || table.Blocks()*wafl.BlockSize >= a.command.Replies {
		s.newest, s.age, s.namesBack = 1-s.newest, 0, max(s.namesBack, 1)-1
		if table, err = a.tx.Edit(replyInodes + uint64(s.newest)); err != nil {
			return err
		}
		if err := a.tx.Truncate(table, 0); err != nil {
			return err
		}
	}
	if err := s.store(a.tx); err != nil || anonymous {
		return err
	}
	key, identity := replyKey(&a.command.Request)
	a.buffer = a.reply.Append(le.AppendUint64(a.buffer[:0], identity))
	return a.tx.Put(table, key, a.buffer)
}

func replyBlocks(r *wafl.Reader) (blocks uint64, err error) {
	var table wafl.Inode
	for generation := range uint64(2) {
		if err := r.Inode(replyInodes+generation, &table); err != nil {
			return 0, err
		}
		blocks += table.Blocks()
	}
	return blocks, nil
}

// ReplyBytes returns the space of this copy's replies, or zero if only the disk could tell.
func (m *Member) ReplyBytes() uint64 {
	var blocks uint64
	_ = m.volume.View(false, func(r *wafl.Reader) (err error) { // a scrape must not wait for a disk
		blocks, err = replyBlocks(r)
		return err
	})
	return blocks * wafl.BlockSize
}

// Age lets the replies of an idle member expire. It logs nothing once they have.
func (m *Member) Age(now cf.Time) error {
	var blocks uint64
	err := m.view(&cf.Call{}, func(r *wafl.Reader) (err error) {
		blocks, err = replyBlocks(r)
		return err
	})
	if err != nil || blocks == 0 {
		return err
	}
	return m.Change(cf.Command{Time: now}, new(cf.Outcome))
}
