package plain

import "strings"

// maxWord bounds the work of a comparison.
const maxWord = 128

// Closest returns the choice that word is most likely a slip for, or "".
func Closest(word string, choices []string) string {
	if len(word) > maxWord {
		return ""
	}
	word = fold(word)
	best, bestDistance := "", len(word)/4+2
	for _, choice := range choices {
		if d := distance(word, fold(choice)); d < bestDistance && d < len(word) {
			best, bestDistance = choice, d
		}
	}
	return best
}

var separators = strings.NewReplacer("_", "", "-", "", " ", "")

func fold(s string) string { return separators.Replace(strings.ToLower(s)) }

// distance counts the insertions, deletions, changes and swaps that make a into b.
func distance(a, b string) int {
	before, last, row := make([]int, len(b)+1), make([]int, len(b)+1), make([]int, len(b)+1)
	for j := range last {
		last[j] = j
	}
	for i := 1; i <= len(a); i++ {
		row[0] = i
		for j := 1; j <= len(b); j++ {
			change := last[j-1]
			if a[i-1] != b[j-1] {
				change++
			}
			row[j] = min(change, last[j]+1, row[j-1]+1)
			if i > 1 && j > 1 && a[i-1] == b[j-2] && a[i-2] == b[j-1] {
				row[j] = min(row[j], before[j-2]+1)
			}
		}
		before, last, row = last, row, before
	}
	return last[len(b)]
}
