package logbook

import (
	"bytes"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"
)

var (
	epoch = time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)
	quiet = slog.New(slog.DiscardHandler)
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func write(j *journal[Event], now time.Time, text string) Event {
	return j.add(now, func(id string) Event { return Event{ID: id, Text: text} })
}

func texts(j *journal[Event]) (all []string) {
	for e := range j.all() {
		all = append(all, e.Text)
	}
	return all
}

func ids(j *journal[Event]) (all []string) {
	for e := range j.all() {
		all = append(all, e.ID)
	}
	return all
}

func copyAll(from, to *journal[Event]) (added int) {
	for more := 1; more > 0; added += more {
		more = to.merge(from.since(to.has(), 300))
	}
	return added
}

func TestACrashAtAnyByteLosesOnlyTheTornLine(t *testing.T) {
	dir := t.TempDir()
	j := openJournal[Event](dir, "events", EventBytes, quiet)
	write(j, epoch, "one")
	write(j, epoch, "two, which is longer than the line that comes in its place")
	must(t, j.store(false))
	whole, err := os.ReadFile(j.path(1))
	must(t, err)
	for size := range len(whole) + 1 {
		must(t, os.WriteFile(j.path(1), append(whole[:size:size], make([]byte, size%3*200)...), 0o600)) // zeros may follow
		after := openJournal[Event](dir, "events", EventBytes, quiet)
		write(after, epoch.Add(time.Second), "next")
		must(t, after.store(false))
		want := texts(j)[:max(0, bytes.Count(whole[:size], []byte("\n"))-1)]
		want = append(want, "next")
		if got := texts(openJournal[Event](dir, "events", EventBytes, quiet)); !slices.Equal(got, want) {
			t.Fatalf("cut at %d: got %q, want %q", size, got, want)
		}
	}
}

func TestADamagedLineCostsOnlyItself(t *testing.T) {
	dir := t.TempDir()
	j := openJournal[Event](dir, "events", EventBytes, quiet)
	for _, text := range []string{"one", "two", "three"} {
		write(j, epoch, text)
	}
	must(t, j.store(true))
	whole, err := os.ReadFile(j.path(1))
	must(t, err)
	must(t, os.WriteFile(j.path(1), bytes.Replace(whole, []byte(`two"`), []byte("\x00\xff"), 1), 0o600))
	var log strings.Builder
	j = openJournal[Event](dir, "events", EventBytes, slog.New(slog.NewTextHandler(&log, nil)))
	write(j, epoch, "four")
	must(t, j.store(true))
	got := texts(openJournal[Event](dir, "events", EventBytes, quiet))
	if !slices.Equal(got, []string{"one", "three", "four"}) || !strings.Contains(log.String(), "1 of its lines are damaged") {
		t.Errorf("got %q, and the log has %s", got, &log)
	}
}

func TestAJournalKeepsItsBoundAndNeverTakesBackWhatItDropped(t *testing.T) {
	const bound = 16 << 10
	dir := t.TempDir()
	small, large := openJournal[Event](dir, "events", bound, quiet), openJournal[Event](t.TempDir(), "events", EventBytes, quiet)
	write(large, epoch, "the only one of its origin")
	copyAll(large, small)
	for range 500 {
		write(small, epoch, "filler")
		must(t, small.store(false))
		copyAll(small, large)
	}
	size := 0
	files, _ := filepath.Glob(dir + "/*")
	for _, file := range files {
		text, err := os.ReadFile(file)
		must(t, err)
		size += len(text)
	}
	if size > bound || size < bound*3/4 {
		t.Errorf("the files hold %d bytes of %d", size, bound)
	}
	reopened := openJournal[Event](dir, "events", bound, quiet)
	kept, all := ids(reopened), ids(large)
	if !reopened.trimmed() || len(all) != 501 || !slices.Equal(kept, all[501-len(kept):]) {
		t.Errorf("it kept %d records that are not the last of %d", len(kept), len(all))
	}
	if added := copyAll(large, reopened); added != 0 {
		t.Errorf("it fetched %d records again", added)
	}
}

func TestWhatTheDiskRefusedIsWrittenLater(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "logbook")
	must(t, os.WriteFile(dir, nil, 0o600))
	j := openJournal[Event](dir, "events", EventBytes, quiet)
	write(j, epoch, "one")
	if j.store(true) == nil {
		t.Fatal("a file served as a folder")
	}
	must(t, os.Remove(dir))
	write(j, epoch, "two")
	must(t, j.store(true))
	if got := texts(openJournal[Event](dir, "events", EventBytes, quiet)); !slices.Equal(got, []string{"one", "two"}) {
		t.Errorf("got %q", got)
	}
}

// Nodes with wrong clocks write, copy in part, and restart.
func TestJournalsConvergeWithEffectsAfterCauses(t *testing.T) {
	for seed := range uint64(20) {
		r := rand.New(rand.NewPCG(seed, 0))
		var nodes []*journal[Event]
		for range 3 {
			nodes = append(nodes, openJournal[Event](t.TempDir(), "events", 64<<10, quiet))
		}
		causes := map[string][]string{}
		for range 200 {
			switch i, other := r.IntN(3), nodes[r.IntN(3)]; r.IntN(10) {
			case 0:
				must(t, nodes[i].store(false))
				nodes[i] = openJournal[Event](nodes[i].dir, "events", 64<<10, quiet)
			case 1, 2, 3, 4:
				known := ids(nodes[i])
				id := write(nodes[i], epoch.Add(time.Duration(r.IntN(20))*time.Microsecond), "").ID
				if _, taken := causes[id]; taken {
					t.Fatalf("seed %d: %s was given twice", seed, id)
				}
				causes[id] = known
			default:
				nodes[i].merge(other.since(nodes[i].has(), 1+r.IntN(2000)))
			}
		}
		for i := range 4 {
			copyAll(nodes[i%3], nodes[(i+1)%3])
		}
		for _, j := range nodes {
			had := map[string]bool{}
			for _, id := range ids(j) {
				if had[id] || slices.ContainsFunc(causes[id], func(cause string) bool { return !had[cause] || compareIDs(cause, id) >= 0 }) {
					t.Fatalf("seed %d: %s comes twice, or before one of its causes", seed, id)
				}
				had[id] = true
			}
			if len(had) != len(causes) {
				t.Fatalf("seed %d: a node has %d of %d records", seed, len(had), len(causes))
			}
		}
	}
}

func TestAFetchSkipsWhatWasSeenAndNothingElse(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	j := openJournal[Event](t.TempDir(), "events", 64<<10, quiet)
	var history []marks
	for stamp := range uint64(1000) {
		history = append(history, j.has())
		j.merge([]Event{{ID: position{stamp + 1, string(rune('a' + random.IntN(3)))}.String()}})

		seen := marks{}
		for origin := range j.has() {
			seen[origin] = history[max(0, len(history)-1-random.IntN(200))][origin]
		}
		want := slices.DeleteFunc(ids(j), func(id string) bool { return !seen.lacks(positionOf(id)) })
		if got := j.since(seen, EventBytes); !slices.EqualFunc(got, want, func(e Event, id string) bool { return e.ID == id }) {
			t.Fatalf("after %v: got %d records, want %d", seen, len(got), len(want))
		}
	}
	parts, has := j.view()
	if tail := slices.Concat(unseenTail(parts, has, history[len(history)-1])...); len(tail) > 50 {
		t.Errorf("%d entries are read to find the last one", len(tail))
	}
}
