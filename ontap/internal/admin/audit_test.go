package admin

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/ontap/internal/logbook"
	"github.com/sheafnas/sheaf/vldb"
)

func logbookIn(dir string) *logbook.Logbook {
	return logbook.Open(logbook.Config{Dir: dir, Node: func() string { return "n1" }, Now: time.Now, Log: slog.New(slog.DiscardHandler)})
}

// quorate lets every change through.
type quorate struct{ Cluster }

func (quorate) Current() bool              { return true }
func (quorate) Sync(context.Context) error { return nil }
func (quorate) Spread()                    {}

func auditedIn(dir string) *Service {
	return &Service{Cluster: quorate{}, Log: slog.New(slog.DiscardHandler), Logbook: logbookIn(dir)}
}

// giveWith gives a command of the table, with other work in the place of its own.
func giveWith(s *Service, role vldb.Rights, c Command, request any, work func() error) error {
	c.run = func(context.Context, *Service, any) (Result, error) { return new(build), work() }
	if c.Streams() {
		c.stream = func(context.Context, *Service, any, func(Result) error) error { return work() }
	}
	caller := Caller{Name: "alice", Role: role, Via: BySSH, From: "192.0.2.7:4000"}
	return Local{Service: func() *Service { return s }, Caller: caller}.Run(context.Background(), &c, request, func(Result) error { return nil })
}

func TestEveryChangeIsRecordedBeforeItIsMade(t *testing.T) {
	for _, c := range Commands {
		if c.Effect != Changes {
			continue
		}
		dir := t.TempDir()
		s := auditedIn(dir)
		var before []*logbook.Change
		_ = giveWith(s, vldb.Admin, *c, c.NewRequest(), func() error {
			before = logbookIn(dir).Changes() // what a crash would leave
			return errors.New("it broke")
		})
		if len(before) != 1 || before[0].Result != logbook.Begun || before[0].Command != c.Name {
			t.Fatalf("%s began with %v on the disk", c.Name, before)
		}
		_ = giveWith(s, vldb.Observer, *c, c.NewRequest(), func() error { panic("it was let in") })
		want := logbook.Change{
			ID: before[0].ID, Time: before[0].Time, Node: "n1", Who: "alice", Role: "admin", Via: "ssh", From: "192.0.2.7:4000",
			Command: c.Name, Result: logbook.Failed, Error: "it broke",
		}
		after := logbookIn(dir).Changes()
		if len(after) != 2 || *after[0] != want || after[1].Result != logbook.Refused || after[1].Role != "read-only" {
			t.Errorf("%s left %d records, and the first is %+v", c.Name, len(after), after[0])
		}
	}
}

// A command that changes something and claims to read would escape both the roles and the audit log.
func TestCommandsThatClaimToReadHaveAVerbThatReads(t *testing.T) {
	reads := regexp.MustCompile(`\b(list|report|show|check|diff|watch|status|top|export|whoami|bundle|names|host)$`)
	for _, c := range Commands {
		if c.Effect == Reads && !reads.MatchString(c.Name) {
			t.Errorf("give `%s` the Effect Changes, or add its verb here", c.Name)
		}
	}
}

func TestNoSecretOrFileOfAnyRequestIsRecorded(t *testing.T) {
	const planted = "hunter2hunter2"
	soundsSecret := regexp.MustCompile(`secret|pass(word|phrase)|community|private`)
	type later struct {
		Password string `json:"password" secret:"true"`
	}
	for _, c := range append([]*Command{{Name: "later add", Effect: Changes, action: does(func(*Service, context.Context, *later) (*build, error) { return nil, nil })}}, Commands...) {
		request, hidden := c.NewRequest(), false
		for _, p := range Params(request) {
			switch {
			case p.Upload() != nil:
				p.Upload().Text, hidden = planted, true
			case p.Secret:
				hidden = p.Set(planted) == nil
			case soundsSecret.MatchString(p.Flag) && reflect.Indirect(p.field).Kind() != reflect.Bool:
				t.Errorf("%s: tag %s as secret", c.Name, p.Flag)
			}
		}
		if hidden && c.Effect == Changes {
			s := auditedIn(t.TempDir())
			_ = giveWith(s, vldb.Admin, *c, request, func() error { return vldb.Refuse(vldb.ErrInvalid, "%q is wrong", planted) })
			if got := s.Logbook.Changes()[0]; got.Arguments == "" || strings.Contains(got.Arguments+got.Error, planted) {
				t.Errorf("got %+v", got)
			}
		}
	}
}

func TestWithoutRoomForARecordOnlyDeletionsGoAhead(t *testing.T) {
	blocked := filepath.Join(t.TempDir(), "logbook")
	if err := os.WriteFile(blocked, nil, 0o600); err != nil {
		t.Fatal(err)
	}
	s := auditedIn(blocked)
	for name, want := range map[string]logbook.Result{
		"volume create": logbook.Refused, "export add": logbook.Refused,
		"volume delete": logbook.Done, "snapshot delete": logbook.Done, "volume autodelete": logbook.Done,
	} {
		made := false
		err := giveWith(s, vldb.Admin, *Named(name), Named(name).NewRequest(), func() error { made = true; return nil })
		changes := s.Logbook.Changes()
		if got := changes[len(changes)-1]; got.Command != name || got.Result != want || made != (want == logbook.Done) || made != (err == nil) {
			t.Errorf("%s: made is %t, with %v and %+v", name, made, err, got)
		}
	}
}

func TestAChangeOfTheFileThatWaitsHasOneRecord(t *testing.T) {
	audit := FileAudit{Logbook: logbookIn(t.TempDir()), File: "a.yaml"}
	for _, err := range []error{cf.ErrUnavailable, cf.ErrUnavailable, nil} {
		_ = audit.Record("volume create", "v", func() error { return err })
		_ = audit.Record("volume create", "w", func() error { return cf.ErrUnavailable })
	}
	audit.Applied()
	if got := audit.Logbook.Changes(); len(got) != 2 || got[0].Result != logbook.Done || got[1].Result != logbook.Failed {
		t.Errorf("got %d records, and the first is %+v", len(got), got[0])
	}
}

func TestAQuestionIsListedUnlessItsCallerConfirmedIt(t *testing.T) {
	question := logbook.Change{Who: "alice", Via: "ssh", Command: "volume restore", Arguments: "home s1", Result: logbook.Refused, Error: notConfirmed}
	for name, test := range map[string]struct {
		alter func(*logbook.Change)
		rows  int
	}{
		"confirmed":           {func(*logbook.Change) {}, 1},
		"confirmed, in vain":  {func(c *logbook.Change) { c.Result = logbook.Failed }, 1},
		"asked again":         {func(c *logbook.Change) { *c = question }, 2},
		"by another":          {func(c *logbook.Change) { c.Who = "bob" }, 2},
		"of another snapshot": {func(c *logbook.Change) { c.Arguments = "home s2 --yes" }, 2},
		"an hour later":       {func(c *logbook.Change) { c.Time = c.Time.Add(time.Hour) }, 2},
	} {
		answer := question
		answer.Arguments, answer.Result, answer.Error = "home s1 --yes", logbook.Done, ""
		test.alter(&answer)
		if got := withoutAnswered([]*logbook.Change{new(question), &answer}); len(got) != test.rows || got[len(got)-1] != &answer {
			t.Errorf("%s: got %d rows, want %d that end with the answer", name, len(got), test.rows)
		}
	}
}
