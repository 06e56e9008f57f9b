package admin

import (
	"encoding"
	"fmt"
	"reflect"
	"strconv"
	"strings"

	"github.com/sheafnas/sheaf/ontap/internal/logbook"
	"github.com/sheafnas/sheaf/ontap/internal/plain"
)

// maxWord bounds the characters of one argument, so that it cannot push the others out of a record.
const maxWord = 256

// Arguments writes a request as on a command line, for logs. It hides each Secret, and of a file gives the name and the size.
func Arguments(request any) string {
	var words []string
	for _, p := range Params(request) {
		switch field := reflect.Indirect(p.field); {
		case p.field.IsZero():
		case field.Kind() == reflect.Bool && field.Bool():
			words = append(words, "--"+p.Flag)
		case field.Kind() == reflect.Bool:
			words = append(words, "--no-"+p.Flag)
		default:
			for _, word := range p.words(field) {
				if p.Arg == "" {
					words = append(words, "--"+p.Flag)
				}
				words = append(words, word)
			}
		}
	}
	return strings.Join(words, " ")
}

func (p Param) words(field reflect.Value) (words []string) {
	if p.Secret {
		return []string{logbook.Hidden}
	}
	switch v := field.Addr().Interface().(type) {
	case *Upload:
		return []string{fmt.Sprintf("%s (%s)", quoteWord(v.Name), plain.Count(len(v.Text)+len(v.Base64), "byte", "bytes"))}
	case encoding.TextMarshaler:
		text, _ := v.MarshalText() // it was read from text
		return []string{quoteWord(string(text))}
	case *[]string:
		for _, word := range *v {
			words = append(words, quoteWord(word))
		}
		return words
	}
	return []string{quoteWord(fmt.Sprint(field))}
}

// quoteWord keeps a word from posing as several, or as a flag.
func quoteWord(word string) string {
	word = logbook.Redact(word)
	if short := fmt.Sprintf("%.*s", maxWord, word); short != word {
		word = short + "..."
	}
	if quoted := strconv.Quote(word); word == "" || word[0] == '-' || strings.ContainsAny(word, " #") || quoted[1:len(quoted)-1] != word {
		return quoted
	}
	return word
}
