// Package words splits a command line as a POSIX shell does, and quotes a word so that
// it comes back whole. Nothing is substituted, so no word can turn into a command.
package words

import (
	"errors"
	"fmt"
	"strings"
	"unicode"
)

// Word is one word of a line.
type Word struct {
	Text  string // without its quotes
	Typed string
}

// Line is a line as far as it has been typed.
type Line struct {
	Whole   []Word
	Last    Word // the one that no space has ended yet, if any
	Quote   byte // the one that is open
	Escaped bool // it ends in a backslash
	Comment bool

	operator byte // the first that a shell would act on
}

// Scan reads any beginning of a line.
func Scan(text string) (l Line) {
	var word []byte
	start := 0
	for i := 0; i < len(text) && !l.Comment; i++ {
		switch c := text[i]; {
		case l.Escaped:
			if l.Escaped = false; l.Quote == '"' && !strings.ContainsRune(specialInQuotes, rune(c)) {
				word = append(word, '\\')
			}
			word = append(word, c)
		case c == '\\' && l.Quote != '\'':
			l.Escaped = true
		case l.Quote != 0 && c == l.Quote:
			l.Quote = 0
		case l.Quote != 0:
			word = append(word, c)
		case c == '\'' || c == '"':
			l.Quote = c
		case c == ' ' || c == '\t':
			if i > start {
				l.Whole = append(l.Whole, Word{string(word), text[start:i]})
			}
			word, start = word[:0], i+1
		case c == '#' && i == start:
			l.Comment, start = true, len(text)
		default:
			if word = append(word, c); l.operator == 0 && strings.ContainsRune("|&;<>\n", rune(c)) {
				l.operator = c
			}
		}
	}
	l.Last = Word{string(word), text[start:]}
	return l
}

// Split returns the words of a whole line.
func Split(text string) ([]Word, error) {
	switch l := Scan(text); {
	case l.Quote != 0:
		return nil, fmt.Errorf("a %c is not closed: add the second, or write \\%[1]c for the character itself", l.Quote)
	case l.Escaped:
		return nil, errors.New(`the line ends in a backslash: write the command on one line, and \\ for the character itself`)
	case l.operator != 0:
		return nil, fmt.Errorf("a line is one command, without pipes or redirection: put %q in quotes if it is part of a word", l.operator)
	case l.Last.Typed != "":
		return append(l.Whole, l.Last), nil
	default:
		return l.Whole, nil
	}
}

// Texts returns the words as a program gets them.
func Texts(words []Word) []string {
	texts := make([]string, len(words))
	for i, w := range words {
		texts[i] = w.Text
	}
	return texts
}

const specialInQuotes = "\"\\$`"

// Escape returns what to type for visible text while a quote is open, or with 0 while none is. It is also right for bash.
func Escape(text string, quote byte) string {
	var b strings.Builder
	for _, r := range text {
		switch {
		case quote == '\'' && r == '\'':
			b.WriteString(`'\''`)
		case quote == '"' && r == '!': // bash would look in its history, and would keep a backslash
			b.WriteString(`"\!"`)
		case quote == '"' && strings.ContainsRune(specialInQuotes, r),
			quote == 0 && r < unicode.MaxASCII && !unicode.IsLetter(r) && !unicode.IsDigit(r) && !strings.ContainsRune("%+,-./:=@_", r):
			b.WriteString(`\` + string(r))
		default:
			b.WriteRune(r)
		}
	}
	return b.String()
}
