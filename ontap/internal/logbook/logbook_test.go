package logbook

import (
	"fmt"
	"strings"
	"testing"
	"time"
)

func TestRefusalsCannotPushChangesOut(t *testing.T) {
	b := Open(Config{Dir: t.TempDir(), Node: func() string { return "n1" }, Now: time.Now, Log: quiet})
	change, err := b.Begin(Change{Command: "volume delete"})
	must(t, err)
	b.End(change, Done, "")
	long := strings.Repeat("\x00", 1<<12)
	for range ChangeBytes / (12 * maxText) {
		b.Refuse(Change{Arguments: long}, long)
	}
	changes := b.Changes()
	if first := changes[0]; first.ID != change.ID || first.Result != Done || len(changes) > RefusalBytes/maxText {
		t.Errorf("got %d records, and the first is %.80v", len(changes), first)
	}
}

func TestAConditionIsOpenUntilItIsCleared(t *testing.T) {
	b := Open(Config{Dir: t.TempDir(), Node: func() string { return "n1" }, Now: time.Now, Log: quiet})
	e := b.Raise(Event{Kind: AddressUnserved, Subject: "a", Text: "one cause\nanother"})[0]
	if e.Text != "one cause; another" || !b.History().Open(e.Topic()) || b.History().Open(Topic{AddressUnserved, "b"}) {
		t.Errorf("%+v should be one line, and the only one that is open", e)
	}
	e.Cleared = true
	if b.Raise(e); b.History().Open(e.Topic()) {
		t.Error("it is open after its clearing")
	}
}

func TestAFollowerGetsEachEventOnce(t *testing.T) {
	b := Open(Config{Dir: t.TempDir(), Node: func() string { return "n1" }, Now: time.Now, Log: quiet})
	b.Raise(Event{Text: "new", Severity: Info})
	follower := b.Follow()
	first, more := follower.Next()
	b.events.merge([]Event{{ID: "1-other", Text: "old, from a node that was away"}})
	<-more
	second, _ := follower.Next()
	if third, _ := follower.Next(); len(first) != 1 || len(second) != 1 || second[0].ID != "1-other" || len(third) != 0 {
		t.Errorf("got %v, %v and %v", first, second, third)
	}
}

func TestARingKeepsTheLastLinesWithoutSecrets(t *testing.T) {
	var ring Ring
	for i := range 10_000 {
		fmt.Fprintf(&ring, "%099d\n", i)
	}
	fmt.Fprintln(&ring, strings.Repeat("long", RingBytes))
	fmt.Fprintln(&ring, "key -----BEGIN OPENSSH PRIVATE KEY-----\\nb3BlbnNzaC1r")
	fmt.Fprintf(&ring, "sheaf_nfs_request_duration_seconds %.40q\n", "sheaf_"+strings.Repeat("a2", 16)+"_"+strings.Repeat("b3", 16))
	text := string(ring.Bytes())
	if len(text) > RingBytes || len(text) < RingBytes-200 || !strings.Contains(text, "09999\n") ||
		!strings.HasSuffix(text, "long\nkey [secret]\nsheaf_nfs_request_duration_seconds \"[secret]\"\n") {
		t.Errorf("got %d bytes that end in %q", len(text), text[len(text)-100:])
	}
}
