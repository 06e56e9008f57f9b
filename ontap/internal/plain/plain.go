// Package plain prepares text for people: it keeps what users typed from acting
// on a terminal, and guesses what they meant to type.
package plain

import (
	"fmt"
	"io"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"
)

// Text escapes everything in s that is neither visible, a space nor a newline.
func Text(s string) string {
	var b strings.Builder
	for len(s) > 0 {
		r, size := utf8.DecodeRuneInString(s)
		switch {
		case r == utf8.RuneError && size == 1:
			fmt.Fprintf(&b, `\x%02x`, s[0])
		case r == '\n' || unicode.IsGraphic(r):
			b.WriteRune(r)
		default:
			b.WriteString(strings.Trim(strconv.QuoteRuneToASCII(r), "'"))
		}
		s = s[size:]
	}
	return b.String()
}

// Line is Text that also escapes newlines, so that s cannot pose as other output.
func Line(s string) string { return strings.ReplaceAll(Text(s), "\n", `\n`) }

// JSON escapes in encoded JSON what Text would, and leaves its value as it is.
// The encoder lets through DEL, the 8-bit controls and the marks that turn text round.
func JSON(encoded []byte) []byte {
	escaped := make([]byte, 0, len(encoded))
	for _, r := range string(encoded) {
		if r == '\n' || unicode.IsGraphic(r) {
			escaped = utf8.AppendRune(escaped, r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			escaped = fmt.Appendf(escaped, `\u%04x`, unit)
		}
	}
	return escaped
}

// Print writes s through Text.
func Print(w io.Writer, s string) error {
	_, err := io.WriteString(w, Text(s))
	return err
}

// Count writes "1 rule" or "2 rules".
func Count[N int | uint64](n N, one, many string) string {
	if n == 1 {
		return "1 " + one
	}
	return fmt.Sprintf("%d %s", n, many)
}
