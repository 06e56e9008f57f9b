package member

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

// plantedImages returns the check, within a budget, of a member with four images. The
// first and third have a file that is being truncated, and the fourth is not listed.
func plantedImages(t *testing.T, budget uint64) (report cf.CheckReport, curable []error) {
	p := newPlot(t, 1)
	must, apply, agg, volume, id := p.must, p.apply, p.agg, p.volume, p.id()
	file := p.create(cf.Root, "f", cf.Regular)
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

	c := p.member().newChecker(t.Context(), p.placed, func(id cf.SnapshotID) string { return fmt.Sprint("image ", id) })
	var err error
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
		{cf.SnapshotBudget, 0, []string{leftOver, "image 3" + cutting, "image 1" + cutting}},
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
