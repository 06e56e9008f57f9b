package tokens

import (
	"errors"
	"testing"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/consensus"
	"github.com/sheafnas/sheaf/cf/sched"
)

// The simulator applies an entry in one step. These tests come between two of its edits.

// groupless is a copy that could not start.
type groupless struct{}

func (groupless) ID() cf.MemberID         { return 1 }
func (groupless) Applied() uint64         { return 0 }
func (groupless) Group() *consensus.Group { return nil }

func newTable() *Table {
	return New(&Env{Scheduler: sched.System{}, Limit: cf.MaxTokens}, groupless{}, 0)
}

var (
	entry  = consensus.Position{Index: 10, Term: 1}
	cached = cf.Token{Key: 7, Class: cf.AllClasses}
)

// midEntry returns a leader's table that has one token out, and has noted another edit of the entry that is in its way.
func midEntry() (*Table, *session) {
	t := newTable()
	t.enter(entry.Term)
	t.phase = serving
	s := t.addSession(2, 1)
	s.leased = t.Scheduler.Now() + 1000*cf.TokenLease
	t.hold(s, cached)
	t.Edit(entry, 6, cf.Token{Key: 6, Class: cf.AllClasses})
	return t, s
}

func TestAnEntryWaitsForATokenThatWasShedDuringIt(t *testing.T) {
	table, s := midEntry()
	for ; len(s.held) > 0; table.shedding++ {
		table.shed(s)
	}
	table.Edit(entry, 7, cached)
	if s.debtEnds(entry.Index) == 0 {
		t.Error("the entry may be shown before the token's recall has a receipt")
	}
}

func TestAnHeirRecallsForAnEntryThatWasHalfNoted(t *testing.T) {
	table, _ := midEntry()
	legacy, err := table.Bequeath(cf.Succession{Term: entry.Term + 1})
	if err != nil {
		t.Fatal(err)
	}
	heir := newTable()
	heir.Edit(entry, 7, cached)
	if kept := heir.adopt(&legacy.Holdings[0]); kept != 0 {
		t.Error("the heir keeps a token that the entry has made wrong")
	}
}

func TestACopyThatCouldNotStartBequeathsNothing(t *testing.T) {
	if _, err := newTable().Bequeath(cf.Succession{Term: 5}); !errors.Is(err, cf.ErrUnavailable) {
		t.Errorf("got %v", err)
	}
}
