// Package manual writes the man page from the tree of commands, so that it has every command and flag.
package manual

import (
	_ "embed"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/sheafnas/sheaf/ontap/internal/admin"
	"github.com/sheafnas/sheaf/ontap/internal/cli"
)

// frame is the page around its generated parts.
//
//go:embed sheaf.1.in
var frame string

// Command makes `sheaf manual`.
func Command(p *cli.Program) *cobra.Command {
	return &cobra.Command{
		Use: "manual", Short: "Print the man page, for `man -l -`", Args: cli.NoArgs,
		RunE: func(c *cobra.Command, _ []string) error {
			_, err := io.WriteString(p.Stdout, page(c.Root()))
			return cli.Failure(err)
		},
	}
}

func page(root *cobra.Command) string {
	var options, commands strings.Builder
	writeFlags(&options, root.PersistentFlags())
	writeCommands(&commands, root)
	return strings.NewReplacer("@VERSION@", admin.Version(), "@OPTIONS@\n", options.String(), "@COMMANDS@\n", commands.String()).Replace(frame)
}

func writeCommands(w io.Writer, parent *cobra.Command) {
	for _, c := range parent.Commands() {
		switch {
		case !c.IsAvailableCommand():
		case c.HasAvailableSubCommands():
			writeCommands(w, c)
		default:
			writeCommand(w, c)
		}
	}
}

func writeCommand(w io.Writer, c *cobra.Command) {
	_, args, _ := strings.Cut(c.Use, " ")
	fmt.Fprintf(w, ".TP\n\\fB%s\\fR \\fI%s\\fR\n\\&%s.\n", escape(c.CommandPath()), escape(args), escape(c.Short))
	for example := range strings.Lines(c.Example) {
		fmt.Fprintf(w, ".br\nExample: %s\n", escape(strings.TrimSpace(example)))
	}
	if flags := c.LocalFlags(); flags.HasAvailableFlags() {
		fmt.Fprintln(w, ".RS")
		writeFlags(w, flags)
		fmt.Fprintln(w, ".RE")
	}
}

func writeFlags(w io.Writer, flags *pflag.FlagSet) {
	flags.VisitAll(func(f *pflag.Flag) {
		if value, help := pflag.UnquoteUsage(f); !f.Hidden && f.Name != "help" {
			fmt.Fprintf(w, ".TP\n\\fB%s\\fR \\fI%s\\fR\n\\&%s\n", escape("--"+f.Name), escape(value), escape(help))
		}
	})
}

// escape keeps roff from turning what has to be typed into typography.
var escape = strings.NewReplacer(`\`, `\e`, "-", `\-`, "'", `\(aq`, "`", `\(ga`, "\n", " ").Replace
