package plain

import (
	"unicode"

	"golang.org/x/text/width"
)

// Width returns the columns of a terminal that a Line takes.
func Width(s string) (columns int) {
	for _, r := range s {
		columns += RuneWidth(r)
	}
	return columns
}

// RuneWidth is Width for one visible character, as wcwidth(3) has it.
func RuneWidth(r rune) int {
	if r < 0x300 {
		return 1
	}
	// Marks and the vowels and finals of decomposed Hangul join the character before them.
	if unicode.In(r, unicode.Mn, unicode.Me) || r >= 0x1160 && r <= 0x11ff {
		return 0
	}
	if kind := width.LookupRune(r).Kind(); kind == width.EastAsianWide || kind == width.EastAsianFullwidth {
		return 2
	}
	return 1
}
