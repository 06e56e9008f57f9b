package wafl

import (
	"fmt"

	"github.com/sheafnas/sheaf/dblade/internal/journal"
)

// recoverLog returns the records that were carried and those logged since, and
// pins their blocks before anything is allocated.
func (a *Aggregate) recoverLog() ([]*Record, error) {
	records, err := a.readCarried()
	if err != nil {
		return nil, fmt.Errorf("reading the carried log records: %w", err)
	}
	j, frames, err := journal.Open(a.label.ring(a.disk), a.durable.tail)
	if err != nil {
		return nil, err
	}
	for i, frame := range frames {
		if frame.Checkpoint > a.durable.number {
			return nil, fmt.Errorf("%s: both copies of root %d are damaged, and the blocks of root %d may have been reused",
				a.disk.Name(), frame.Checkpoint, a.durable.number)
		}
		logged, err := decodeRecords(frame.Payload)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", a.disk.Name(), err)
		}
		// Only the last frame can have been written without the blocks that it points to.
		if i == len(frames)-1 {
			if whole, err := a.allWhole(logged); err != nil {
				return nil, err
			} else if !whole {
				j.Rewind(frame)
				break
			}
			if err := j.Rewrite(frame); err != nil {
				return nil, err
			}
		}
		records = append(records, logged...)
	}
	// After a failed flush, what it dropped may still be readable until the power goes.
	// That can be the last frame, its blocks and the root, so all are written again.
	if err := a.writeRoot(&checkpoint{root: a.durable}); err != nil {
		return nil, err
	}

	a.log.journal, a.log.head = j, j.Head()
	a.log.live.prev, a.log.live.next = &a.log.live, &a.log.live
	for _, r := range records {
		a.enlist(r)
		if r.Data != nil {
			for _, w := range r.Data.blocks {
				a.pin(w.addr)
			}
		}
	}
	// An empty frame wipes out a torn one, which later writes could otherwise make
	// whole, and vouches for those before it.
	if a.logHasRoom(nil) {
		if err := j.Append(nil, a.durable.number); err != nil {
			return nil, err
		}
		a.log.head = j.Head()
	}
	// The replay is under way, so there is no point in a consistency point for its sake.
	a.open.replayCost = min(a.open.replayCost, maxReplayCost/2)
	return records, nil
}

func (a *Aggregate) readCarried() ([]*Record, error) {
	r := Reader{agg: a, onMiss: fetchMiss}
	data := make([]byte, a.trees.carriedBytes)
	err := r.eachBlock(&a.trees.carried, 0, func(index uint64, b *block) error {
		copy(data[index*BlockSize:], b[:])
		return nil
	})
	if err != nil {
		return nil, err
	}
	return decodeRecords(data)
}

func (a *Aggregate) allWhole(records []*Record) (bool, error) {
	for _, r := range records {
		if r.Data != nil && len(r.Data.blocks) > 0 {
			if whole, err := a.secure(r.Data); !whole {
				return false, err
			}
		}
	}
	return true, nil
}
