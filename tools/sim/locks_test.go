package sim

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/sheafnas/sheaf/cf"
)

func oneNode() Shape {
	shape := threeNodes()
	shape.Nodes, shape.Stripes, shape.Copies = 1, 1, 1
	return shape
}

func TestByteRangesFollowAModel(t *testing.T) {
	const cells, owners = 12, 4 // the last cell reaches to the end
	play(t, oneNode(), func(w *Workload, _ *Client) {
		tenants := []*Tenant{w.NewTenant("a", w.Nodes[0]), w.NewTenant("b", w.Nodes[0])}
		var model [owners][cells]cf.ClaimKind
		for range 1500 {
			who, first := w.Rand.IntN(owners), w.Rand.IntN(cells)
			last, action := first+w.Rand.IntN(min(cells-first, 6)), []cf.Action{cf.Take, cf.Take, cf.Surrender, cf.Test, cf.Reclaim}[w.Rand.IntN(5)]
			claim := cf.Claim{Kind: cf.ClaimKind(1 + w.Rand.IntN(2)), Owner: []byte{byte(who / 2)}, First: uint64(first), Last: uint64(last)}
			if last == cells-1 {
				claim.Last = cf.ToTheEnd
			}
			want, next := cf.OK, model
			for cell := first; cell <= last; cell++ {
				for other := range owners {
					if held := model[other][cell]; other != who && held != 0 && max(held, claim.Kind) == cf.WriteLock && (action == cf.Take || action == cf.Test) {
						want = cf.ErrDenied
					}
				}
				mine := &next[who][cell]
				if action == cf.Reclaim && *mine == 0 {
					want = cf.ErrNotHeld
				}
				*mine = map[cf.Action]cf.ClaimKind{cf.Take: claim.Kind, cf.Test: *mine, cf.Reclaim: min(*mine, claim.Kind)}[action]
			}
			err := tenants[who%2].send(staking(cf.Stake{File: w.file, Action: action, Claim: claim}))
			if w.expect(cf.StatusOf(err) == want, "action %d of %+v on %v: got %v, want %v", action, claim, model, err, want); err == nil {
				model = next
			}
			var got [owners][cells]cf.ClaimKind
			runs, rows := 0, w.claims()
			for _, row := range rows {
				who := int(row.Owner[0]) * 2
				if tenants[1].stay != nil && row.Holder == tenants[1].Holder() {
					who++
				}
				for cell := row.First; cell <= min(row.Last, cells-1); cell++ {
					got[who][cell] = row.Kind
				}
			}
			for _, kinds := range model {
				for cell, kind := range kinds {
					if kind != 0 && (cell == 0 || kinds[cell-1] != kind) {
						runs++
					}
				}
			}
			w.expect(got == model && len(rows) == runs, "%d rows make %v, and %d should make %v", len(rows), got, runs, model)
		}
		w.CheckCopies()
	})
}

func TestClaimsOfAFileAreBounded(t *testing.T) {
	play(t, oneNode(), func(w *Workload, cl *Client) {
		tenant, claim := w.NewTenant("greedy", w.Nodes[0]), denyWrites
		take := func(i int) error {
			claim.Owner = fmt.Append(nil, i)
			return tenant.send(staking(cf.Stake{File: w.file, Action: cf.Take, Claim: claim}))
		}
		for i := range cf.MaxFileReservations {
			w.Must(take(i))
		}
		w.expectError(take(-1), cf.ErrTooManyClaims, "one more")
		w.Must(errors.Join(take(0), tenant.Take(w.file, wholeFile)))
		w.RemoveAll(cl)
		w.expect(len(w.claims()) == 0, "claims outlive their file")
		w.CheckCopies()
	})
}

func TestABrokenLockCannotBeReclaimed(t *testing.T) {
	play(t, oneNode(), func(w *Workload, cl *Client) {
		n := w.Nodes[0]
		holder, other := w.NewTenant("holder", n), w.striped(cl, "other")
		w.Must(errors.Join(holder.Take(w.file, wholeFile), holder.Take(other, wholeFile)))
		w.On(n, time.Second, func(l *Life) {
			var broken []cf.FileClaim
			err := l.VOD.BreakClaims().Visit(context.Background(), w.Volume(), w.Volume().Home(other.Inode), cf.ClaimQuery{Inode: other.Inode}, func(page []cf.FileClaim) bool {
				broken = append(broken, page...)
				return true
			})
			w.expect(err == nil && len(broken) == 1 && string(broken[0].Path) == "/other", "it broke %+v: %v", broken, err)
		})
		holder.MoveTo(n)
		holder.Renew()
		w.expect(holder.Lost == 1 && len(w.claims()) == 1, "it lost %d", holder.Lost)
	})
}

func TestALateUndoSparesANewerLock(t *testing.T) {
	play(t, oneNode(), func(w *Workload, _ *Client) {
		tenant, lock := w.NewTenant("holder", w.Nodes[0]), cf.Claim{Kind: cf.WriteLock, Last: 29}
		undo := func(index, first, last uint64) error {
			return tenant.send(staking(cf.Stake{File: w.file, Action: cf.Surrender, Claim: cf.Claim{Kind: cf.WriteLock, First: first, Last: last}, AsOf: index}))
		}
		take := func() uint64 {
			w.Must(tenant.send(staking(cf.Stake{File: w.file, Action: cf.Take, Claim: lock})))
			return w.claims()[0].Index
		}
		first, second := take(), take()
		w.expectError(undo(first, 0, 29), cf.ErrNotHeld, "undoing a lock that was taken again")
		w.Must(errors.Join(undo(second, 10, 19), undo(second, 0, 9), undo(second, 20, 29)))
		w.expectError(undo(second, 0, 29), cf.ErrNotHeld, "undoing it twice")
		w.expect(len(w.claims()) == 0, "it left %v", w.claims())
		w.CheckCopies()
	})
}
