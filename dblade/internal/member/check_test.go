package member

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"testing"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade/faulty"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
	"github.com/sheafnas/sheaf/vldb"
	"github.com/sheafnas/sheaf/vldb/census"
)

// plot is one copy of the first member of a volume, which a test changes without a group.
type plot struct {
	*testing.T
	agg    *wafl.Aggregate
	volume *wafl.Volume
	placed *vldb.Volume
}

func newPlot(t *testing.T, members int) *plot {
	p := &plot{T: t, placed: &vldb.Volume{ID: 1, Allotments: []vldb.Allotment{{}}}}
	for i := range members {
		p.placed.Members = append(p.placed.Members, vldb.Member{ID: cf.MemberOf(1, uint32(i))})
		p.placed.Allotments[0].Members = append(p.placed.Allotments[0].Members, i)
	}
	d := faulty.New(0, 8*wafl.MinBytes/wafl.BlockSize)
	p.must(wafl.Format(d, [16]byte{}, 1, 0))
	var err error
	p.agg, _, err = wafl.Open(d, wafl.Options{CacheBytes: wafl.MinCacheBytes, Log: slog.New(slog.DiscardHandler)})
	p.must(err)
	t.Cleanup(p.agg.Abandon)
	p.volume, err = Create(p.agg, Spec{ID: p.id(), Copies: []cf.NodeID{1}})
	p.must(err)
	return p
}

func (p *plot) id() cf.MemberID { return p.placed.Members[0].ID }

func (p *plot) must(err error) {
	if p.Helper(); err != nil {
		p.Fatal(err)
	}
}

func (p *plot) apply(change func(*applier) error) {
	p.Helper()
	record := &wafl.Record{Stream: uint64(p.id()), Kind: 1, Position: wafl.Position{Index: p.volume.Applied().Index + 1, Term: 1}}
	p.must(p.agg.Append([]*wafl.Record{record}))
	p.must(p.volume.Apply(record, func(tx *wafl.Tx) error {
		return change(&applier{tx: tx, member: p.id(), names: new(nameKey), index: record.Index})
	}))
}

func (p *plot) create(dir cf.FileID, name string, kind cf.FileType) (file cf.FileID) {
	p.apply(func(a *applier) error {
		err := a.create(&cf.Create{Dir: dir, Name: []byte(name), Type: kind})
		file = a.reply.Outcome.File.After.ID
		return err
	})
	return file
}

func (p *plot) edit(inode uint64, change func(*wafl.Inode)) {
	p.apply(func(a *applier) error {
		in, err := a.tx.Edit(inode)
		if err == nil {
			change(in)
		}
		return err
	})
}

// hold does to an inode what a share does.
func (p *plot) hold(inode uint64) {
	p.apply(func(a *applier) error {
		in, err := a.tx.Edit(inode)
		if err != nil {
			return err
		}
		a.span = &spanning{Span: &cf.Span{ID: cf.SpanID{Lead: cf.MemberOf(1, 1)}}}
		a.span.touch(in)
		return a.hold()
	})
}

func (p *plot) addPart(inode uint64, split cf.Split) {
	p.apply(func(a *applier) error {
		in, err := a.tx.NewInode(wafl.Foreign + inode)
		if err == nil {
			in.Attributes = wafl.Attributes{Type: uint8(cf.Directory), Links: 2, Uniquifier: 1 << 40, Change: a.index}
			setSplit(in, split)
		}
		return err
	})
}

func (p *plot) member() *Member { return &Member{agg: p.agg, volume: p.volume} }

func (p *plot) check() cf.CheckReport {
	c := p.member().newChecker(context.Background(), p.placed, func(id cf.SnapshotID) string { return fmt.Sprint("image ", id) })
	p.must(c.run(p.agg, p.volume.Key(), cf.SnapshotBudget, func(error) {}))
	return c.report
}

func TestACopysCheckKnowsOfHoldsAndParts(t *testing.T) {
	const dir, file, remote = 2, 3, cf.InodeChunk
	halves := cf.Split{Parts: 2, Frontier: 1 << 62}
	for name, c := range map[string]struct {
		plant func(*plot)
		want  string
	}{
		"a part":          {func(p *plot) { p.addPart(remote, halves) }, ""},
		"a hold":          {func(p *plot) { p.hold(dir); p.hold(file); p.hold(movesInode) }, ""},
		"a held cycle":    {func(p *plot) { p.hold(dir); p.edit(dir, func(in *wafl.Inode) { in.Parent = dir }) }, ""},
		"a remote name":   {func(p *plot) { p.edit(file, func(in *wafl.Inode) { in.Links++ }) }, ""},
		"a cycle":         {func(p *plot) { p.edit(dir, func(in *wafl.Inode) { in.Parent = dir }) }, "does not lead up to the root"},
		"an older parent": {func(p *plot) { p.edit(dir, func(in *wafl.Inode) { setParent(in, cf.FileID{Inode: 1}) }) }, "its directory has another parent"},
		"too few links":   {func(p *plot) { p.edit(file, func(in *wafl.Inode) { in.Links-- }) }, "1 names lead to it, and it counts 0"},
		"no undo record":  {func(p *plot) { p.edit(file, func(in *wafl.Inode) { in.Flags |= isHeld }) }, `"/d/f" (inode 3): it is held, and has no undo record`},
		"no hold":         {func(p *plot) { p.hold(file); p.edit(file, func(in *wafl.Inode) { in.Flags = 0 }) }, "it has an undo record, and is not held"},
		"a part at home":  {func(p *plot) { p.addPart(dir, halves) }, "its part of the directory with inode 2: its home is member 0"},
		"a whole part":    {func(p *plot) { p.addPart(remote, cf.Split{}) }, "it is split into 0 parts"},
		"a part too low":  {func(p *plot) { p.addPart(remote, cf.Split{Parts: 2, Frontier: 1 << 61}) }, "it is split at the key 0x2000000000000000"},
		"a hold in an image": {func(p *plot) {
			p.edit(file, func(in *wafl.Inode) { in.Flags |= isHeld })
			p.apply(func(a *applier) error { return a.addImage(&cf.AddImage{Snapshot: 1}) })
			p.edit(file, func(in *wafl.Inode) { in.Flags = 0 })
		}, `image 1: "/d/f" (inode 3): an operation across members was still holding it`},
		"a name past the frontier": {func(p *plot) {
			for i := range 20 {
				p.create(cf.Root, fmt.Sprint(i), cf.FIFO)
			}
			p.edit(cf.Root.Inode, func(in *wafl.Inode) { setSplit(in, halves) })
		}, "it belongs to another part"},
		"a record from the future": {func(p *plot) {
			p.apply(func(a *applier) error {
				table, err := a.tx.Edit(spansInode)
				p.must(err)
				return a.tx.Put(table, recordKey(cf.SpanID{Epoch: 3}), nil)
			})
		}, "it is in epoch 0, and has a record of epoch 3"},
	} {
		p := newPlot(t, 2)
		p.create(p.create(cf.Root, "d", cf.Directory), "f", cf.Regular)
		c.plant(p)
		got := p.check().Problems
		if c.want == "" && len(got) > 0 || c.want != "" && !slices.ContainsFunc(got, func(s string) bool { return strings.Contains(s, c.want) }) {
			t.Errorf("%s: got %q, want %q", name, got, c.want)
		}
	}
}

func TestTheDigestOfACopyShowsALinkCount(t *testing.T) {
	var reports [3]cf.CheckReport
	for i := range reports {
		p := newPlot(t, 2)
		p.edit(p.create(cf.Root, "f", cf.Regular).Inode, func(in *wafl.Inode) { in.Links += uint32(i / 2) })
		reports[i] = p.check()
	}
	if reports[0].Contradicts(&reports[1]) || !reports[0].Contradicts(&reports[2]) {
		t.Errorf("got %+v", reports)
	}
}

// The inodes do not fit in the cache, so views miss and start afresh.
func TestACensusCountsEachRecordOnceOverItsPages(t *testing.T) {
	const files, perDir = 20_000, 4
	p := newPlot(t, 1)
	dir := cf.Root
	for i := range files {
		if i%perDir == 0 {
			dir = p.create(cf.Root, fmt.Sprint(i), cf.Directory)
		} else {
			p.create(dir, fmt.Sprint(i), cf.FIFO)
		}
		if p.agg.Pressure() > 0.4 {
			p.must(p.agg.Checkpoint())
		}
	}
	pin, err := p.member().Pin(0)
	p.must(err)
	p.create(cf.Root, "later", cf.FIFO)
	var every []uint16
	for bucket := range uint16(cf.CensusBuckets) {
		every = append(every, bucket)
	}
	for question, want := range map[cf.Question]int{cf.AskSums: 0, cf.AskRecords: 2*files + 1, cf.AskDirectories: files/perDir + 1} {
		var sums census.Sums
		var inodes, got, pages int
		for page := (cf.CensusPage{}); !page.End; pages++ {
			page, err = p.member().Count(t.Context(), p.placed, pin, &cf.CensusQuery{Question: question, From: page.Next, Buckets: every})
			p.must(err)
			for _, s := range page.Sums {
				sums[s.Bucket] += s.Sum
			}
			if inodes, got = inodes+int(page.Inodes), got+len(page.Records)+len(page.Parents); len(page.Records)+len(page.Parents) > cf.MaxRecords {
				t.Errorf("question %d: a page is too long", question)
			}
		}
		if got != want || inodes != files+2 || pages < 2 || len(sums.List()) > 0 {
			t.Errorf("question %d: %d answers in place of %d, from %d inodes in %d pages; %d sums are left", question, got, want, inodes, pages, len(sums.List()))
		}
	}
}
