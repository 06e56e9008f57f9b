package shell

import (
	"context"
	"fmt"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/sheafnas/sheaf/ontap/internal/admin"
	"github.com/sheafnas/sheaf/ontap/internal/plain"
	"github.com/sheafnas/sheaf/ontap/internal/words"
)

// explain answers a ? with what may be typed in its place.
func (s *Shell) explain(ctx context.Context, text string) string {
	line := words.Scan(text)
	c, columns := s.completion(ctx, line), s.columns()
	var help strings.Builder
	switch {
	case c.Unknown || c.Command.HasAvailableSubCommands() && len(c.Choices) == 0:
		line.Last = words.Word{}
		for c.Unknown {
			line.Whole = line.Whole[:len(line.Whole)-1]
			c = s.completion(ctx, line)
		}
		return "There is no such command. Choose from:\n" + described(s.completion(ctx, line).Choices, columns)
	case c.Flag != nil:
		help.WriteString(described([]admin.Name{flagHelp(c.Flag)}, columns))
		if len(c.Choices) > 0 {
			help.WriteString("Choose from:\n" + described(c.Choices, columns))
		}
	case c.Command.HasAvailableSubCommands():
		help.WriteString(described(c.Choices, columns))
	default:
		_, path, _ := strings.Cut(c.Command.Parent().CommandPath()+" "+c.Command.Use, " ")
		fmt.Fprintf(&help, "%s\n  %s.\n", path, c.Command.Short)
		if example := strings.TrimSpace(c.Command.Example); example != "" {
			fmt.Fprintf(&help, "  Example: %s\n", strings.TrimPrefix(example, "sheaf "))
		}
		if flags := flagsOf(c.Command, line.Last.Text); len(flags) > 0 {
			help.WriteString("Flags:\n" + described(flags, columns))
		}
		if c.Arg != "" && len(c.Choices) > 0 {
			help.WriteString("Next is " + c.Arg + ", one of:\n" + described(c.Choices, columns))
		} else if c.Arg != "" {
			help.WriteString("Next is " + c.Arg + ".\n")
		}
	}
	if c.Err != nil {
		help.WriteString(c.Err.Error() + "\n")
	}
	return help.String()
}

// flagsOf returns all flags, or if one has been begun, those that it may become.
func flagsOf(c *cobra.Command, begun string) (list []admin.Name) {
	for _, flags := range []*pflag.FlagSet{c.LocalFlags(), c.InheritedFlags()} {
		flags.VisitAll(func(f *pflag.Flag) {
			if !f.Hidden && (!strings.HasPrefix(begun, "-") || strings.HasPrefix("--"+f.Name, begun)) {
				list = append(list, flagHelp(f))
			}
		})
	}
	return list
}

func flagHelp(f *pflag.Flag) admin.Name {
	placeholder, help := pflag.UnquoteUsage(f)
	return admin.Name{Name: strings.TrimSpace("--" + f.Name + " " + placeholder), Note: help}
}

// described lists choices beside their notes, which it wraps at spaces.
func described(choices []admin.Name, columns int) string {
	choices, width, others := few(choices)
	var text strings.Builder
	for _, choice := range choices {
		line := pad("  "+choice.Name, width+3)
		for i, word := range strings.Fields(plain.Line(choice.Note)) {
			if i > 0 && plain.Width(line+" "+word) >= columns {
				text.WriteString(line + "\n")
				line = pad("", width+3)
			}
			line += " " + word
		}
		text.WriteString(strings.TrimRight(line, " ") + "\n")
	}
	return text.String() + others
}
