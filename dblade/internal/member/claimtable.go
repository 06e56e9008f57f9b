package member

import (
	"bytes"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

// The claims table has a row for each claim. A key is the file's inode number and a slot.
// A file's locks come first and its reservations and delegations apart, so that I/O never reads the locks. The
// table is in no snapshot, so after a restore a row may be of a file that is gone.
const (
	slotBits         = 16
	firstReservation = 1 << (slotBits - 1)

	atClaimClient = 8 // after the file's uniquifier
	atClaimFirst  = 16
	atClaimLast   = 24
	atClaimIndex  = 32
	atClaimSince  = 40
	atClaimTurn   = 48
	atClaimKind   = 52
	atClaimUse    = 53
	atClaimDeny   = 54
	atClaimOwner  = 55
)

// Row is a claim where it is stored.
type Row struct {
	cf.Claim
	File cf.FileID
	Key  uint64
}

// Ref names the row for cf.DropClaims.
func (w *Row) Ref() cf.ClaimRef { return cf.ClaimRef{Key: w.Key, Index: w.Index} }

// kept returns a copy that outlasts its scan.
func (w Row) kept() Row {
	w.Owner = bytes.Clone(w.Owner)
	return w
}

func decodeRow(key uint64, b []byte) Row {
	return Row{Key: key, File: cf.FileID{Inode: key >> slotBits, Uniquifier: le.Uint64(b)}, Claim: cf.Claim{
		Holder: cf.Holder{Client: cf.ClientID(le.Uint64(b[atClaimClient:])), Turn: cf.Turn(le.Uint32(b[atClaimTurn:]))},
		First:  le.Uint64(b[atClaimFirst:]), Last: le.Uint64(b[atClaimLast:]),
		Index: le.Uint64(b[atClaimIndex:]), Since: cf.Time(le.Uint64(b[atClaimSince:])),
		Kind: cf.ClaimKind(b[atClaimKind]), Use: cf.Use(b[atClaimUse]), Deny: cf.Use(b[atClaimDeny]), Owner: b[atClaimOwner:],
	}}
}

func (w *Row) append(b []byte) []byte {
	for _, n := range [...]uint64{w.File.Uniquifier, uint64(w.Holder.Client), w.First, w.Last, w.Index, uint64(w.Since)} {
		b = le.AppendUint64(b, n)
	}
	return append(append(le.AppendUint32(b, uint32(w.Holder.Turn)), byte(w.Kind), byte(w.Use), byte(w.Deny)), w.Owner...)
}

// keyRange is the keys from first to last.
type keyRange struct{ first, last uint64 }

var allClaims = keyRange{0, ^uint64(0)}

func locksOf(inode uint64) keyRange {
	return keyRange{inode << slotBits, inode<<slotBits + cf.MaxFileLocks - 1}
}

func reservationsOf(inode uint64) keyRange {
	return keyRange{inode<<slotBits + firstReservation, inode<<slotBits + firstReservation + cf.MaxFileReservations - 1}
}

func claimsOf(inode uint64) keyRange {
	return keyRange{locksOf(inode).first, reservationsOf(inode).last}
}

func scanClaims(r *wafl.Reader, keys keyRange, visit func(Row) bool) error {
	var table wafl.Inode
	if err := r.Inode(claimsInode, &table); err != nil {
		return err
	}
	return r.Scan(&table, keys.first, keys.last, func(key uint64, value []byte) bool { return visit(decodeRow(key, value)) })
}

func hasClaims(r *wafl.Reader, keys keyRange) (found bool, err error) {
	err = scanClaims(r, keys, func(Row) bool {
		found = true
		return false
	})
	return found, err
}

func (a *applier) putRow(w *Row) error {
	table, err := a.tx.Edit(claimsInode)
	if err != nil {
		return err
	}
	a.buffer = w.append(a.buffer[:0])
	if err := a.tx.Put(table, w.Key, a.buffer); err != nil {
		return err
	}
	return a.tally(w.Holder.Client, +1)
}

func (a *applier) deleteRows(rows []Row) error {
	for i := range rows {
		table, err := a.tx.Edit(claimsInode)
		if err == nil {
			err = a.tx.Delete(table, rows[i].Key)
		}
		if err == nil {
			err = a.tally(rows[i].Holder.Client, -1)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// deleteClaims deletes the rows in a range for which doomed holds.
func (a *applier) deleteClaims(keys keyRange, doomed func(Row) bool) error {
	table, err := a.tx.Edit(claimsInode)
	if err != nil {
		return err
	}
	var rows []Row
	err = a.tx.Scan(table, keys.first, keys.last, func(key uint64, value []byte) bool {
		if w := decodeRow(key, value); doomed(w) {
			rows = append(rows, w)
		}
		return true
	})
	if err != nil {
		return err
	}
	return a.deleteRows(rows)
}

func (a *applier) dropClaims(op *cf.DropClaims) error {
	for _, ref := range op.Claims {
		if err := a.deleteClaims(keyRange{ref.Key, ref.Key}, func(w Row) bool { return w.Index == ref.Index }); err != nil {
			return err
		}
	}
	for _, client := range op.Clients {
		if err := a.forgetClient(client); err != nil {
			return err
		}
	}
	return nil
}

// Claims returns up to cf.MaxDropped rows from a key on, of one inode unless that is zero.
func (m *Member) Claims(inode, from uint64) (rows []Row, err error) {
	keys := keyRange{from, ^uint64(0)}
	if inode != 0 {
		keys = keyRange{max(from, claimsOf(inode).first), claimsOf(inode).last}
	}
	err = m.view(&cf.Call{}, func(r *wafl.Reader) error {
		rows = rows[:0]
		return scanClaims(r, keys, func(w Row) bool {
			rows = append(rows, w.kept())
			return len(rows) < cf.MaxDropped
		})
	})
	return rows, err
}

// RestoredAt returns the index at which this copy was last restored, or zero.
func (m *Member) RestoredAt() uint64 { return m.volume.Restored().Index }
