package cli

import (
	"context"
	_ "embed"
	"errors"
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/sheafnas/sheaf/ontap/internal/plain"
	"github.com/sheafnas/sheaf/ontap/internal/words"
)

// Cobra's scripts pass the line to eval, so that a Tab would run a $(...) in it. These hand it over as text.
var (
	//go:embed scripts/sheaf.bash
	bashScript string
	//go:embed scripts/sheaf.zsh
	zshScript string
)

// CompletionCommand makes `sheaf completion`.
func CompletionCommand(p *Program) *cobra.Command {
	parent := group("completion", "Print the script that makes Tab work in bash or zsh")
	parent.RunE = func(*cobra.Command, []string) error {
		return errors.New("name the shell: there are scripts for bash and zsh")
	}
	for _, shell := range []struct{ name, script string }{{"bash", bashScript}, {"zsh", zshScript}} {
		parent.AddCommand(&cobra.Command{
			Use: shell.name, Short: "Print the completion script for " + shell.name, Args: NoArgs,
			Example: "  source <(sheaf completion " + shell.name + ")",
			RunE: func(*cobra.Command, []string) error {
				_, err := io.WriteString(p.Stdout, shell.script)
				return Failure(err)
			},
		})
	}
	parent.AddCommand(&cobra.Command{
		Use: "offer SHELL LINE WORD", Hidden: true, Args: cobra.ExactArgs(3), DisableFlagParsing: true,
		RunE: func(c *cobra.Command, args []string) error {
			return Failure(plain.Print(p.Stdout, p.answerScript(c.Context(), args[0], args[1], args[2])))
		},
	})
	return parent
}

// answerScript completes a line that ends at the cursor. The first line of the answer is "files",
// "dirs" or "words", and each of the others is a choice. Bash puts one in place of the line's tail.
func (p *Program) answerScript(ctx context.Context, shell, text, tail string) string {
	line := words.Scan(text)
	if len(line.Whole) == 0 || line.Comment {
		return "words\n"
	}
	c := p.Complete(ctx, expand(line.Whole[1:]), line.Last.Text)
	switch {
	case c.Files:
		return "files\n"
	case c.Dirs:
		return "dirs\n"
	}
	answer := []string{"words"}
	for _, choice := range c.Choices {
		switch {
		case shell == "bash":
			answer = append(answer, forReadline(text, tail, c.Kept+choice.Name, len(c.Choices) == 1))
		case choice.Note == "":
			answer = append(answer, forDescribe(c.Kept+choice.Name))
		default:
			answer = append(answer, forDescribe(c.Kept+choice.Name)+":"+forDescribe(plain.Line(choice.Note)))
		}
	}
	return strings.Join(answer, "\n") + "\n"
}

// forReadline returns what has to replace the tail of a line for that to end in a word.
func forReadline(line, tail, word string, only bool) string {
	if tail == ":" || tail == "=" { // after sudo, bash-completion gives a separator as a word
		tail = ""
	}
	head := words.Scan(strings.TrimSuffix(line, tail))
	text := words.Escape(strings.TrimPrefix(word, head.Last.Text), head.Quote)
	if only && strings.HasSuffix(text, string(head.Quote)) { // readline takes any such character for the closing one
		text += string(head.Quote)
	}
	return text
}

// forDescribe escapes what zsh's _describe reads as syntax.
var forDescribe = strings.NewReplacer(`\`, `\\`, ":", `\:`).Replace

// expand does for `--data ~/lab` and `--data $DIR` what the user's shell will.
func expand(typed []words.Word) []string {
	texts := words.Texts(typed)
	for i, word := range typed {
		if texts[i] = ExpandHome(word); !strings.ContainsAny(word.Typed, `'\`) {
			texts[i] = os.ExpandEnv(texts[i])
		}
	}
	return texts
}

// ExpandHome returns a word with the user's folder in place of a leading "~/".
func ExpandHome(word words.Word) string {
	if home, err := os.UserHomeDir(); err == nil && strings.HasPrefix(word.Typed, "~/") {
		return home + word.Text[1:]
	}
	return word.Text
}
