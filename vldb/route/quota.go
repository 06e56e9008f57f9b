package route

import (
	"cmp"
	"context"
	"slices"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/vldb"
)

// QuotaUsage sums the answers of all members, and needs all of them. A page may have fewer rows than its limit, and yet have More.
func (r *Router) QuotaUsage(v *vldb.Volume, query cf.QuotaQuery) (cf.QuotaPage, error) {
	if len(query.Keys) > cf.MaxQuotaRows {
		return cf.QuotaPage{}, cf.ErrInvalid
	}
	query.Limit = min(max(query.Limit, 1), cf.MaxQuotaRows)
	parts, failures := make([]cf.QuotaPage, len(v.Members)), make([]error, len(v.Members))
	sched.Each(r.sched, len(parts), func(i int) {
		m := &v.Members[i]
		failures[i] = r.Try(m, func(b cf.Blade) error { return b.QuotaUsage(&cf.Call{Member: m.ID}, &query, &parts[i]) })
	})
	if err := cmp.Or(failures...); err != nil {
		return cf.QuotaPage{}, err
	}
	sum := cf.QuotaPage{Rows: parts[0].Rows}
	if len(query.Keys) == 0 {
		sum = mergeQuotaPages(parts, query.Limit)
	}
	for row := range query.Keys {
		for i := 1; i < len(parts); i++ {
			sum.Rows[row].Add(&parts[i].Rows[row])
		}
	}
	sum.Counted = !slices.ContainsFunc(parts, func(p cf.QuotaPage) bool { return !p.Counted })
	return sum, nil
}

// mergeQuotaPages ends where the first of the members' pages does, since later keys may lack a part.
func mergeQuotaPages(parts []cf.QuotaPage, limit int) (sum cf.QuotaPage) {
	var rows []cf.QuotaUsage
	for _, part := range parts {
		if rows = append(rows, part.Rows...); part.More && (!sum.More || part.Next.Compare(sum.Next) < 0) {
			sum.More, sum.Next = true, part.Next
		}
	}
	slices.SortFunc(rows, func(a, b cf.QuotaUsage) int { return a.Key.Compare(b.Key) })
	for len(rows) > 0 && (!sum.More || rows[0].Key.Compare(sum.Next) < 0) {
		total := cf.QuotaUsage{Key: rows[0].Key}
		if len(sum.Rows) == limit {
			sum.More, sum.Next = true, total.Key
			break
		}
		for ; len(rows) > 0 && rows[0].Key == total.Key; rows = rows[1:] {
			total.Add(&rows[0])
		}
		if total.Used != [cf.Resources]uint64{} {
			sum.Rows = append(sum.Rows, total)
		}
	}
	return sum
}

// SetTree is cf.SetTree for files with any homes, and for all parts of the directories among them. It needs the
// id and type of each, and returns how many inodes it changed. After a failure it has to be repeated.
func (r *Router) SetTree(ctx context.Context, v *vldb.Volume, era cf.Era, from, to cf.TreeID, files []cf.Attr) (changed int, err error) {
	// Homes go first: a part that is made after that gets its tree from the home.
	for _, parts := range [...]bool{false, true} {
		counts, failures := make([]int, len(v.Members)), make([]error, len(v.Members))
		sched.Each(r.sched, len(v.Members), func(i int) {
			m := &v.Members[i]
			var ids []cf.FileID
			for f := range files {
				if atHome := v.Home(files[f].ID.Inode).ID == m.ID; atHome != parts && (atHome || files[f].Type == cf.Directory) {
					ids = append(ids, files[f].ID)
				}
			}
			for batch := range slices.Chunk(ids, cf.MaxTreeFiles) {
				if failures[i] = r.Try(m, func(b cf.Blade) error {
					n, err := b.SetTree(ctx, cf.SetTree{Member: m.ID, Era: era, From: from, To: to, Files: batch, Parts: parts})
					counts[i] += n
					return err
				}); failures[i] != nil {
					return
				}
			}
		})
		for _, n := range counts {
			changed += n
		}
		if err := cmp.Or(failures...); err != nil {
			return changed, err
		}
	}
	return changed, nil
}
