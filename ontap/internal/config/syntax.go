package config

import (
	"errors"
	"io"
	"regexp"
	"sort"
	"strings"

	"go.yaml.in/yaml/v3"
)

// document returns the top of the file, or nil after a problem.
func (r *reader) document(data []byte) *yaml.Node {
	lines := r.lines(data)
	if len(r.problems) > 0 {
		return nil
	}
	r.text = lines
	documents, err := parseYAML(lines)
	switch {
	case err != nil:
		r.syntaxError(lines, err)
	case len(documents) > 1:
		r.fail(documents[1], "a second document starts here: remove the --- above it")
	case len(documents) == 0:
		// Far more often a failed copy than a wish for the defaults.
		r.failAt(1, "the file has no settings: restore it, or write \"volumes: []\" to start with none")
	default:
		return documents[0]
	}
	return nil
}

// parseYAML returns the documents that are not empty.
func parseYAML(lines []string) ([]*yaml.Node, error) {
	var documents []*yaml.Node
	decoder := yaml.NewDecoder(strings.NewReader(strings.Join(lines, "\n") + "\n"))
	for {
		var document yaml.Node
		if err := decoder.Decode(&document); errors.Is(err, io.EOF) {
			return documents, nil
		} else if err != nil {
			return nil, err
		}
		if len(document.Content) > 0 && !isEmpty(document.Content[0]) {
			documents = append(documents, document.Content[0])
		}
	}
}

var (
	errorPlace   = regexp.MustCompile(`^yaml: (line \d+: )?`)
	missingSpace = regexp.MustCompile(`^[ -]*([a-z_0-9]+)(:| ?= ?)([^ :].{0,40})$`)
)

// syntaxFixes maps a part of the library's message to the likely fix.
var syntaxFixes = []struct{ symptom, fix string }{
	{"did not find expected ',' or ']'", "close the list with ], and put commas between its items"},
	{"did not find expected ',' or '}'", "close the braces with }, and put commas between the settings"},
	{"did not find expected node content", "close the brackets, and put a value between any two commas"},
	{"unexpected end of stream", "close the quotes"},
	{"unknown escape", "use single quotes around a value with a backslash"},
	{"could not find expected ':'", "write key: value, with a space after the colon"},
	{"mapping values are not allowed", "line this key up with its neighbours, and look for a missing colon in the line above"},
	{"anchor", "put a value that starts with * or & in quotes"},
	{"alphabetic or numeric", "put a value that starts with * or & in quotes"},
	{"cannot start any token", "put the value in quotes"},
	{"", "line this up with the keys or dashes that it belongs with, and check its quotes"},
}

// syntaxError finds the line itself, because the library often names the start
// of the enclosing block: it is the first line with which the same error appears.
func (r *reader) syntaxError(lines []string, err error) {
	last := sort.Search(len(lines)-1, func(i int) bool {
		_, partial := parseYAML(lines[:i+1])
		return partial != nil && partial.Error() == err.Error()
	})
	for i := last; i >= max(last-1, 0); i-- {
		if parts := missingSpace.FindStringSubmatch(lines[i]); parts != nil && !looksLikeSyntax(parts[1]+parts[2]+parts[3]) {
			r.failAt(i+1, "a key needs a colon and a space (did you mean %q?)", parts[1]+": "+parts[3])
			return
		}
	}
	cause := errorPlace.ReplaceAllString(err.Error(), "")
	for _, f := range syntaxFixes {
		if strings.Contains(cause, f.symptom) {
			r.failAt(last+1, "not valid YAML (%.100s): %s", cause, f.fix)
			return
		}
	}
}
