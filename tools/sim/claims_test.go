package sim

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
)

var (
	wholeFile       = cf.Claim{Kind: cf.WriteLock, Owner: []byte("process"), Last: cf.ToTheEnd}
	denyWrites      = cf.Claim{Kind: cf.Reservation, Owner: []byte("open"), Use: cf.Reading, Deny: cf.Writing}
	readDelegation  = cf.Claim{Kind: cf.ReadDelegation}
	writeDelegation = cf.Claim{Kind: cf.WriteDelegation}
)

const readWrite = cf.Reading | cf.Writing

func (w *Workload) expectError(err error, want cf.Status, of string) {
	w.expect(errors.Is(err, want), "%s: got %v, want %v", of, err, want)
}

// striped makes a file with a stripe on each of three members.
func (w *Workload) striped(cl *Client, name string) cf.FileID {
	file, err := cl.Create(name)
	w.Must(err)
	_, err = cl.Write(file, 0, w.Pattern(3*StripeWidth))
	w.Must(err)
	return file
}

// within keeps some tenants' leases while it waits for an attempt to succeed.
func (w *Workload) within(limit time.Duration, attempt func() error, renewing ...*Tenant) {
	w.Await(limit, func() string {
		for _, t := range renewing {
			t.Renew()
		}
		if err := attempt(); err != nil {
			return err.Error()
		}
		return ""
	})
}

func (w *Workload) idle(d time.Duration, renewing ...*Tenant) {
	for end := w.Now() + d; w.Now() < end; w.Outside.Sleep(time.Second) {
		for _, t := range renewing {
			t.Renew()
		}
	}
}

func (w *Workload) awaitFreed(cl *Client, file cf.FileID, limit time.Duration, renewing ...*Tenant) {
	w.within(limit, func() error {
		if _, err := cl.GetAttr(file); !errors.Is(err, cf.ErrStale) {
			return fmt.Errorf("the removed file is still there: %w", err)
		}
		return nil
	}, renewing...)
}

func (w *Workload) claims() (all []cf.FileClaim) {
	home := w.Volume().Home(w.file.Inode)
	leader, _ := w.Leader(home.ID)
	w.On(leader, time.Second, func(l *Life) {
		w.Must(l.VOD.ListClaims().Visit(context.Background(), w.Volume(), home, cf.ClaimQuery{}, func(page []cf.FileClaim) bool {
			all = append(all, page...)
			return true
		}))
	})
	return all
}

func TestGraceIsPrivate(t *testing.T) {
	for victim := range 3 {
		t.Run(fmt.Sprint("n", victim+1), func(t *testing.T) {
			play(t, threeNodes(), func(w *Workload, cl *Client) {
				dying, other := w.Nodes[victim], w.Nodes[(victim+1)%3]
				holder, rival := w.NewTenant("holder", dying), w.NewTenant("rival", other)
				open, free := w.striped(cl, "open"), w.striped(cl, "free")
				w.Must(errors.Join(holder.Open(w.file, readWrite), holder.Take(w.file, wholeFile), holder.Open(open, readWrite), rival.Open(w.file, readWrite)))
				w.CutPower(dying)
				cl.Avoid = dying
				died := w.Now()
				w.Must(errors.Join(rival.Open(free, cf.Reading), rival.Take(free, wholeFile)))
				w.expect(w.Now()-died < 5*time.Second, "another file was locked after %v", w.Now()-died)

				w.idle(Lease/2, rival)
				w.expectError(rival.Take(w.file, wholeFile), cf.ErrDenied, "the displaced client's lock")
				w.expectError(rival.Take(open, denyWrites), cf.ErrGrace, "a reservation")
				w.expectError(rival.Take(open, readDelegation), cf.ErrDenied, "a delegation")
				w.Must(cl.Remove("open"))
				w.idle(2*time.Second, rival)

				holder.MoveTo(other)
				_, err := holder.Read(open, StripeWidth, 8)
				w.expect(err == nil && holder.Lost == 0, "it lost %d, and read with %v", holder.Lost, err)
				w.idle(2*time.Second, rival)
				w.expectError(rival.Take(w.file, wholeFile), cf.ErrDenied, "the reclaimed lock")
				w.Must(rival.Take(free, denyWrites))
				holder.Surrender(w.file, wholeFile)
				w.Must(rival.Take(w.file, wholeFile))
				holder.Close(open)
				w.awaitFreed(cl, open, 3*time.Second)
			})
		})
	}
}

func TestARestartOfAllNodesKeepsLocksHoweverLongItTakes(t *testing.T) {
	play(t, threeNodes(), func(w *Workload, _ *Client) {
		holder, rival := w.NewTenant("holder", w.Nodes[0]), w.NewTenant("rival", w.Nodes[1])
		w.Must(holder.Take(w.file, wholeFile))
		for _, n := range w.Nodes {
			w.CutPower(n)
		}
		w.Outside.Sleep(2 * Lease)
		for _, n := range w.Nodes {
			w.Start(n)
		}
		w.expectError(rival.Take(w.file, wholeFile), cf.ErrDenied, "before the holder is back")
		holder.Renew()
		w.idle(2*time.Second, rival)
		w.expectError(rival.Take(w.file, wholeFile), cf.ErrDenied, "afterwards")
		w.expect(holder.Lost == 0, "the lock was lost")
	})
}

func TestAFrozenNodeCostsItsClientsNoLease(t *testing.T) {
	play(t, threeNodes(), func(w *Workload, _ *Client) {
		holder, rival := w.NewTenant("holder", w.Nodes[2]), w.NewTenant("rival", w.Nodes[1])
		w.Must(holder.Take(w.file, wholeFile))
		overdue := holder.stay.client.Deadline()
		w.idle(Lease*2/3, rival)
		resume := w.Nodes[2].Process.Pause(false)
		w.idle(Lease*2/3, rival)
		resume()
		for range 3 {
			w.expectError(rival.Take(w.file, wholeFile), cf.ErrDenied, "after the freeze")
			w.expect(!overdue(), "the freeze counts against a recall")
			w.Outside.Sleep(time.Second)
		}
		w.idle(Lease, rival)
		w.expect(overdue(), "a recall has no end")
	})
}

func TestCourtesyLastsUntilAConflict(t *testing.T) {
	for _, nodeDies := range []bool{false, true} {
		t.Run(fmt.Sprint("lapsed=", nodeDies), func(t *testing.T) {
			play(t, threeNodes(), func(w *Workload, cl *Client) {
				holder, rival := w.NewTenant("holder", w.Nodes[2]), w.NewTenant("rival", w.Nodes[1])
				w.Must(holder.Take(w.file, wholeFile))
				if nodeDies {
					w.Kill(w.Nodes[2])
					cl.Avoid = w.Nodes[2]
				}
				w.idle(Lease+10*time.Second, rival)
				w.Must(rival.Take(w.striped(cl, "other"), denyWrites))
				holder.Renew()
				w.expect(holder.Lost == 0 && len(w.claims()) == 2, "it lost a lock that was in nobody's way")

				if holder.MoveTo(w.Nodes[0]); nodeDies {
					w.Start(w.Nodes[2])
					w.AwaitHealth()
					holder.MoveTo(w.Nodes[2])
				}
				if holder.Renew(); nodeDies {
					w.Kill(w.Nodes[2])
				}
				w.idle(Lease+10*time.Second, rival)
				w.Must(rival.Take(w.file, wholeFile))
				holder.Renew()
				w.expect(holder.Lost == 1, "it reclaimed a lock that another has")
			})
		})
	}
}

func TestWhatIsNotReclaimedIsVoid(t *testing.T) {
	for name, forget := range map[string]func(*Tenant){
		"reboot":      (*Tenant).Reboot,
		"lost unlock": func(holder *Tenant) { holder.claims, holder.stay = nil, nil },
	} {
		t.Run(name, func(t *testing.T) {
			play(t, threeNodes(), func(w *Workload, _ *Client) {
				holder := w.NewTenant("holder", w.Nodes[2])
				w.Must(errors.Join(holder.Take(w.file, wholeFile), holder.Take(w.file, denyWrites)))
				forget(holder)
				w.Must(holder.Take(w.file, cf.Claim{Kind: cf.ReadLock, Owner: []byte("another process"), Last: 9}))
				w.Outside.Sleep(2 * time.Second)
				all := w.claims()
				w.expect(len(all) == 1 && all[0].Kind == cf.ReadLock && len(all[0].Path) > 1, "the claims are %+v", all)
				w.CheckCopies()
			})
		})
	}
}

func TestALateWriteOfAnEarlierTurnIsRefused(t *testing.T) {
	play(t, threeNodes(), func(w *Workload, cl *Client) {
		writer := w.NewTenant("writer", w.Nodes[1])
		writer.Renew()
		w.Outside.Sleep(2 * time.Second)
		old, fresh := writer.Holder(), w.Pattern(8)
		w.Nodes[2].Lagging = true // so that only its log can tell
		writer.MoveTo(w.Nodes[0])
		for offset := uint64(0); offset < 3*StripeWidth; offset += StripeWidth {
			w.Must(writer.Write(w.file, offset, fresh))
			w.On(w.Nodes[1], time.Second, func(l *Life) {
				late := &cf.Write{File: w.file, Offset: offset, Data: w.Pattern(8)}
				w.expectError(l.Router.Write(w.Volume(), &cf.Call{Holder: old, Opened: true}, late, new(cf.Outcome)), cf.ErrFenced, "the late write")
			})
			got, _, err := cl.Read(w.file, offset, 8)
			w.expect(err == nil && bytes.Equal(got, fresh), "it has landed at %d", offset)
		}
	})
}

func TestANewLeaderWithAnOldMapFreesNoOpenFile(t *testing.T) {
	play(t, threeNodes(), func(w *Workload, cl *Client) {
		file := w.striped(cl, "open")
		w.DB.Elect(w.Nodes[0])
		w.Nodes[1].Lagging, w.Nodes[2].Lagging = true, true
		tenant := w.NewTenant("tenant", w.Nodes[0])
		w.Must(tenant.Open(file, cf.Reading))
		w.On(w.Nodes[0], 5*time.Second, func(l *Life) { l.Blade.Resign(2 * time.Second) })
		w.Must(cl.Remove("open"))
		leader, _ := w.Leader(w.Volume().Members[0].ID)
		w.expect(len(leader.Map().Clients) == 0, "the leader's map is not old")
		_, err := tenant.Read(file, 0, 8)
		w.Must(err)
	})
}

func TestEveryWayToAFileRecallsItsDelegation(t *testing.T) {
	play(t, threeNodes(), func(w *Workload, cl *Client) {
		holder, rival := w.NewTenant("holder", w.Nodes[1]), w.NewTenant("rival", w.Nodes[2])
		write := func(offset uint64) func(string, cf.FileID) error {
			return func(_ string, file cf.FileID) error { _, err := cl.Write(file, offset, w.Pattern(8)); return err }
		}
		read := func(offset uint64) func(string, cf.FileID) error {
			return func(_ string, file cf.FileID) error { _, _, err := cl.Read(file, offset, 8); return err }
		}
		for i, way := range []struct {
			claim cf.Claim
			do    func(name string, file cf.FileID) error
		}{
			{readDelegation, write(0)},
			{readDelegation, write(StripeWidth)},
			{writeDelegation, read(0)},
			{writeDelegation, read(2 * StripeWidth)},
			{readDelegation, func(_ string, file cf.FileID) error { _, err := cl.Truncate(file, 1); return err }},
			{readDelegation, func(name string, _ cf.FileID) error { return cl.Remove(name) }},
			{readDelegation, func(name string, _ cf.FileID) error { return cl.Rename(name, "moved") }},
			{readDelegation, func(name string, _ cf.FileID) error { return cl.Rename("moved", name) }},
			{readDelegation, func(_ string, file cf.FileID) error { return rival.Open(file, cf.Writing) }},
			{writeDelegation, func(_ string, file cf.FileID) error { return rival.Open(file, cf.Reading) }},
			{readDelegation, func(_ string, file cf.FileID) error { return rival.Take(file, wholeFile) }},
		} {
			name := fmt.Sprint("way", i)
			file := w.striped(cl, name)
			w.Must(holder.Take(file, way.claim))
			if way.claim.Kind == cf.ReadDelegation {
				w.Must(errors.Join(read(0)(name, file), read(StripeWidth)(name, file)))
			}
			w.expect(!holder.Recalled(file), "%s: recalled for nothing", name)
			w.expectError(way.do(name, file), cf.ErrRecalling, name)
			w.expect(holder.Recalled(file), "%s: not recalled", name)
			holder.Surrender(file, way.claim)
			w.Must(way.do(name, file))
		}
	})
}

func TestReservations(t *testing.T) {
	play(t, threeNodes(), func(w *Workload, cl *Client) {
		holder, rival := w.NewTenant("holder", w.Nodes[1]), w.NewTenant("rival", w.Nodes[2])
		w.Must(rival.Open(w.file, cf.Writing))
		w.expectError(holder.Take(w.file, denyWrites), cf.ErrDenied, "beside an open at another N-blade")
		w.expectError(holder.Take(w.file, readDelegation), cf.ErrDenied, "a delegation beside it")
		rival.Close(w.file)
		w.Must(errors.Join(holder.Take(w.file, denyWrites), rival.Open(w.file, cf.Reading)))
		w.expectError(rival.Open(w.file, cf.Writing), cf.ErrDenied, "an open")
		for offset := uint64(0); offset < 3*StripeWidth; offset += StripeWidth {
			_, err := cl.Write(w.file, offset, w.Pattern(8))
			w.expectError(err, cf.ErrDenied, "a write without an open")
		}
		w.idle(Lease+time.Second, rival)
		w.write(cl, StripeWidth, w.Pattern(8))
	})
}

func TestOrphansOfSnapshotsAreFreedAndRestoresRecall(t *testing.T) {
	play(t, threeNodes(), func(w *Workload, cl *Client) {
		tenant, file := w.NewTenant("tenant", w.Nodes[1]), w.striped(cl, "open")
		w.Must(errors.Join(tenant.Open(file, cf.Reading), cl.Remove("open")))
		id := w.Snapshot("with-an-orphan")
		w.CheckCopies()
		tenant.Close(file)
		w.awaitFreed(cl, file, 3*time.Second)

		later := w.striped(cl, "later")
		w.Must(errors.Join(tenant.Take(later, wholeFile), tenant.Take(w.file, readDelegation)))
		w.MustDo(&vldb.RestoreVolume{Volume: w.Volume().ID, Snapshot: id})
		w.awaitFreed(cl, file, 3*time.Second)
		w.Outside.Sleep(2 * time.Second)
		all := w.claims()
		w.expect(tenant.Recalled(w.file) && len(all) == 1 && all[0].File == w.file, "after the restore the claims are %+v", all)
		w.CheckCopies()
	})
}

func TestForestall(t *testing.T) {
	play(t, threeNodes(), func(w *Workload, cl *Client) {
		forestall := func(change cf.Change) (cf.Outcome, error) {
			return send(cl, func(l *Life, v *vldb.Volume, call *cf.Call, res *cf.Outcome) error {
				return l.Router.Change(v, call, change, true, res)
			})
		}
		file, err := cl.Create("done")
		cl.request.Sequence--
		first, repeat := forestall(&cf.Create{Dir: cf.Root, Name: []byte("done"), Type: cf.Regular})
		w.expect(err == nil && repeat == nil && first.File.After.ID == file, "the first answer was not found: %v, %v", err, repeat)
		_, err = forestall(&cf.Remove{Dir: cf.Root, Name: []byte("done")})
		w.expectError(err, cf.ErrFenced, "of a request that never came")
		cl.request.Sequence--
		w.expectError(cl.Remove("done"), cf.ErrFenced, "when it comes after all")
	})
}
