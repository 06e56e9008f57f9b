package cli

import (
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/sheafnas/sheaf/ontap/internal/plain"
)

// group returns a command that only holds others. Left to cobra, a wrong word
// after it would print the help and exit with 0.
func group(name, summary string) *cobra.Command {
	return &cobra.Command{
		Use: name + " COMMAND", Short: summary, Args: cobra.ArbitraryArgs,
		// A wrong word is the cause, not the flags that were meant for the right one.
		FParseErrWhitelist: cobra.FParseErrWhitelist{UnknownFlags: true},
		RunE:               noSuchCommand,
	}
}

func namesIn(parent *cobra.Command) (names []string) {
	for _, c := range Subcommands(parent) {
		names = append(names, c.Name())
	}
	return names
}

func noSuchCommand(parent *cobra.Command, args []string) error {
	choices := strings.Join(namesIn(parent), ", ")
	if len(args) == 0 {
		return fmt.Errorf("a command is missing: choose from %s", choices)
	}
	meant := guess(parent, args[0])
	if len(args) > 1 && !parent.HasParent() && !strings.EqualFold(meant, args[0]) { // "list volumes"
		if noun := child(parent, guess(parent, args[1])); noun != nil && child(noun, args[0]) != nil {
			meant = noun.Name() + " " + args[0]
		}
	}
	if meant != "" {
		return fmt.Errorf("unknown command %.40q (did you mean %q?)", args[0], meant)
	}
	return fmt.Errorf("unknown command %.40q: choose from %s", args[0], choices)
}

// synonyms are what other programs call the same verb.
var synonyms = [][]string{{"list", "ls", "show", "status"}, {"create", "add", "new"}, {"delete", "remove", "revoke", "rm", "destroy"}}

// guess returns the command that a word most likely stands for, or "".
func guess(parent *cobra.Command, word string) string {
	names := namesIn(parent)
	for _, same := range synonyms {
		if i := slices.IndexFunc(same, func(verb string) bool { return slices.Contains(names, verb) }); i >= 0 && slices.Contains(same, word) {
			return same[i]
		}
	}
	if c := Abbreviated(parent, word); c != nil {
		return c.Name()
	}
	return plain.Closest(word, names)
}

// Abbreviated returns the command that a word names, or else the only one that it begins, or nil.
func Abbreviated(parent *cobra.Command, word string) *cobra.Command {
	if c := child(parent, word); c != nil {
		return c
	}
	begun := slices.DeleteFunc(Subcommands(parent), func(c *cobra.Command) bool { return !strings.HasPrefix(c.Name(), word) })
	if len(begun) != 1 || word == "" {
		return nil
	}
	return begun[0]
}

// helpCommand differs from cobra's in that a wrong word is an error.
func helpCommand() *cobra.Command {
	return &cobra.Command{
		Use: "help [COMMAND]", Short: "Explain a command",
		RunE: func(help *cobra.Command, args []string) error {
			c := help.Root()
			for ; len(args) > 0 && c.HasSubCommands(); args = args[1:] {
				next := child(c, args[0])
				if next == nil {
					return noSuchCommand(c, args)
				}
				c = next
			}
			return Failure(c.Help())
		},
	}
}

// withoutCobraCompletion refuses the hidden command that cobra always has, which writes to the process's own standard error.
func withoutCobraCompletion(c *cobra.Command, _ []string) error {
	if c.Name() == cobra.ShellCompRequestCmd {
		return fmt.Errorf("unknown command %q: see `sheaf completion`", c.CalledAs())
	}
	return nil
}
