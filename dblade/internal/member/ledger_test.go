package member

import (
	"fmt"
	"strings"
	"testing"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

// post applies a change as a member with a ledger does.
func (p *plot) post(change cf.Change) (res cf.Outcome) {
	p.Helper()
	p.apply(func(a *applier) error {
		a.ledgered, a.command = true, cf.Command{Limit: NoLimit, Change: change}
		err := a.run(a.tx)
		res = a.reply.Outcome
		p.must(a.reply.Status.Err())
		return err
	})
	return res
}

func (p *plot) cursor() uint64 {
	var ledger wafl.Inode
	p.must(p.volume.View(true, func(r *wafl.Reader) error { return r.Inode(ledgerInode, &ledger) }))
	return *cursorOf(&ledger)
}

func TestTheCountIsExactOnBothSidesOfItsCursor(t *testing.T) {
	p := newPlot(t, 1)
	var files []cf.FileID
	for i := range 3 * countStep {
		files = append(files, p.create(cf.Root, fmt.Sprint(i), cf.Regular))
	}
	steps := 0
	for ; p.cursor() != allCounted; steps++ {
		p.post(&cf.CountUsage{})
		for i := steps; i < len(files); i += 31 {
			p.post(&cf.SetAttr{File: files[i], Attr: cf.NewAttr{Fields: cf.SetUID, UID: uint32(i)}})
			p.post(&cf.SetXattr{File: files[i], Name: []byte("note"), Value: make([]byte, 900)})
			p.post(&cf.Remove{Dir: cf.Root, Name: fmt.Append(nil, i)})
			files[i] = p.post(&cf.Create{Dir: cf.Root, Name: fmt.Append(nil, i), Type: cf.Symlink, Target: []byte("t"), Attr: cf.NewAttr{Fields: cf.SetGID, GID: 9}}).File.After.ID
		}
		if report := p.check(); report.Faults > 0 {
			t.Fatalf("after step %d: %q", steps, report.Problems)
		}
	}
	if steps != 4 {
		t.Errorf("the count took %d steps", steps)
	}
}

func TestACheckFindsALedgerThatIsWrong(t *testing.T) {
	for want, plant := range map[string]func(*wafl.Inode){
		"user 0 has 1 files that take 4096 bytes, and the member counts 2 and 4096": func(in *wafl.Inode) { in.UID = 5 },
		"tree 3 has 1 files that take 0 bytes, and the member counts 0 and 0":       func(in *wafl.Inode) { in.Tree = 3 },
	} {
		p := newPlot(t, 1)
		file := p.create(cf.Root, "f", cf.Regular)
		p.post(&cf.CountUsage{})
		p.edit(file.Inode, plant)
		if found := strings.Join(p.check().Problems, "\n"); !strings.Contains(found, want) {
			t.Errorf("want %q in %q", want, found)
		}
	}
}

func TestARecountOfManyUsersIsBoundedAndStillCompares(t *testing.T) {
	rc := &recount{named: map[cf.QuotaKey]amount{}}
	*cursorOf(&rc.ledger) = allCounted
	for uid := range uint32(maxRecounted) {
		rc.add(&wafl.Inode{InUse: true, Attributes: wafl.Attributes{Type: uint8(cf.Regular), UID: uid}})
	}
	last := cf.QuotaKey{Kind: cf.UserQuota, ID: maxRecounted - 1}
	if len(rc.named) != maxRecounted || rc.rest == 0 || rc.rest != weigh(last, amount{cf.QuotaFiles: 1}) {
		t.Errorf("it names %d keys, and has %#x for the rest", len(rc.named), rc.rest)
	}
}
