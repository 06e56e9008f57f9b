package sim

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
)

// fillUp writes to a new file until it is refused, and calls at before each write.
func (w *Workload) fillUp(cl *Client, step int, at func(offset uint64)) {
	file, err := cl.Create("filler")
	for offset, data := uint64(0), w.Pattern(step); err == nil; offset += uint64(step) {
		at(offset)
		_, err = cl.Write(file, offset, data)
	}
	w.expect(errors.Is(err, cf.ErrNoSpace), "filling: %v", err)
}

// The home grows, and the other members shrink by more.
func TestAFullVolumeTakesASmallerFileBack(t *testing.T) {
	shape := threeNodes()
	shape.VolumeBytes = mib
	play(t, shape, func(w *Workload, cl *Client) {
		data := w.numbered(StripeWidth)
		w.write(cl, 0, data)
		snapshot := w.Snapshot("s")
		_, err := cl.Truncate(w.file, 0)
		w.Must(err)
		w.write(cl, StripeWidth, w.Pattern(2*StripeWidth))
		w.fillUp(cl, cf.BlockSize, func(uint64) {})
		w.MustDo(fileRequest(snapshot, w.file, "shared"))
		w.expectFile(cl, "shared", data)
		w.CheckCopies()
	})
}

// The job keeps its snapshot from deletion, so it must not wait for the space that only that would free.
func TestRestoringAFileOnAFullDiskFailsAndLetsTheSnapshotGo(t *testing.T) {
	for name, shape := range map[string]Shape{
		"alone":           {Stripes: 1, Copies: 1, DiskBytes: []uint64{32 * mib}},
		"small followers": {Stripes: 1, Copies: 3, DiskBytes: []uint64{64 * mib, 32 * mib, 32 * mib}},
		"another member":  {Stripes: 2, Copies: 1, DiskBytes: []uint64{128 * mib, 32 * mib}},
	} {
		t.Run(name, func(t *testing.T) {
			shape.Nodes, shape.Volumes, shape.VolumeBytes = len(shape.DiskBytes), 1, 1<<30
			play(t, shape, func(w *Workload, cl *Client) {
				const far = 1<<50 + StripeWidth // a change there copies seven blocks
				old, now, files := w.numbered(2*StripeWidth), w.numbered(2*StripeWidth), make([]cf.FileID, 160)
				w.write(cl, 0, old)
				var err error
				for i := range files {
					if files[i], err = cl.Create(fmt.Sprint(i)); err == nil {
						_, err = cl.Write(files[i], far, w.Pattern(16))
					}
					w.Must(err)
				}
				var snapshot cf.SnapshotID
				w.fillUp(cl, mib/4, func(offset uint64) {
					if offset == 12*mib {
						snapshot = w.Snapshot("s")
						w.write(cl, 0, now)
					}
				})
				for i := 0; i < len(files) && err == nil; i++ { // these spend the reserve
					_, err = cl.Truncate(files[i], far+8)
				}
				if shape.Stripes > 1 { // the home has room for a cut that the other member cannot obey
					now = now[:StripeWidth+8]
					_, err = cl.Truncate(w.file, uint64(len(now)))
					w.Must(err)
				}

				_, err = w.Do(fileRequest(snapshot, w.file, "shared"))
				w.expect(strings.Contains(fmt.Sprint(err), "is full"), "the restore gave %v", err)
				w.MustDo(&vldb.DeleteSnapshots{Volume: 1, Snapshots: []cf.SnapshotID{snapshot}})
				w.Outside.Sleep(5 * time.Second)
				w.Must(cl.Remove("filler"))
				w.expectFile(cl, "shared", now)
			})
		})
	}
}

func TestTheRestoreOfAFileWaitsAtTheFirstMarker(t *testing.T) {
	play(t, oneCopy(), func(w *Workload, cl *Client) {
		old, now := w.numbered(3*StripeWidth), w.numbered(3*StripeWidth)
		w.write(cl, 0, old)
		snapshot, home := w.Snapshot("s"), w.holder(0)
		w.write(cl, 0, now)
		ended, err := false, error(nil)
		w.AtMoment = func(m Moment) {
			if m.Step != "FirstMarker" || !m.After || m.Node != home {
				return
			}
			w.AtMoment = nil
			w.On(home, 300*time.Millisecond, func(l *Life) {
				op := cf.RestoreFile{Member: m.Member, Order: 99, Source: cf.Source{Snapshot: snapshot, File: w.file}, Path: []byte("shared")}
				err, ended = l.Blade.RestoreFile(context.Background(), op), true
			})
			w.expect(!ended, "the restore passed the marker: %v", err)
		}
		held := w.Snapshot("held")
		w.Outside.Sleep(time.Second)
		w.expect(ended && err == nil, "the restore did not follow the release: %v", err)
		w.expectFile(cl.In(1, held), "shared", now)
		w.expectFile(cl, "shared", old)
	})
}

func TestTheRestoreOfAFileCountsOnlyInItsEra(t *testing.T) {
	play(t, oneCopy(), func(w *Workload, cl *Client) {
		first, second := w.numbered(3*StripeWidth), w.numbered(3*StripeWidth)
		w.write(cl, 0, first)
		older := w.Snapshot("older")
		w.write(cl, 0, second)
		w.MustDo(&vldb.RestoreVolume{Volume: 1, Snapshot: w.Snapshot("newer")})
		w.On(w.holder(0), time.Minute, func(l *Life) {
			late := cf.RestoreFile{Member: w.Volume().Members[0].ID, Order: 99, Source: cf.Source{Snapshot: older, File: w.file}, Path: []byte("shared")}
			err := l.Blade.RestoreFile(context.Background(), late)
			w.expect(errors.Is(err, cf.ErrUnavailable), "a restore from the last era gave %v", err)
		})
		w.expectFile(cl, "shared", second)
		w.MustDo(fileRequest(older, w.file, "shared"))
		w.expectFile(cl, "shared", first)
		w.CheckCopies()
	})
}
