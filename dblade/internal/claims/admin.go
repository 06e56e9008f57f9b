package claims

import (
	"slices"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade/internal/member"
)

// List implements cf.Claims.
func (a *Arbiter) List(q cf.ClaimQuery) (cf.ClaimPage, error) {
	page, _, err := a.find(q)
	return page, err
}

// Break implements cf.Claims. The holders hear of it first, so that they stop using a lock before a rival has it.
func (a *Arbiter) Break(q cf.ClaimQuery) (cf.ClaimPage, error) {
	page, rows, err := a.find(q)
	if err != nil {
		return cf.ClaimPage{}, err
	}
	m := a.Volumes.Map()
	var silent []cf.NodeID // their clients find out when they reclaim
	for i := range rows {
		record := m.Client(rows[i].Holder.Client)
		if record == nil || !record.Leased() || slices.Contains(silent, record.Node) {
			continue
		}
		if a.Holders.Holders(record.Node).Broken(a.Context, cf.Held{FileRef: a.ref(rows[i].File), Claim: rows[i].Claim}) != nil {
			silent = append(silent, record.Node)
		}
	}
	return page, a.drop(rows)
}

func (a *Arbiter) find(q cf.ClaimQuery) (page cf.ClaimPage, rows []member.Row, err error) {
	if rows, err = a.member.Claims(q.Inode, q.From); len(rows) == cf.MaxDropped {
		page.Next = rows[len(rows)-1].Key + 1
	}
	m := a.Volumes.Map()
	rows = slices.DeleteFunc(rows, func(w member.Row) bool {
		return m.Voids(w.Holder) || q.Client != 0 && w.Holder.Client != q.Client || q.Index != 0 && w.Index != q.Index
	})
	for i := range rows {
		page.Claims = append(page.Claims, cf.FileClaim{Claim: rows[i].Claim, File: rows[i].File})
	}
	return page, rows, err
}
