package mac

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
)

// Parse reads a label such as s2:c1,c5.c9/i3: a level, then any categories and
// ranges of them, then the integrity grade, which is i0 if it is left out.
//
// In place of the sensitivity there may be an SELinux context, such as
// system_u:object_r:nfs_t:s0:c1. Its text is kept, and its MLS part is the
// sensitivity. Of an MLS range the low end counts, as it does in SELinux.
func Parse(text string) (Label, error) {
	f, err := parse(text)
	if err != nil {
		return "", fmt.Errorf("%.80q is not a label such as s2:c1,c5.c9/i3: %w", text, err)
	}
	return f.label(), nil
}

func parse(text string) (f fields, err error) {
	text, grade, graded := strings.Cut(text, "/")
	// A sensitivity has one colon at most, and a context at least three.
	if strings.Count(text, ":") > 1 {
		f, err = parseContext(text)
	} else {
		f, err = parseSensitivity(text)
	}
	if err == nil && graded {
		f.grade, err = number(grade, "i", "an integrity grade", MaxGrade)
	}
	return f, err
}

func parseContext(text string) (fields, error) {
	if len(text) > MaxContext {
		return fields{}, fmt.Errorf("a context has at most %d bytes", MaxContext)
	}
	parts := strings.SplitN(text, ":", 4)
	if len(parts) < 4 || !isName(parts[0]) || !isName(parts[1]) || !isName(parts[2]) {
		return fields{}, errors.New("a context is user:role:type:sensitivity")
	}
	lowText, highText, ranged := strings.Cut(parts[3], "-")
	low, err := parseSensitivity(lowText)
	if err != nil {
		return low, err
	}
	if ranged {
		high, err := parseSensitivity(highText)
		if err != nil {
			return low, err
		}
		if !high.dominates(low) {
			return low, errors.New("the high end of the range does not dominate the low end")
		}
	}
	low.context = text
	return low, nil
}

const nameCharacters = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_.-"

func isName(s string) bool { return s != "" && strings.Trim(s, nameCharacters) == "" }

func parseSensitivity(text string) (f fields, err error) {
	level, list, listed := strings.Cut(text, ":")
	if f.level, err = number(level, "s", "a level", MaxLevel); err == nil && listed {
		f.categories, err = parseCategories(list)
	}
	return f, err
}

func parseCategories(list string) (runs, error) {
	var in [MaxCategory + 2]bool // the spare one ends the last run
	for item := range strings.SplitSeq(list, ",") {
		r, err := parseRun(item)
		if err != nil {
			return "", err
		}
		for c := r.first; c <= r.last; c++ {
			in[c] = true
		}
	}
	var encoded []byte
	first := 0
	for c := range in {
		if in[c] {
			continue
		}
		if first < c {
			encoded = appendRun(encoded, run{first, c - 1})
		}
		first = c + 1
	}
	if len(encoded) > MaxRuns*runBytes {
		return "", fmt.Errorf("its categories make more than %d separate ranges", MaxRuns)
	}
	return runs(encoded), nil
}

func parseRun(text string) (r run, err error) {
	first, last, ranged := strings.Cut(text, ".")
	if !ranged {
		last = first
	}
	if r.first, err = number(first, "c", "a category", MaxCategory); err != nil {
		return r, err
	}
	if r.last, err = number(last, "c", "a category", MaxCategory); err == nil && r.last < r.first {
		err = fmt.Errorf("the range c%d.c%d runs backwards", r.first, r.last)
	}
	return r, err
}

func number(text, prefix, what string, most int) (int, error) {
	digits, prefixed := strings.CutPrefix(text, prefix)
	n, err := strconv.ParseUint(digits, 10, 16)
	if !prefixed || err != nil || int(n) > most {
		return 0, fmt.Errorf("%.20q is not %s, from %s0 to %[3]s%d", text, what, prefix, most)
	}
	return int(n), nil
}

// String returns the text that Parse reads. That of no label is empty.
func (l Label) String() string {
	f, ok := l.fields()
	switch {
	case l == "":
		return ""
	case l == Least:
		return "least"
	case !ok:
		return "malformed"
	}
	return l.Sensitivity() + "/i" + strconv.Itoa(f.grade)
}

// Sensitivity returns the text without the grade: the context, if l has one.
func (l Label) Sensitivity() string {
	f, ok := l.fields()
	switch {
	case !ok:
		return l.String()
	case f.context != "":
		return f.context
	}
	text, separator := fmt.Appendf(nil, "s%d", f.level), ':'
	for rest := f.categories; rest != ""; rest, separator = rest.tail(), ',' {
		r := rest.head()
		text = fmt.Appendf(text, "%cc%d", separator, r.first)
		switch { // as SELinux writes them
		case r.last == r.first+1:
			text = fmt.Appendf(text, ",c%d", r.last)
		case r.last != r.first:
			text = fmt.Appendf(text, ".c%d", r.last)
		}
	}
	return string(text)
}

// HasContext reports whether l keeps the text of an SELinux context.
func (l Label) HasContext() bool {
	f, _ := l.fields()
	return f.context != ""
}

// MarshalText keeps the encoding, which is not UTF-8, out of JSON and YAML.
func (l Label) MarshalText() ([]byte, error) { return []byte(l.String()), nil }

// UnmarshalText is Parse, except that the empty text is no label.
func (l *Label) UnmarshalText(text []byte) (err error) {
	if *l = ""; len(text) > 0 {
		*l, err = Parse(string(text))
	}
	return err
}
