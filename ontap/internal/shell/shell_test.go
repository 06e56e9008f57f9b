package shell

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/sheafnas/sheaf/ontap/internal/admin"
	"github.com/sheafnas/sheaf/ontap/internal/cli"
)

// node answers with fixed names, and records every other command.
type node struct{ ran []string }

var names = map[string][]string{
	`{"kind":"volume"}`:                   {"home", "homework", "db"},
	`{"kind":"snapshot","volume":"home"}`: {"monday", "tuesday"},
	`{"kind":"snapshot","volume":"db"}`:   {"it's $(odd)", "\x1b[2J"},
	`{"kind":"lock","volume":"db"}`:       {"db:0:7"},
}

func (n *node) Run(ctx context.Context, c *admin.Command, request any, each func(admin.Result) error) error {
	encoded, _ := json.Marshal(request)
	if c.Name == "token whoami" {
		who := c.NewResult()
		return errors.Join(json.Unmarshal([]byte(`{"cluster":"lab"}`), who), each(who))
	}
	if c.Name == "names" {
		list := new(admin.Names)
		for _, name := range names[string(encoded)] {
			list.Names = append(list.Names, admin.Name{Name: name, Note: "\x1b]0;note\a"})
		}
		return each(list)
	}
	switch n.ran = append(n.ran, c.Name+" "+string(encoded)); {
	case c.Name == "volume delete" && !strings.Contains(string(encoded), "yes"):
		return admin.Question("Sure?")
	case c.Name == "job watch":
		<-ctx.Done()
		return ctx.Err()
	case c.Name == "volume check":
		return errors.New("it is damaged")
	}
	return each(&admin.Names{})
}

func newShell(input io.Reader, typed bool) (*Shell, *node, *strings.Builder) {
	n, out := new(node), new(strings.Builder)
	s := &Shell{Program: cli.Program{Stdin: input, Stdout: out, Stderr: out, Runner: n}}
	if typed {
		s.Terminal = &Terminal{Keys: input, Screen: out, Size: func() (int, int) { return 80, 24 }}
	}
	return s, n, out
}

func show(volume string) string { return fmt.Sprintf(`volume show {"volume":%q}`, volume) }

func TestScripts(t *testing.T) {
	long := "volume show " + strings.Repeat("a", MaxLine)
	for _, test := range []struct {
		script  string
		status  int
		printed string
		ran     []string
	}{
		{"\ufeff# a comment\r\n\nvolume show a\r\nsheaf volume show 'b c'", 0, "", []string{show("a"), show("b c")}},
		{"volume show a\nvolume check a\nvolume show b\n", 1, "stopped at line 2", []string{show("a"), `volume check {"volume":"a"}`}},
		{"volume show a\nexit 7\nvolume show b\n", 7, "", []string{show("a")}},
		{"exit 256\n", 2, "0 to 255", nil},
		{"vol show a\n", 2, `did you mean "volume"`, nil},
		{"list volumes\n", 2, `did you mean "volume list"`, nil},
		{"key delete a\n", 2, `did you mean "remove"`, nil},
		{"help volume craete\n", 2, `did you mean "create"`, nil},
		{"__complete volume\n", 2, "unknown command", nil},
		{"volume delete a\ny\n", 2, "add --yes", []string{`volume delete {"volume":"a"}`}},
		{"config check -\nvolumes: []\n", 1, "holds the script", nil},
		{"volume show a | less\n", 2, "without pipes", nil},
		{long + "\n", 2, "was not run", nil},
		{"snapshot delete home ?\n", 0, "monday", nil},
		{"volume show '?'\n", 0, "", []string{show("?")}},
		{"history --json\n", 0, "[]", nil},
	} {
		s, n, out := newShell(strings.NewReader(test.script), false)
		if status := s.Run(t.Context()); status != test.status || !strings.Contains(out.String(), test.printed) || !slices.Equal(n.ran, test.ran) {
			t.Errorf("%.60q: got status %d, ran %q and printed %q; want %d, %q and %q", test.script, status, n.ran, out, test.status, test.ran, test.printed)
		}
	}
}

func TestHalfALineDoesNotRun(t *testing.T) {
	s, n, _ := newShell(io.MultiReader(strings.NewReader("volume show a\nvolume show ho"), iotest.ErrReader(io.ErrUnexpectedEOF)), false)
	if status := s.Run(t.Context()); status != 1 || !slices.Equal(n.ran, []string{show("a")}) {
		t.Errorf("got status %d, and ran %q", status, n.ran)
	}
}

func TestTyping(t *testing.T) {
	const up, left = "\x1b[A", "\x1b[D"
	for _, test := range []struct {
		keys, printed string
		ran           []string
	}{
		{"vol\tsh\td\t\r", "lab> ", []string{show("db")}},
		{"vol sh h\t\tw\t\r", "home      homework", []string{show("homework")}},
		{"volume show a\r\nvolume show b\n" + up + up + "x\r", "", []string{show("a"), show("b"), show("ax")}},
		{"volume show abc\rvolume show d\r\x12ab\r", "", []string{show("abc"), show("d"), show("abc")}},
		{"show 漢字" + left + "\x7fe\u0301" + left + "a\x01volume \r", "", []string{show("ae\u0301字")}},
		{"volume list\x17show a b\x1bb\x0b\x1b[15~\x1b\r", "", []string{show("a")}},
		{"volume show a\x03volume show b\r", "^C", []string{show("b")}},
		{"volume show ?db\r", "Next is VOLUME", []string{show("db")}},
		{"volume show 'a?'\r", "", []string{show("a?")}},
		{"snapshot rename db \tx\r", "", []string{`snapshot rename {"volume":"db","name":"it's $(odd)","new_name":"x"}`}},
		{"snapshot rename db 'i\tx\r", "", []string{`snapshot rename {"volume":"db","name":"it's $(odd)","new_name":"x"}`}},
		{"snapshot rename db ?\x15", `\x1b]0;note\a`, nil},
		{"snapshot delete home monday \t--y\t\r", "", []string{`snapshot delete {"volume":"home","names":["monday","tuesday"],"yes":true}`}},
		{"snapshot create home,homework,\ts\r", "", []string{`snapshot create {"volume":"home,homework,db","name":"s"}`}},
		{"lock break --volume=d\t\t--yes\r", "", []string{`lock break {"lock":"db:0:7","volume":"db","yes":true}`}},
		{"node add n2 a --role d\t\r", "", []string{`node add {"name":"n2","address":"a","role":"dblade"}`}},
		{"volume delete a\rn\r", "nothing was changed", []string{`volume delete {"volume":"a"}`}},
		{"volume delete a\ry\r", "Sure? [y/N] y", []string{`volume delete {"volume":"a"}`, `volume delete {"volume":"a","yes":true}`}},
		{"volume delete a\r\x03volume show b\r", "", []string{`volume delete {"volume":"a"}`, show("b")}},
		{"job watch 1\rvolume show a\r\x03volume show b\r", "interrupted", []string{`job watch {"job":1}`, show("b")}},
		{"config check -\rcluster: pasted\r\x04", `cluster: "pasted"`, nil},
		{"volume show " + strings.Repeat("a", MaxLine) + "\x7f\r", "was not run", nil},
		{"exit\rvolume show a\r", "", nil},
		{"volume show a", "", nil},
	} {
		// Key by key and all at once, but not before the greeting, which Ctrl-C would interrupt.
		ways := []io.Reader{strings.NewReader(test.keys)}
		if len(test.keys) < MaxLine {
			ways = append(ways, iotest.OneByteReader(strings.NewReader(test.keys)))
		}
		for _, keys := range ways {
			s, n, out := newShell(keys, true)
			prompted := make(chan struct{})
			s.Terminal.Keys, s.Terminal.Size = after{prompted, keys}, func() (int, int) {
				select {
				case <-prompted:
				default:
					close(prompted)
				}
				return 80, 24
			}
			if status := s.Run(t.Context()); status != 0 || !strings.Contains(out.String(), test.printed) || !slices.Equal(n.ran, test.ran) {
				t.Errorf("%.60q: got status %d, ran %q and printed %.2000q; want %q and %q", test.keys, status, n.ran, out, test.ran, test.printed)
			}
			if strings.Contains(out.String(), "\x1b]") || strings.Contains(out.String(), "\x1b[2J") {
				t.Errorf("%.60q: a name acted on the terminal: %q", test.keys, out)
			}
		}
	}
}

// after holds back a reader until a channel is closed.
type after struct {
	open <-chan struct{}
	r    io.Reader
}

func (a after) Read(into []byte) (int, error) {
	<-a.open
	return a.r.Read(into)
}

func TestOnlyALocalShellReadsFiles(t *testing.T) {
	file := filepath.Join(t.TempDir(), "a b.yaml")
	if err := os.WriteFile(file, []byte("cluster: private"), 0o600); err != nil {
		t.Fatal(err)
	}
	for _, remote := range []bool{false, true} {
		s, _, out := newShell(strings.NewReader(fmt.Sprintf("config check %s/a\t\rconfig check %q\r", filepath.Dir(file), file)), true)
		s.Program.Remote = remote
		s.Run(t.Context())
		if got, want := strings.Count(out.String(), `"private"`), map[bool]int{false: 2}[remote]; got != want || strings.Contains(out.String(), `a\ b`) == remote {
			t.Errorf("remote is %t, and it printed %s", remote, out)
		}
	}
}

func TestEveryParameterOffersOnlyNamesThatExist(t *testing.T) {
	kinds := admin.Params(admin.Named("names").NewRequest())[0].Offer().Words
	for _, c := range admin.Commands {
		for _, p := range admin.Params(c.NewRequest()) {
			if kind := p.Offer().Kind; kind != "" && !slices.Contains(kinds, kind) && admin.Named(kind+" list") == nil {
				t.Errorf("%s: nothing lists the names of a %s", c.Name, kind)
			}
		}
	}
}
