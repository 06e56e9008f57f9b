package cli

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/sheafnas/sheaf/ontap/internal/admin"
	"github.com/sheafnas/sheaf/ontap/internal/plain"
)

// namesTimeout bounds how long a Tab waits for the node.
const namesTimeout = 3 * time.Second

// Completion is what may stand at one place of a command line.
type Completion struct {
	Command *cobra.Command // as far as the words name one
	Unknown bool           // a word names no command
	Flag    *pflag.Flag    // whose value is due
	Arg     string         // the placeholder of the argument that is due
	// Kept begins the word and is no part of the Choices: "--role=", or "db," in a list.
	Kept        string
	Choices     []admin.Name
	Files, Dirs bool
	Err         error // why live names are missing
}

// place is a command line up to some word.
type place struct {
	Completion
	args      []string
	volume    string
	usedFlags []string
	onlyArgs  bool // after "--"
	forHelp   bool
}

// Complete returns the words that can follow some others and begin with partial. It changes nothing in the cluster.
func (p Program) Complete(ctx context.Context, before []string, partial string) Completion {
	at := place{Completion: Completion{Command: p.Root()}}
	for _, word := range before {
		at.pass(word)
	}
	isFlag := strings.HasPrefix(partial, "-") && !at.onlyArgs && at.Flag == nil
	if name, _, hasValue := strings.Cut(partial, "="); isFlag && hasValue {
		at.Flag, at.Kept = at.flag(name), name+"="
	}
	switch {
	case at.Unknown:
	case at.Flag != nil:
		at.offer(ctx, &p, at.flagParam(), partial)
	case isFlag:
		at.offerFlags()
	case at.Command.HasAvailableSubCommands():
		for _, c := range Subcommands(at.Command) {
			at.Choices = append(at.Choices, admin.Name{Name: c.Name(), Note: c.Short})
		}
	case at.forHelp:
	default:
		if param, due := at.argParam(); due {
			at.Arg = param.Arg
			at.offer(ctx, &p, param, partial)
		} else {
			at.offerFlags()
		}
	}
	// A name that would have to be escaped to be shown cannot be typed either.
	at.Choices = slices.DeleteFunc(at.Choices, func(c admin.Name) bool {
		return !strings.HasPrefix(at.Kept+c.Name, partial) || plain.Line(c.Name) != c.Name
	})
	return at.Completion
}

// Subcommands returns those that a user may choose from.
func Subcommands(parent *cobra.Command) []*cobra.Command {
	return slices.DeleteFunc(slices.Clone(parent.Commands()), func(c *cobra.Command) bool { return c.Hidden })
}

func child(parent *cobra.Command, word string) *cobra.Command {
	for _, c := range parent.Commands() {
		if c.Name() == word || c.HasAlias(word) {
			return c
		}
	}
	return nil
}

func (at *place) pass(word string) {
	switch {
	case at.Flag != nil:
		at.setFlag(word)
	case word == "--" && !at.onlyArgs:
		at.onlyArgs = true
	case len(word) > 1 && word[0] == '-' && !at.onlyArgs:
		name, text, hasValue := strings.Cut(word, "=")
		at.usedFlags = append(at.usedFlags, name)
		if at.Flag = at.flag(name); at.Flag != nil && hasValue {
			at.setFlag(text)
		}
	case !at.Command.HasSubCommands():
		if param, due := at.argParam(); due && param.Offer().Kind == "volume" && at.volume == "" {
			at.volume, _, _ = strings.Cut(word, ",")
		}
		at.args = append(at.args, word)
	case word == "help" && !at.Command.HasParent():
		at.forHelp = true
	case child(at.Command, word) == nil:
		at.Unknown = true
	default:
		at.Command = child(at.Command, word)
	}
}

// flag returns a flag if it takes a value.
func (at *place) flag(word string) *pflag.Flag {
	if f := at.Command.Flag(strings.TrimPrefix(word, "--")); f != nil && f.NoOptDefVal == "" {
		return f
	}
	return nil
}

func (at *place) setFlag(text string) {
	if at.Command.Root().PersistentFlags().Lookup(at.Flag.Name) == at.Flag {
		_ = at.Flag.Value.Set(text) // it says which node has the names; if it is wrong there are none
	} else if at.flagParam().Offer().Kind == "volume" {
		at.volume = text
	}
	at.Flag = nil
}

// params describes a command that is not in the table by its usage.
func (at *place) params() (params []admin.Param) {
	if c := admin.Named(strings.TrimPrefix(at.Command.CommandPath(), "sheaf ")); c != nil {
		return admin.Params(c.NewRequest())
	}
	for _, arg := range strings.Fields(at.Command.Use)[1:] {
		params = append(params, admin.Param{Arg: arg})
	}
	return params
}

func (at *place) flagParam() admin.Param {
	for _, param := range at.params() {
		if param.Arg == "" && param.Flag == at.Flag.Name {
			return param
		}
	}
	placeholder, _ := pflag.UnquoteUsage(at.Flag)
	return admin.Param{Value: placeholder}
}

func (at *place) argParam() (param admin.Param, due bool) {
	params := slices.DeleteFunc(at.params(), func(p admin.Param) bool { return p.Arg == "" })
	if len(params) == 0 {
		return param, false
	}
	param = params[min(len(at.args), len(params)-1)]
	return param, len(at.args) < len(params) || param.Repeats()
}

func (at *place) offerFlags() {
	for _, flags := range []*pflag.FlagSet{at.Command.LocalFlags(), at.Command.InheritedFlags()} {
		flags.VisitAll(func(f *pflag.Flag) {
			if _, help := pflag.UnquoteUsage(f); !f.Hidden && !slices.Contains(at.usedFlags, "--"+f.Name) {
				at.Choices = append(at.Choices, admin.Name{Name: "--" + f.Name, Note: help})
			}
		})
	}
}

func (at *place) offer(ctx context.Context, p *Program, param admin.Param, partial string) {
	offer := param.Offer()
	at.Files, at.Dirs = offer.Files && !p.Remote, offer.Dirs && !p.Remote
	for _, word := range offer.Words {
		at.Choices = append(at.Choices, admin.Name{Name: word})
	}
	if offer.Kind != "" {
		at.Choices, at.Err = p.names(ctx, offer.Kind, at.volume)
	}
	var given []string
	if comma := strings.LastIndex(partial, ","); offer.List && comma >= len(at.Kept) {
		given, at.Kept = strings.Split(partial[len(at.Kept):comma], ","), partial[:comma+1]
	} else if param.Repeats() {
		given = at.args[min(len(strings.Fields(at.Command.Use))-2, len(at.args)):]
	}
	at.Choices = slices.DeleteFunc(at.Choices, func(c admin.Name) bool { return slices.Contains(given, c.Name) })
}

func (p *Program) names(ctx context.Context, kind, volume string) ([]admin.Name, error) {
	runner, err := p.Connect()
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, namesTimeout)
	defer cancel()
	names, err := admin.AskNames(ctx, runner, kind, volume)
	return names.Names, err
}
