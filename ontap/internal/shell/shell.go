// Package shell reads commands from a person at a terminal, or from a script.
//
// Each line goes to a new cli.Program, so the shell offers and checks exactly what the command
// line does, and no flag of one line is left over for the next. Only whole lines run: one that
// is too long, or whose input failed, is never cut short into another command.
//
// The line editor is our own, because a running command shares the keyboard with it, and
// because many run in one server. chzyer/readline has had no release since 2022, reads keys
// only while it prompts, and prints the names that it completes without escaping them. The
// editor in x/term gives every character one column.
package shell

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/sheafnas/sheaf/ontap/internal/admin"
	"github.com/sheafnas/sheaf/ontap/internal/cli"
	"github.com/sheafnas/sheaf/ontap/internal/plain"
	"github.com/sheafnas/sheaf/ontap/internal/words"
)

// MaxLine bounds the bytes of a line.
const MaxLine = 8 << 10

var errLongLine = fmt.Errorf("a line has at most %d bytes, so this one was not run: split the work over several commands", MaxLine)

// The exit statuses that the shell gives itself.
const (
	exitFailed      = 1
	exitUsage       = 2
	exitInterrupted = 130
)

// Shell is one session.
type Shell struct {
	// Program is copied for each line. It has a Runner.
	Program cli.Program
	// Terminal is nil if nobody types.
	Terminal *Terminal

	history history
	console *console
	exit    *int // the status, once the user has asked to leave
}

// Terminal delivers each key as it is pressed, echoes none, and begins a line at a newline.
type Terminal struct {
	Keys   io.Reader
	Screen io.Writer
	Size   func() (columns, lines int)
	// Suspend does what Ctrl-Z should. It may be nil.
	Suspend func()
}

// Run reads commands until the input ends, and returns the exit status.
func (s *Shell) Run(ctx context.Context) int {
	if s.Terminal == nil {
		return s.runScript(ctx)
	}
	defer s.attach(ctx)()
	prompt := s.greet(ctx)
	for s.exit == nil {
		e := editor{console: s.console, prompt: prompt, history: s.history.lines}
		e.complete = func(text string) (string, string) { return s.complete(ctx, text) }
		e.explain = func(text string) string { return s.explain(ctx, text) }
		switch line, err := e.read(); {
		case err == nil:
			if err := s.history.add(line); err != nil {
				s.complain(err)
			}
			s.runLine(ctx, line, true)
		case errors.Is(err, errLongLine):
			s.complain(err)
		case errors.Is(err, io.EOF):
			return 0
		case !errors.Is(err, errInterrupted):
			return exitFailed
		}
	}
	return *s.exit
}

// RunOne runs one line, which may read the Program's input.
func (s *Shell) RunOne(ctx context.Context, line string) int {
	if s.Terminal != nil {
		defer s.attach(ctx)()
	}
	return s.runLine(ctx, line, false)
}

// attach gives the Program the terminal to ask and read from.
func (s *Shell) attach(ctx context.Context) (detach func()) {
	ctx, detach = context.WithCancel(ctx)
	s.console = newConsole(ctx, s.Terminal)
	s.Program.Ask = s.console.ask
	return detach
}

func (s *Shell) greet(ctx context.Context) (prompt string) {
	const hint = "Press ? for help and Tab to complete. To leave, type exit.\n"
	var who struct{ Name, Role, Cluster, Node string }
	var err error
	whoami := admin.Named("token whoami")
	s.wait(ctx, false, func(ctx context.Context) { err = admin.Ask(ctx, s.Program.Runner, whoami, whoami.NewRequest(), &who) })
	if err != nil {
		s.complain(err)
	}
	if who.Cluster == "" { // the node is down, or waits for the others
		s.console.print(hint)
		return "sheaf> "
	}
	s.console.print(plain.Line(fmt.Sprintf("Sheaf cluster %s, node %s. You are %s, with the role %s.", who.Cluster, who.Node, who.Name, who.Role)) + "\n" + hint)
	return plain.Line(who.Cluster) + "> "
}

// wait does work that a person at the terminal can interrupt, and reports whether they did.
func (s *Shell) wait(ctx context.Context, quits bool, work func(context.Context)) bool {
	if s.console == nil {
		work(ctx)
		return false
	}
	return s.console.supervise(ctx, quits, work)
}

func (s *Shell) complain(err error) {
	_ = plain.Print(s.Program.Stderr, "sheaf: "+err.Error()+"\n") // if it cannot be printed, the status still tells
}

// runScript stops at the first command that fails, since the next may count on it.
func (s *Shell) runScript(ctx context.Context) int {
	input := bufio.NewReaderSize(s.Program.Stdin, MaxLine+len("\r\n"))
	s.Program.Stdin, s.Program.Ask = scriptInput{}, nil
	for number := 1; ctx.Err() == nil; number++ {
		text, err := input.ReadSlice('\n')
		if err != nil && !errors.Is(err, io.EOF) && !errors.Is(err, bufio.ErrBufferFull) {
			if ctx.Err() == nil {
				s.complain(fmt.Errorf("cannot read line %d of the script: %w", number, err))
			}
			break
		}
		line := strings.TrimSuffix(strings.TrimSuffix(string(text), "\n"), "\r")
		if number == 1 && err == nil {
			line = strings.TrimPrefix(line, "\ufeff")
		}
		switch status := s.runLine(ctx, line, false); {
		case s.exit != nil:
			return *s.exit
		case status != 0:
			s.complain(fmt.Errorf("the script stopped at line %d", number))
			return status
		case err != nil:
			return 0
		}
	}
	return exitFailed
}

// scriptInput keeps a command from taking the rest of the script for its file.
type scriptInput struct{}

func (scriptInput) Read([]byte) (int, error) {
	return 0, errors.New("standard input holds the script: run this command by itself")
}

// runLine accepts abbreviations only from a person: in a script, a new command could make one ambiguous.
func (s *Shell) runLine(ctx context.Context, line string, abbreviated bool) (status int) {
	typed, err := words.Split(line)
	if len(line) > MaxLine {
		err = errLongLine
	}
	if err != nil {
		s.complain(err)
		return exitUsage
	}
	if n := len(typed); n > 0 && typed[n-1].Typed == "?" {
		if plain.Print(s.Program.Stdout, s.explain(ctx, line[:strings.LastIndex(line, " ?")+1])) != nil {
			return exitFailed
		}
		return 0
	}
	args := s.arguments(typed, abbreviated)
	if len(args) == 0 {
		return 0
	}
	p := s.program()
	if s.console != nil {
		p.Stdin = &pasted{console: s.console}
	}
	if s.wait(ctx, isScreen(args[0]), func(ctx context.Context) { status = p.Run(ctx, args) }) && status != 0 {
		return exitInterrupted
	}
	return status
}

func isScreen(name string) (is bool) {
	if c := admin.Named(name); c != nil {
		_, is = c.NewResult().(admin.Screen)
	}
	return is
}

// arguments drops a leading "sheaf", so that a command from a message or the manual can be pasted.
func (s *Shell) arguments(typed []words.Word, abbreviated bool) []string {
	if len(typed) > 0 && typed[0].Text == "sheaf" {
		typed = typed[1:]
	}
	args := words.Texts(typed)
	if !s.Program.Remote {
		for i, word := range typed {
			args[i] = cli.ExpandHome(word)
		}
	}
	if abbreviated {
		c := s.program().Root()
		for i := 0; i < len(args) && c != nil; i++ {
			if c = cli.Abbreviated(c, args[i]); c != nil {
				args[i] = c.Name()
			}
		}
	}
	return args
}

func (s *Shell) program() *cli.Program {
	p := s.Program
	p.Extras = []func(*cli.Program) *cobra.Command{s.exitCommand, s.historyCommand}
	return &p
}

func (s *Shell) exitCommand(*cli.Program) *cobra.Command {
	return &cobra.Command{
		Use: "exit [STATUS]", Aliases: []string{"quit", "logout"}, Short: "Leave the shell", Args: cobra.MaximumNArgs(1),
		RunE: func(_ *cobra.Command, args []string) error {
			status, err := strconv.ParseUint(append(args, "0")[0], 10, 8)
			if err != nil {
				return fmt.Errorf("%.40q is not a status: give a number from 0 to 255", args[0])
			}
			s.exit = new(int(status))
			return cli.Status(status)
		},
	}
}

func (s *Shell) historyCommand(p *cli.Program) *cobra.Command {
	return &cobra.Command{
		Use: "history", Short: "List the lines that you have typed", Args: cli.NoArgs,
		RunE: func(*cobra.Command, []string) error {
			if p.JSON {
				return cli.Failure(p.PrintJSON(append([]string{}, s.history.lines...)))
			}
			var text strings.Builder
			for i, line := range s.history.lines {
				fmt.Fprintf(&text, "%4d  %s\n", i+1, line)
			}
			return cli.Failure(plain.Print(p.Stdout, text.String()))
		},
	}
}
