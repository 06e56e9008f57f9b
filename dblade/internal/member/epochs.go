package member

import (
	"cmp"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

// The spans table has a record of each span that this member had a share in, until its epoch is
// purged. At the lead it is the commit. Elsewhere it keeps a repeated share from being applied again.

// maxPurged bounds the records that one log entry drops.
const maxPurged = 1024

// epochs is a member's place among them.
type epochs struct {
	current cf.Epoch // it commits no span that is more than one older
	floor   cf.Epoch // it takes no share that is older
}

func (e epochs) hasClosed(epoch cf.Epoch) bool { return epoch+1 < e.current }

// recordKey keeps each epoch together, and in it the spans of each lead in order. The second span to get a key starts again.
func recordKey(id cf.SpanID) uint64 {
	const sequenceBits, termStride = 26, 1 << 20
	return uint64(id.Epoch)<<32 | uint64(id.Lead)%64<<sequenceBits | (id.Ticket.Term*termStride+id.Ticket.Count)%(1<<sequenceBits)
}

// spanRecord is empty but at the lead.
type spanRecord struct {
	ticket cf.Ticket
	others cf.MemberSet
}

func decodeRecord(value []byte) spanRecord {
	if len(value) == 0 {
		return spanRecord{}
	}
	return spanRecord{cf.Ticket{Term: le.Uint64(value), Count: le.Uint64(value[8:])}, cf.MemberSet(le.Uint64(value[16:]))}
}

func findRecord(r *wafl.Reader, id cf.SpanID) (record spanRecord, found bool, err error) {
	var table wafl.Inode
	if err := r.Inode(spansInode, &table); err != nil {
		return record, false, err
	}
	err = r.Scan(&table, recordKey(id), recordKey(id), func(_ uint64, value []byte) bool {
		record, found = decodeRecord(value), true
		return false
	})
	return record, found, err
}

// record admits the span that is being applied, and adopts its epoch.
func (a *applier) record() error {
	op := a.span
	var s state
	_, taken, err := findRecord(&a.tx.Reader, op.ID)
	if err = cmp.Or(err, s.load(&a.tx.Reader), checkEra(&a.tx.Reader, op.Era)); err != nil || op.Others == 0 {
		return err
	}
	if taken || op.ID.Epoch < s.epochs.floor || a.leads() && s.epochs.hasClosed(op.ID.Epoch) {
		return cf.ErrOutdated
	}
	if op.ID.Epoch > s.epochs.current {
		s.epochs.current = op.ID.Epoch
		if err := s.store(a.tx); err != nil {
			return err
		}
	}
	table, err := a.tx.Edit(spansInode)
	if err != nil {
		return err
	}
	if a.buffer = a.buffer[:0]; a.leads() {
		a.buffer = le.AppendUint64(le.AppendUint64(le.AppendUint64(a.buffer, op.ID.Ticket.Term), op.ID.Ticket.Count), uint64(op.Others))
	}
	return a.tx.Put(table, recordKey(op.ID), a.buffer)
}

func (a *applier) stepEpoch(op *cf.EpochStep) error {
	var s state
	if err := s.open(a.tx); err != nil {
		return err
	}
	if s.epochs.current = max(s.epochs.current, op.Epoch); op.Action != cf.Purge {
		return s.store(a.tx)
	}
	s.epochs.floor = max(s.epochs.floor, op.Epoch)
	keys, err := purgeable(&a.tx.Reader, op, maxPurged)
	if err != nil {
		return err
	}
	table, err := a.tx.Edit(spansInode)
	for i := 0; i < len(keys) && err == nil; i++ {
		err = a.tx.Delete(table, keys[i])
	}
	return cmp.Or(err, s.store(a.tx))
}

func purgeable(r *wafl.Reader, op *cf.EpochStep, limit int) (keys []uint64, err error) {
	var table wafl.Inode
	if err := r.Inode(spansInode, &table); err != nil || op.Epoch == 0 {
		return nil, err
	}
	err = r.Scan(&table, 0, uint64(op.Epoch)<<32-1, func(key uint64, value []byte) bool {
		if decodeRecord(value).others&op.Silent == 0 {
			keys = append(keys, key)
		}
		return len(keys) < limit
	})
	return keys, err
}

// CanPurge reports whether a purge would drop any record.
func (m *Member) CanPurge(op *cf.EpochStep) (can bool, err error) {
	err = m.view(&cf.Call{}, func(r *wafl.Reader) error {
		keys, err := purgeable(r, op, 1)
		can = len(keys) > 0
		return err
	})
	return can, err
}

// Epoch returns the member's current one, and whether it has records of spans.
func (m *Member) Epoch() (current cf.Epoch, hasRecords bool, err error) {
	err = m.view(&cf.Call{}, func(r *wafl.Reader) error {
		var s state
		var table wafl.Inode
		err := cmp.Or(s.load(r), r.Inode(spansInode, &table))
		current, hasRecords = s.epochs.current, table.Blocks() > 0
		return err
	})
	return current, hasRecords, err
}

// Verdict says what the log has made of a span that this member leads.
func (m *Member) Verdict(id cf.SpanID) (verdict cf.Verdict, err error) {
	err = m.view(&cf.Call{}, func(r *wafl.Reader) error {
		var s state
		record, _, err := findRecord(r, id)
		switch err = cmp.Or(err, s.load(r)); {
		case record.ticket == id.Ticket:
			verdict = cf.Committed
		case s.epochs.hasClosed(id.Epoch):
			verdict = cf.Abandoned
		default:
			verdict = cf.UnderWay
		}
		return err
	})
	return verdict, err
}

// SpansApplied counts the shares and commits since this copy started.
func (m *Member) SpansApplied() uint64 { return m.spansApplied.Load() }

// SpanBytes returns the space of this copy's undo records and records of spans, or zero if only the disk could tell.
func (m *Member) SpanBytes() uint64 {
	var undos, records wafl.Inode
	_ = m.volume.View(false, func(r *wafl.Reader) error { // a scrape must not wait for a disk
		return cmp.Or(r.Inode(undoInode, &undos), r.Inode(spansInode, &records))
	})
	return (undos.Blocks() + records.Blocks()) * wafl.BlockSize
}
