package shell

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/sheafnas/sheaf/ontap/internal/admin"
	"github.com/sheafnas/sheaf/ontap/internal/cli"
	"github.com/sheafnas/sheaf/ontap/internal/plain"
	"github.com/sheafnas/sheaf/ontap/internal/words"
)

// Bounds of completion.
const (
	maxShown = 100    // choices at once
	maxFiles = 10_000 // read from one folder
)

func (s *Shell) completion(ctx context.Context, line words.Line) cli.Completion {
	c := s.program().Complete(ctx, s.arguments(line.Whole, true), line.Last.Text)
	if c.Files || c.Dirs {
		folder, begun := filepath.Split(strings.TrimPrefix(line.Last.Text, c.Kept))
		c.Kept += folder
		c.Choices = filesIn(cli.ExpandHome(words.Word{Text: folder, Typed: folder}), begun, c.Dirs)
	}
	return c
}

func filesIn(folder, begun string, onlyDirs bool) (files []admin.Name) {
	dir, err := os.Open(cmp.Or(folder, "."))
	if err != nil {
		return nil
	}
	defer dir.Close()
	names, _ := dir.Readdirnames(maxFiles) // those that were read will do
	slices.Sort(names)
	for _, name := range names {
		if !strings.HasPrefix(name, begun) || begun == "" && name[0] == '.' || plain.Line(name) != name {
			continue
		}
		if info, err := os.Stat(folder + name); err == nil && info.IsDir() {
			files = append(files, admin.Name{Name: name + "/"})
		} else if !onlyDirs {
			files = append(files, admin.Name{Name: name})
		}
	}
	return files
}

// complete answers a Tab with what all choices have in common, or else with a list of them.
func (s *Shell) complete(ctx context.Context, text string) (insert, show string) {
	line := words.Scan(text)
	if line.Comment || line.Escaped {
		return "", ""
	}
	c := s.completion(ctx, line)
	switch {
	case c.Err != nil:
		return "", c.Err.Error() + "\n"
	case len(c.Choices) == 0 && c.Flag == nil && c.Arg != "" && line.Last.Typed == "":
		return "", "Type " + c.Arg + " here. Press ? for more.\n"
	case len(c.Choices) == 0:
		return "", ""
	}
	common := c.Choices[0].Name
	for _, choice := range c.Choices {
		for !strings.HasPrefix(choice.Name, common) {
			_, size := utf8.DecodeLastRuneInString(common)
			common = common[:len(common)-size]
		}
	}
	insert = words.Escape(strings.TrimPrefix(c.Kept+common, line.Last.Text), line.Quote)
	switch {
	case len(c.Choices) > 1 && insert == "":
		return "", inColumns(c.Choices, s.columns())
	case len(c.Choices) > 1, strings.HasSuffix(common, "/"):
		return insert, ""
	case line.Quote != 0:
		insert += string(line.Quote)
	}
	return insert + " ", ""
}

func (s *Shell) columns() int {
	if s.Terminal == nil {
		return 100
	}
	columns, _ := s.Terminal.Size()
	return columns
}

// few returns the choices that are shown, the width of the longest, and a line about the others.
func few(choices []admin.Name) (shown []admin.Name, width int, others string) {
	if shown = choices[:min(len(choices), maxShown)]; len(choices) > maxShown {
		others = fmt.Sprintf("... and %d more: type the beginning of one.\n", len(choices)-maxShown)
	}
	for _, choice := range shown {
		width = max(width, plain.Width(choice.Name))
	}
	return shown, width, others
}

func pad(text string, width int) string {
	return text + strings.Repeat(" ", max(width-plain.Width(text), 0))
}

func inColumns(choices []admin.Name, columns int) string {
	choices, width, others := few(choices)
	var text strings.Builder
	for row := range slices.Chunk(choices, max(columns/(width+2), 1)) {
		var line string
		for _, choice := range row {
			line += pad(choice.Name, width+2)
		}
		text.WriteString(strings.TrimRight(line, " ") + "\n")
	}
	return text.String() + others
}
