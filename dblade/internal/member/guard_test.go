package member

import (
	"fmt"
	"strings"
	"testing"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/acl"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

// These are only stored, and so need not mean anything.
var storedGuards = []cf.Guard{{}, {Label: "l"}, {ACL: "small"}, {ACL: acl.ACL(strings.Repeat("x", acl.MaxBytes)), Label: "label"}}

func (p *plot) guard(inode uint64, g cf.Guard, span *cf.Span) {
	p.apply(func(a *applier) error {
		in, err := a.tx.Edit(inode)
		if err != nil || span == nil {
			return a.setGuard(in, g)
		}
		a.span = &spanning{Span: span}
		a.span.touch(in)
		p.must(a.setGuard(in, cf.Guard{ACL: "on the way"}))
		p.must(a.setGuard(in, g))
		return a.hold()
	})
}

func TestAReleasedSpanLeavesOneGuard(t *testing.T) {
	p := newPlot(t, 2)
	dir := p.create(cf.Root, "d", cf.Directory)
	span := &cf.Span{ID: cf.SpanID{Lead: cf.MemberOf(1, 1)}}
	for i, old := range storedGuards {
		for j, next := range storedGuards {
			for committed, want := range map[bool]cf.Guard{false: old, true: next} {
				p.guard(dir.Inode, old, nil)
				p.guard(dir.Inode, next, span)
				p.apply(func(a *applier) error { return a.release(&cf.ReleaseSpan{ID: span.ID, Committed: committed}) })
				p.must(p.volume.View(true, func(r *wafl.Reader) error {
					var in wafl.Inode
					p.must(load(r, dir, &in))
					if listed, err := r.Xattrs(&in); guardOf(&in) != want || len(listed) > 0 || err != nil {
						t.Errorf("from %d to %d, committed %t: the wrong guard, or %d attributes: %v", i, j, committed, len(listed), err)
					}
					return nil
				}))
				if report := p.check(); report.Faults > 0 {
					t.Fatalf("from %d to %d, committed %t: %q", i, j, committed, report.Problems)
				}
			}
		}
	}
}

func TestACheckFindsAWrongGuard(t *testing.T) {
	for want, plant := range map[string]func(*wafl.Tx, *wafl.Inode) error{
		"are not those that its inode names": func(tx *wafl.Tx, in *wafl.Inode) error {
			return tx.StoreProtected(in, 0, cf.Guard{ACL: "other"}.Stored())
		},
		"are malformed":       func(tx *wafl.Tx, in *wafl.Inode) error { return tx.StoreProtected(in, 0, "\xff\xffx") },
		"it has a second ACL": func(tx *wafl.Tx, in *wafl.Inode) error { return tx.StoreProtected(in, 1, "x") },
	} {
		p := newPlot(t, 1)
		file := p.create(cf.Root, "f", cf.Regular)
		p.guard(file.Inode, storedGuards[2], nil)
		p.apply(func(a *applier) error {
			in, err := a.tx.Edit(file.Inode)
			p.must(err)
			return plant(a.tx, in)
		})
		if got := fmt.Sprint(p.check().Problems); !strings.Contains(got, want) {
			t.Errorf("the check says %s, and should say %q", got, want)
		}
	}
}
