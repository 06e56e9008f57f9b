// Package cli is the command line. Every command but serve comes from the table
// in package admin, and all that is printed for people passes through package plain.
package cli

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/sheafnas/sheaf/ontap/internal/admin"
	"github.com/sheafnas/sheaf/ontap/internal/api"
	"github.com/sheafnas/sheaf/ontap/internal/datadir"
	"github.com/sheafnas/sheaf/ontap/internal/plain"
)

// The exit statuses.
const (
	exitDone   = 0
	exitFailed = 1
	exitUsage  = 2
)

// program is one run of the command line.
type program struct {
	stdin          *os.File
	stdout, stderr io.Writer

	data, server string
	json         bool
	answered     bool // a result is on stdout
}

// failure marks an error of a command that was rightly given. Every other
// error, cobra's among them, is wrong usage.
type failure struct{ error }

func (f failure) Unwrap() error { return f.error }

// Main runs a command line, and returns its exit status.
func Main(args []string) int {
	p := &program{stdin: os.Stdin, stdout: os.Stdout, stderr: os.Stderr}
	root := p.root()
	root.SetArgs(args)
	command, err := root.ExecuteC()
	if err == nil {
		return exitDone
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
	_ = plain.Print(p.stderr, message)
	if (p.json || slices.Contains(args, "--json")) && !p.answered {
		_ = p.printJSON(api.ErrorReply{Error: reason})
	}
	return status
}

func (p *program) root() *cobra.Command {
	cobra.EnableCommandSorting = false
	root := group("sheaf", "Sheaf is a NAS that serves volumes over NFS")
	root.SilenceErrors, root.SilenceUsage = true, true
	root.Version = admin.Version()
	root.SetOut(p.stdout)
	root.SetErr(p.stderr)
	root.SetFlagErrorFunc(explainFlag)
	flags := root.PersistentFlags()
	flags.StringVar(&p.data, "data", "", "the node's data folder `DIR` (default $SHEAF_DATA, or ./"+datadir.Default+")")
	flags.StringVar(&p.server, "server", "", "reach the node at `URL`, which is unix:///DIR/admin.sock")
	flags.BoolVar(&p.json, "json", false, "print JSON")

	root.AddCommand(p.serveCommand())
	nouns := map[string]*cobra.Command{}
	for _, c := range admin.Commands {
		noun, verb, twoWords := strings.Cut(c.Name, " ")
		if !twoWords {
			root.AddCommand(p.command(noun, c))
			continue
		}
		if nouns[noun] == nil {
			nouns[noun] = group(noun, admin.Nouns[noun])
			root.AddCommand(nouns[noun])
		}
		nouns[noun].AddCommand(p.command(verb, c))
	}
	return root
}

// group returns a command that only holds others. Left to cobra, a wrong word
// after it would print the help and exit with 0.
func group(name, summary string) *cobra.Command {
	return &cobra.Command{
		Use: name + " COMMAND", Short: summary, Args: cobra.ArbitraryArgs,
		// A wrong word is the cause, not the flags that were meant for the right one.
		FParseErrWhitelist: cobra.FParseErrWhitelist{UnknownFlags: true},
		RunE: func(c *cobra.Command, args []string) error {
			var words []string
			for _, sub := range c.Commands() {
				if sub.IsAvailableCommand() {
					words = append(words, sub.Name())
				}
			}
			if len(args) == 0 {
				return fmt.Errorf("a command is missing: choose from %s", strings.Join(words, ", "))
			}
			if meant := plain.Closest(args[0], words); meant != "" {
				return fmt.Errorf("unknown command %.40q (did you mean %q?)", args[0], meant)
			}
			return fmt.Errorf("unknown command %.40q: choose from %s", args[0], strings.Join(words, ", "))
		},
	}
}

func (p *program) dataDir() string { return cmp.Or(p.data, os.Getenv("SHEAF_DATA"), datadir.Default) }

func (p *program) printJSON(v any) error {
	var text bytes.Buffer
	encoder := json.NewEncoder(&text)
	encoder.SetIndent("", "  ")
	encoder.SetEscapeHTML(false)
	err := encoder.Encode(v)
	if err == nil {
		_, err = p.stdout.Write(plain.JSON(text.Bytes()))
	}
	return err
}
