package wafl

import (
	"fmt"
	"math"
	"sync"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/sheafnas/sheaf/dblade/internal/disk"
	"github.com/sheafnas/sheaf/dblade/internal/journal"
)

// recordLog tracks the records in the journal. A consistency point carries the
// live ones forward, so it can always trim the whole journal.
type recordLog struct {
	appending sync.Mutex // guards journal
	journal   *journal.Journal

	// Aggregate.mu guards the rest.
	head journal.Position // every live record is before it
	live Record           // the sentinel of a ring, oldest first
}

// Append returns once the records, and the data staged for them, are durable.
// It flushes once, unless they fill more than one frame.
func (a *Aggregate) Append(records []*Record) error {
	a.log.appending.Lock()
	defer a.log.appending.Unlock()
	for len(records) > 0 {
		payload, n := a.log.journal.Payload(), 0
		for ; n < len(records) && records[n].maxSize() <= cap(payload)-len(payload); n++ {
			payload = records[n].append(payload)
		}
		if n == 0 {
			return fmt.Errorf("a log record of %d bytes is too large", len(records[0].Body))
		}
		if err := a.appendFrame(payload, records[:n]); err != nil {
			return err
		}
		records = records[n:]
	}
	return nil
}

func (a *Aggregate) appendFrame(payload []byte, records []*Record) error {
	var checkpoint uint64
	err := a.checkpointWhile(func() bool {
		a.mu.Lock()
		defer a.mu.Unlock()
		checkpoint = a.durable.number
		return !a.logHasRoom(payload) || a.open.replayCost+a.frozen.replayCost >= maxReplayCost
	})
	if err != nil {
		return err
	}
	began := time.Now()
	if err := a.writeStaged(records); err != nil {
		return err
	}
	if err := a.log.journal.Append(payload, checkpoint); err != nil {
		return err
	}
	if a.options.OnFlush != nil {
		a.options.OnFlush(time.Since(began))
	}
	a.counts.blocksLogged.Add(journal.BlocksFor(payload))

	a.mu.Lock()
	defer a.mu.Unlock()
	a.log.head = a.log.journal.Head()
	for _, r := range records {
		a.enlist(r)
	}
	a.publish()
	return nil
}

func (a *Aggregate) logHasRoom(payload []byte) bool {
	return uint64(a.log.head-a.durable.tail)+journal.BlocksFor(payload) <= a.label.logBlocks
}

func (a *Aggregate) enlist(r *Record) {
	live := &a.log.live
	r.prev, r.next = live.prev, live
	r.prev.next, live.prev = r, r
	a.open.replayCost += r.replayCost()
}

// Retire ends the life of a record that will not be applied. Until the next
// consistency point, a crash brings it back.
func (a *Aggregate) Retire(r *Record) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.retire(r, false)
	a.publish()
}

// RetireStream retires every live record of a stream.
func (a *Aggregate) RetireStream(stream uint64) {
	a.mu.Lock()
	defer a.mu.Unlock()
	for r := a.log.live.next; r != &a.log.live; {
		if r = r.next; r.prev.Stream == stream {
			a.retire(r.prev, false)
		}
	}
	a.publish()
}

func (a *Aggregate) retire(r *Record, dataLinked bool) {
	r.prev.next, r.next.prev = r.next, r.prev
	r.prev, r.next = nil, nil
	if r.Data != nil {
		a.unpin(r.Data, dataLinked)
		r.Data = nil
	}
}

// carried is the live records at a consistency point. It bypasses the cache,
// which has no room set aside for it.
type carried struct {
	data   []byte
	blocks []writtenBlock
}

func (tx *Tx) carryRecords() (c carried, err error) {
	a, size := tx.agg, 0
	if err := tx.punch(&a.trees.carried, 0, 0, math.MaxUint64); err != nil {
		return c, err
	}
	for r := a.log.live.next; r != &a.log.live; r = r.next {
		size += r.maxSize()
	}
	c.data = disk.Buffer(disk.BlocksFor(size))[:0]
	for r := a.log.live.next; r != &a.log.live; r = r.next {
		c.data = r.append(c.data)
	}
	a.trees.carried, a.trees.carriedBytes = pointer{}, uint64(len(c.data))
	c.data = c.data[:disk.BlocksFor(len(c.data))*BlockSize]
	for at := 0; at < len(c.data); at += BlockSize {
		addr, err := a.allocate(&tx.Reader, metadataStream)
		if err != nil {
			return c, err
		}
		a.open.held.add(addr)
		c.blocks = append(c.blocks, writtenBlock{addr, xxh3.Hash(c.data[at : at+BlockSize])})
	}
	return c, tx.link(&a.trees.carried, 0, c.blocks)
}
