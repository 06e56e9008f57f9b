// Package cli is the command line. Its commands come from the table in package
// admin, and all that is printed for people passes through package plain.
package cli

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/sheafnas/sheaf/ontap/internal/admin"
	"github.com/sheafnas/sheaf/ontap/internal/api"
	"github.com/sheafnas/sheaf/ontap/internal/plain"
)

// The exit statuses.
const (
	exitDone   = 0
	exitFailed = 1
	exitUsage  = 2
)

// Program is one run of the command line.
type Program struct {
	Stdin          io.Reader
	Stdout, Stderr io.Writer
	// Ask returns the user's answer to a question. It is nil if there is no terminal.
	Ask func(question string) string
	// Size returns that of the terminal which is Stdout. It is nil if that is none.
	Size func() (columns, lines int)
	// Runner is nil if the flags say how to reach a node.
	Runner admin.Runner
	// Remote is set if the user is on another machine, and so may touch no file of this one.
	Remote bool
	// Extras make the commands that are not in the table. The first is listed before it, and the others after.
	Extras []func(*Program) *cobra.Command

	// The flags that every command has.
	Data, Server      string
	TokenFile, CAFile string
	JSON              bool

	answered    bool // a result is on Stdout
	interrupted bool // by SIGINT
}

// failure marks an error of a command that was rightly given. Every other
// error, cobra's among them, is wrong usage.
type failure struct{ error }

func (f failure) Unwrap() error { return f.error }

// Failure marks an error, if there is one, as that of a command which was rightly given.
func Failure(err error) error {
	if err != nil {
		return failure{err}
	}
	return nil
}

// Status is the error of a command that has said all there is to say, and is its exit status.
type Status int

func (s Status) Error() string { return fmt.Sprintf("exit status %d", int(s)) }

// Run runs a command line, and returns its exit status.
func (p *Program) Run(ctx context.Context, args []string) int {
	root := p.Root()
	root.SetArgs(append([]string{}, args...)) // for nil, cobra takes the process's
	command, err := root.ExecuteContextC(ctx)
	if err == nil {
		return exitDone
	}
	if status, told := errors.AsType[Status](err); told {
		return int(status)
	}
	status, message, reason := exitFailed, "", api.ErrorOf(err)
	for line := range strings.Lines(err.Error() + "\n") {
		message += "sheaf: " + line
	}
	if !errors.As(err, new(failure)) {
		status, reason.Code = exitUsage, api.Invalid
		message += fmt.Sprintf("Usage: %s\nSee `%s --help`.\n", command.UseLine(), command.CommandPath())
	}
	// If these cannot be printed, the status still tells.
	_ = plain.Print(p.Stderr, message)
	if (p.JSON || slices.Contains(args, "--json")) && !p.answered {
		_ = p.PrintJSON(api.ErrorReply{Error: reason})
	}
	return status
}

func init() { cobra.EnableCommandSorting = false }

// Root returns the tree of all commands.
func (p *Program) Root() *cobra.Command {
	root := group("sheaf", "Sheaf is a NAS that serves volumes over NFS")
	root.SilenceErrors, root.SilenceUsage = true, true
	root.Version = admin.Version()
	root.SetOut(p.Stdout)
	root.SetErr(p.Stderr)
	root.SetFlagErrorFunc(explainFlag)
	root.CompletionOptions.DisableDefaultCmd, root.PersistentPreRunE = true, withoutCobraCompletion
	if p.Runner == nil {
		p.addConnectionFlags(root)
	}
	root.PersistentFlags().BoolVar(&p.JSON, "json", p.JSON, "print JSON")

	if len(p.Extras) > 0 {
		root.AddCommand(p.Extras[0](p))
	}
	nouns := map[string]*cobra.Command{}
	for _, c := range admin.Commands {
		parent, words := root, strings.Fields(c.Name)
		for i, word := range words[:len(words)-1] {
			noun := strings.Join(words[:i+1], " ")
			if nouns[noun] == nil {
				nouns[noun] = group(word, admin.Nouns[noun])
				parent.AddCommand(nouns[noun])
			}
			parent = nouns[noun]
		}
		parent.AddCommand(p.command(words[len(words)-1], c))
	}
	for _, extra := range p.Extras[min(1, len(p.Extras)):] {
		root.AddCommand(extra(p))
	}
	root.SetHelpCommand(helpCommand())
	root.InitDefaultHelpCmd()
	return root
}

// PrintJSON prints a result as --json does.
func (p *Program) PrintJSON(v any) error {
	var text bytes.Buffer
	encoder := json.NewEncoder(&text)
	encoder.SetIndent("", "  ")
	encoder.SetEscapeHTML(false)
	err := encoder.Encode(v)
	if err == nil {
		_, err = p.Stdout.Write(plain.JSON(text.Bytes()))
	}
	return err
}
