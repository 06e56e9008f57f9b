package member

import (
	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

// The holders table has a row for each client that has opened or changed something here.
//
// A client that loses its N-blade sends its requests again under new identities, which the
// reply cache cannot match. The old N-blade may only be frozen, and send the old ones later.
// The turn in the row is what keeps such a write from landing on top of newer ones.
type holderRow struct {
	turn   cf.Turn // the highest seen
	claims uint32
}

func findHolder(r *wafl.Reader, table *wafl.Inode, client cf.ClientID) (row holderRow, err error) {
	err = r.Scan(table, uint64(client), uint64(client), func(_ uint64, value []byte) bool {
		row = holderRow{cf.Turn(le.Uint32(value)), le.Uint32(value[4:])}
		return false
	})
	return row, err
}

func (a *applier) editHolder(client cf.ClientID, edit func(*holderRow) error) error {
	table, err := a.tx.Edit(holdersInode)
	if err != nil {
		return err
	}
	row, err := findHolder(&a.tx.Reader, table, client)
	if err == nil {
		err = edit(&row)
	}
	if err != nil {
		return err
	}
	a.buffer = le.AppendUint32(le.AppendUint32(a.buffer[:0], uint32(row.turn)), row.claims)
	return a.tx.Put(table, uint64(client), a.buffer)
}

// checkTurn refuses a command of an earlier turn, and reports whether it is the first of a later one.
func checkTurn(r *wafl.Reader, h cf.Holder) (isNew bool, err error) {
	if h.Client == 0 {
		return false, nil
	}
	var table wafl.Inode
	if err := r.Inode(holdersInode, &table); err != nil {
		return false, err
	}
	row, err := findHolder(r, &table, h.Client)
	if err == nil && h.Turn < row.turn {
		err = cf.ErrFenced
	}
	return h.Turn > row.turn, err
}

// Introduce logs a holder's turn, unless the member has it.
func (m *Member) Introduce(c *cf.Call, now cf.Time) error {
	var isNew bool
	err := m.view(c, func(r *wafl.Reader) (err error) {
		isNew, err = checkTurn(r, c.Holder)
		return err
	})
	switch {
	case err != nil || !isNew:
		return err
	case c.NoWait:
		return cf.ErrWouldBlock
	default:
		return m.Change(cf.Command{Time: now, Holder: c.Holder}, new(cf.Outcome))
	}
}

func (a *applier) noteTurn() error {
	return a.editHolder(a.command.Holder.Client, func(row *holderRow) error {
		row.turn = a.command.Holder.Turn
		return nil
	})
}

func (a *applier) tally(client cf.ClientID, n int) error {
	return a.editHolder(client, func(row *holderRow) error {
		if row.claims = uint32(int(row.claims) + n); n > 0 && row.claims > cf.MaxClientClaims {
			return cf.ErrTooManyClaims
		}
		return nil
	})
}

func (a *applier) forgetClient(client cf.ClientID) error {
	table, err := a.tx.Edit(holdersInode)
	if err != nil {
		return err
	}
	if row, err := findHolder(&a.tx.Reader, table, client); err != nil || row.claims > 0 {
		return err
	}
	return a.tx.Delete(table, uint64(client))
}

// Holders returns up to cf.MaxDropped of those in the table, from an id on.
func (m *Member) Holders(first cf.ClientID) (holders []cf.Holder, err error) {
	err = m.view(&cf.Call{}, func(r *wafl.Reader) error {
		var table wafl.Inode
		if err := r.Inode(holdersInode, &table); err != nil {
			return err
		}
		holders = holders[:0]
		return r.Scan(&table, uint64(first), ^uint64(0), func(key uint64, value []byte) bool {
			holders = append(holders, cf.Holder{Client: cf.ClientID(key), Turn: cf.Turn(le.Uint32(value))})
			return len(holders) < cf.MaxDropped
		})
	})
	return holders, err
}
