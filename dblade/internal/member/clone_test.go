package member

import (
	"errors"
	"log/slog"
	"testing"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade/faulty"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

func TestStagesAreBoundedAndOrderedByTicket(t *testing.T) {
	const logBlocks = 512
	disk := faulty.New(0, 32<<20/wafl.BlockSize)
	if err := wafl.Format(disk, [16]byte{}, 1, logBlocks); err != nil {
		t.Fatal(err)
	}
	agg, _, err := wafl.Open(disk, wafl.Options{CacheBytes: wafl.MinCacheBytes, Log: slog.New(slog.DiscardHandler)})
	if err != nil {
		t.Fatal(err)
	}
	defer agg.Abandon()
	volume, err := Create(agg, Spec{ID: cf.MemberOf(1, 1)})
	if err != nil {
		t.Fatal(err)
	}
	a := applier{index: 1}
	expect := func(want error, change cf.Change) {
		t.Helper()
		a.index, a.command = a.index+1, cf.Command{Limit: NoLimit, Change: change}
		record := &wafl.Record{Position: wafl.Position{Index: a.index}}
		if err := errors.Join(agg.Append([]*wafl.Record{record}), volume.Apply(record, a.run), a.reply.Status.Err()); !errors.Is(err, want) {
			t.Fatalf("%+v gave %v, want %v", change, err, want)
		}
	}
	file := func(n uint64) cf.FileID { return cf.FileID{Inode: 10 + n, Uniquifier: 1} }
	stage := func(n, ticket uint64) cf.Change { return &cf.Stage{File: file(n), Ticket: cf.Ticket{Count: ticket}} }
	unstage := func(n, ticket uint64) cf.Change { return &cf.Unstage{File: file(n), Ticket: cf.Ticket{Count: ticket}} }
	fill := &cf.FillStripes{Fill: cf.Fill{File: file(9), Length: 1, With: cf.Zeros}}

	for n := range uint64(maxStages) {
		expect(nil, stage(n, 2))
	}
	expect(cf.ErrUnavailable, stage(maxStages, 2))
	expect(cf.ErrUnavailable, stage(9, 1))
	expect(nil, stage(9, 3))
	expect(nil, unstage(9, 2))
	expect(cf.ErrUnavailable, fill) // the later stage is still there
	expect(nil, unstage(9, 3))
	expect(nil, fill)
	expect(nil, stage(maxStages, 2))
}
