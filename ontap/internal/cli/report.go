package cli

import (
	"encoding/json"
	"io"
	"strings"

	"github.com/sheafnas/sheaf/ontap/internal/admin"
	"github.com/sheafnas/sheaf/ontap/internal/plain"
)

// report prints a command's results as they arrive. As JSON they are one value:
// an array of the items of all pages, or else the last result.
type report struct {
	*Program
	last  admin.Result
	items int
}

func (r *report) add(result admin.Result) error {
	r.last = result
	if !r.JSON {
		var text strings.Builder
		result.Print(&text)
		return plain.Print(r.Stdout, text.String())
	}
	page, paged := result.(admin.Page)
	if !paged {
		return nil
	}
	var text []byte
	if !r.answered {
		text, r.answered = append(text, '['), true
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
	switch {
	case err != nil:
		return err
	case r.answered:
		_, err = io.WriteString(r.Stdout, "\n]\n")
	case r.JSON:
		r.answered, err = true, r.printJSON(r.last)
	}
	if verdict, ok := r.last.(admin.Verdict); ok && err == nil {
		err = verdict.Failure()
	}
	return Failure(err)
}
