package cli

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"
	"sync/atomic"

	"github.com/spf13/cobra"

	"github.com/sheafnas/sheaf/ontap/internal/admin"
	"github.com/sheafnas/sheaf/ontap/internal/plain"
)

// report prints a command's results as they arrive. As JSON they are one value: an array of the
// items of all pages, or else the last result. A stream that has no end is a value on each line.
type report struct {
	*Program
	endless bool          // the command goes on until it is interrupted
	output  string        // where a Download goes
	bar     *bar          // nil unless a person watches
	job     atomic.Uint64 // that the command waits for

	last  admin.Result
	items int
	open  bool // an array is begun
}

// newReport returns the report of a command, to which it adds the flags about its output.
func (p *Program) newReport(command *cobra.Command, c *admin.Command) *report {
	r := &report{Program: p, endless: endless(c.NewResult())}
	if _, ok := c.NewResult().(admin.Download); ok {
		set := func(name string) error { r.output = name; return nil }
		command.Flags().Var(flagValue{"FILE", set}, "output", "store it as FILE, which must not exist; - is standard output")
		command.PreRunE = func(*cobra.Command, []string) error { return r.checkOutput() }
	}
	return r
}

// follow returns the context in which a command's progress is noted, and shown if it has a terminal.
func (r *report) follow(ctx context.Context) context.Context {
	if r.Size != nil && !r.JSON {
		r.bar = &bar{w: r.Stdout, size: r.Size}
	}
	return admin.WithWatcher(ctx, r.progress)
}

func (r *report) progress(p admin.Progress) {
	if r.job.Store(uint64(p.Job)); r.bar != nil {
		r.bar.show(p)
	}
}

func textOf(result admin.Result) string {
	var text strings.Builder
	result.Print(&text)
	return text.String()
}

func (r *report) add(result admin.Result) error {
	last := r.last
	r.last = result
	r.bar.clear()
	switch part := result.(type) {
	case admin.Progressing:
		if p, unfinished := part.Progress(); unfinished {
			defer r.progress(p)
		}
		if last != nil && textOf(last) == textOf(result) {
			return nil
		}
	case admin.Download:
		err := r.store(part, result)
		r.answered = err == nil
		return err
	case admin.Screen:
		switch {
		case r.JSON:
			return r.addLines(result)
		case r.Size != nil:
			return r.draw(part, last == nil)
		case last != nil:
			return plain.Print(r.Stdout, "\n"+textOf(result))
		}
	case admin.Feed:
		if r.JSON {
			return r.addLines(part.Items()...)
		}
	case admin.Page:
		if r.JSON {
			return r.addItems(part)
		}
	}
	if r.JSON {
		return nil
	}
	return plain.Print(r.Stdout, textOf(result))
}

func (r *report) addLines(values ...any) error {
	var text bytes.Buffer
	encoder := json.NewEncoder(&text)
	encoder.SetEscapeHTML(false)
	for _, v := range values {
		if err := encoder.Encode(v); err != nil {
			return err
		}
	}
	r.answered = true
	_, err := r.Stdout.Write(plain.JSON(text.Bytes()))
	return err
}

func (r *report) addItems(page admin.Page) error {
	var text []byte
	if !r.open {
		text, r.open, r.answered = append(text, '['), true, true
	}
	for _, item := range page.Items() {
		encoded, err := json.Marshal(item)
		if err != nil {
			return err
		}
		if r.items++; r.items > 1 {
			text = append(text, ',')
		}
		text = append(append(text, "\n  "...), encoded...)
	}
	_, err := r.Stdout.Write(plain.JSON(text))
	return err
}

// end takes the command's error, and returns that or the last result's bad news.
// An array that an error cut short stays open, so that no parser takes it for the whole.
func (r *report) end(err error) error {
	r.bar.clear()
	if r.interrupted && r.Size != nil {
		_, _ = io.WriteString(r.Stdout, "\r"+eraseLine) // the ^C that the terminal has echoed
	}
	switch {
	case r.endless && errors.Is(err, context.Canceled):
		return nil // an interrupt is how it is meant to end
	case errors.Is(err, context.Canceled) && r.job.Load() != 0:
		return failure{fmt.Errorf("interrupted, but job %d goes on: `sheaf job watch %[1]d` follows it", r.job.Load())}
	case err != nil:
		return err
	case r.open:
		_, err = io.WriteString(r.Stdout, "\n]\n")
	case r.JSON && !r.answered:
		r.answered, err = true, r.PrintJSON(r.last)
	}
	if verdict, ok := r.last.(admin.Verdict); ok && err == nil {
		err = verdict.Failure()
	}
	return Failure(err)
}

func endless(result admin.Result) bool {
	switch result.(type) {
	case admin.Screen, admin.Feed:
		return true
	}
	return false
}
