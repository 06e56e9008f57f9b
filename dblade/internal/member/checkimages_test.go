package member

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"testing"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade/faulty"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
	"github.com/sheafnas/sheaf/vldb"
)

// plantedImages returns the check, within a budget, of a member with four images. The
// first and third have a file that is being truncated, and the fourth is not listed.
func plantedImages(t *testing.T, budget uint64) (report cf.CheckReport, curable []error) {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	d := faulty.New(0, wafl.MinBytes/wafl.BlockSize)
	must(wafl.Format(d, [16]byte{}, 1, 0))
	agg, _, err := wafl.Open(d, wafl.Options{CacheBytes: wafl.MinCacheBytes, Log: slog.New(slog.DiscardHandler)})
	must(err)
	defer agg.Abandon()
	id := cf.MemberOf(1, 0)
	volume, err := Create(agg, Spec{ID: id, Copies: []cf.NodeID{1}})
	must(err)
	apply := func(change func(*applier) error) {
		record := &wafl.Record{Stream: uint64(id), Kind: 1, Position: wafl.Position{Index: volume.Applied().Index + 1, Term: 1}}
		must(agg.Append([]*wafl.Record{record}))
		must(volume.Apply(record, func(tx *wafl.Tx) error {
			return change(&applier{tx: tx, member: id, names: new(nameKey), index: record.Index})
		}))
	}
	var file cf.FileID
	apply(func(a *applier) error {
		err := a.create(&cf.Create{Dir: cf.Root, Name: []byte("f"), Type: cf.Regular})
		file = a.reply.Outcome.File.After.ID
		return err
	})
	for snapshot := range cf.SnapshotID(3) {
		apply(func(a *applier) error {
			in, err := a.edit(file)
			if err == nil {
				in.Flags ^= isCutting
			}
			return err
		})
		apply(func(a *applier) error { return a.addImage(&cf.AddImage{Snapshot: snapshot + 1}) })
	}
	apply(func(a *applier) error { return a.tx.Snapshot(ImageKey(id, 4)) })

	c := checker{ctx: context.Background(), id: id, damaged: map[uint64]bool{}, rooted: map[uint64]bool{}}
	c.volume = &vldb.Volume{Members: []vldb.Member{{ID: id}}, Allotments: []vldb.Allotment{{Members: []int{0}}}}
	c.nameOf = func(id cf.SnapshotID) string { return fmt.Sprint("image ", id) }
	c.image, err = agg.Image()
	must(err)
	defer c.image.Release()
	var images []*wafl.Reader
	c.r, images, err = c.image.Readers(uint64(id))
	must(err)
	c.checkImages(c.listedAmong(images, func(err error) { curable = append(curable, err) }), budget)

	missing, err := Reconcile(agg, volume)
	if left := len(agg.Snapshots(uint64(id))); missing || err != nil || left != 3 || agg.Volume(ImageKey(id, 4)) != nil {
		t.Errorf("reconciling left %d images, missing %t: %v", left, missing, err)
	}
	return c.report, curable
}

func TestACheckWalksTheNewestImagesThatItsBudgetAllows(t *testing.T) {
	const leftOver, cutting = "image 4: the copy has an image that it does not list", `: "/f" (inode 2): it was still being truncated`
	for _, c := range []struct {
		budget, unwalked uint64
		problems         []string
	}{
		{imageBudget, 0, []string{leftOver, "image 3" + cutting, "image 1" + cutting}},
		{1, 2, []string{leftOver, "image 3" + cutting}},
	} {
		report, curable := plantedImages(t, c.budget)
		if report.Snapshots != 3 || report.Unwalked != c.unwalked || !slices.Equal(report.Problems, c.problems) {
			t.Errorf("with a budget of %d, %d of %d were not walked:\n%s", c.budget, report.Unwalked, report.Snapshots, strings.Join(report.Problems, "\n"))
		}
		if len(curable) != 1 || !errors.Is(curable[0], ErrImageLeftOver) {
			t.Errorf("it asked to cure %v", curable)
		}
	}
}
