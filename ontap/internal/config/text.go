package config

import (
	"bytes"
	"net/netip"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	utf16 "golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// lines decodes a file and undoes what editors, web pages and word processors
// do to text. Every line keeps its number.
func (r *reader) lines(data []byte) []string {
	if e := wideEncoding(data); e != nil {
		// These decoders never fail: they put U+FFFD where the bytes make no sense.
		data, _ = e.NewDecoder().Bytes(data)
	}
	text := strings.TrimSuffix(string(data), "\x1a") // the end-of-file mark of DOS
	lines := strings.Split(lineEnds.Replace(text), "\n")
	for i, line := range lines {
		if line = tidy(line); strings.HasPrefix(line, "```") {
			line = "" // the fence of an example, copied along with it
		}
		lines[i] = line
		indent := line[:len(line)-len(strings.TrimLeft(line, " \t-"))]
		switch odd := strings.IndexFunc(line, unreadable); {
		case strings.Contains(indent, "\t"):
			r.failAt(i+1, "this line is indented with a tab, which YAML forbids: use spaces")
		case odd >= 0:
			_, size := utf8.DecodeRuneInString(line[odd:])
			r.failAt(i+1, "%+q is not text: remove it, or save the file as UTF-8", line[odd:odd+size])
		}
	}
	return lines
}

var lineEnds = strings.NewReplacer("\r\r\n", "\n", "\r\n", "\n", "\r", "\n", "\u0085", "\n", "\u2028", "\n", "\u2029", "\n")

func unreadable(r rune) bool { return r == utf8.RuneError || unicode.IsControl(r) && r != '\t' }

// wideEncoding recognises UTF-16 and UTF-32 by their mark, or by the zeros in
// their first character, as section 5.2 of the YAML specification does.
func wideEncoding(data []byte) encoding.Encoding {
	if len(data) < 2 {
		return nil
	}
	switch {
	case bytes.HasPrefix(data, []byte{0, 0}):
		return utf32.UTF32(utf32.BigEndian, utf32.UseBOM)
	case bytes.HasPrefix(data[2:], []byte{0, 0}):
		return utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)
	case data[0] == 0 || bytes.HasPrefix(data, []byte{0xfe, 0xff}):
		return utf16.UTF16(utf16.BigEndian, utf16.UseBOM)
	case data[1] == 0 || bytes.HasPrefix(data, []byte{0xff, 0xfe}):
		return utf16.UTF16(utf16.LittleEndian, utf16.UseBOM)
	}
	return nil
}

// tidy drops a line's comment, whose encoding then does not matter. Outside
// quotes it makes odd spaces and curly quotes plain, and it quotes the clients
// that YAML would take for syntax: * and IPv6 addresses.
func tidy(line string) string {
	var out strings.Builder
	atStart, afterSpace, inBrackets := true, true, false // atStart of a word
	for line != "" {
		r, size := utf8.DecodeRuneInString(line)
		piece := line[:size]
		switch {
		case r == '#' && afterSpace:
			line = ""
			continue
		case r == '\ufeff' || r == '\u200b' || r == '\u2060': // these have no width
			line = line[size:]
			continue
		case unicode.Is(unicode.Zs, r):
			piece = " "
		case atStart:
			if text, n := quoted(line); n > 0 {
				piece, size = text, n
			} else if word := line[:wordEnd(line)]; looksLikeSyntax(word) && (inBrackets || standsAlone(out.String(), line[len(word):])) {
				piece, size = `"`+word+`"`, len(word)
			}
		}
		out.WriteString(piece)
		line = line[size:]
		afterSpace = piece == " " || piece == "\t"
		opens := piece == "[" || piece == "{"
		atStart, inBrackets = afterSpace || opens || piece == ",", inBrackets || opens
	}
	return strings.TrimRight(out.String(), " \t")
}

// quoted returns the quoted string that s starts with, in straight quotes, and
// its length in s. The length is zero if there is none.
func quoted(s string) (string, int) {
	const doubles, singles = `"“”„‟«»`, `'‘’‚‛`
	open, size := utf8.DecodeRuneInString(s)
	var family string
	switch {
	case strings.ContainsRune(doubles, open):
		family = doubles
	case strings.ContainsRune(singles, open):
		family = singles
	default:
		return "", 0
	}
	straight := family[:1]
	if size == 1 && strings.Contains(s[1:], straight) {
		family = straight // curly quotes inside straight ones are text
	}
	for i := size; i < len(s); {
		r, n := utf8.DecodeRuneInString(s[i:])
		switch {
		case open == '"' && r == '\\', open == '\'' && strings.HasPrefix(s[i:], "''"):
			n++
		case strings.ContainsRune(family, r):
			return straight + s[size:i] + straight, i + n
		}
		i += n
	}
	// YAML will refuse it, or go on in the next line. Either way the rest is no comment.
	return straight + s[size:], len(s)
}

func wordEnd(s string) int {
	if i := strings.IndexFunc(s, func(r rune) bool { return unicode.IsSpace(r) || strings.ContainsRune(",[]{}", r) }); i >= 0 {
		return i
	}
	return len(s)
}

func looksLikeSyntax(word string) bool {
	host, _, _ := strings.Cut(word, "/")
	addr, err := netip.ParseAddr(host)
	return word == "*" || err == nil && addr.Is6() && addr.Zone() == ""
}

// standsAlone reports whether a word is a whole value, and not a part of one
// such as "clients: 10.0.0.1, ::1", which YAML reads well as it is.
func standsAlone(before, after string) bool {
	before, after = strings.TrimRightFunc(before, unicode.IsSpace), strings.TrimLeftFunc(after, unicode.IsSpace)
	starts := before == "" || strings.HasSuffix(before, ":") || strings.HasSuffix(before, "-")
	return starts && (after == "" || after[0] == '#' || after[0] == '}' || strings.TrimSpace(after) == ",") ||
		strings.HasPrefix(after, "]")
}
