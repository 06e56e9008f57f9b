package shell

import (
	"math/rand/v2"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/sheafnas/sheaf/ontap/internal/plain"
)

// screen is as much of a terminal as the editor uses.
type screen struct {
	columns, row, column int
	cells                map[[2]int]rune
}

var control = regexp.MustCompile(`(?s)\x1b\[(\d*)([ABCK])|.`)

func (s *screen) Write(text []byte) (int, error) {
	for _, match := range control.FindAllStringSubmatch(string(text), -1) {
		count, _ := strconv.Atoi(match[1])
		switch r := []rune(match[0])[0]; {
		case match[2] == "A":
			s.row, s.column = s.row-count, min(s.column, s.columns-1)
		case match[2] == "B":
			s.row += count
		case match[2] == "C":
			s.column = min(s.column+count, s.columns-1)
		case match[2] == "K":
			for at := range s.cells {
				if at[0] == s.row && at[1] >= min(s.column, s.columns-1) {
					delete(s.cells, at)
				}
			}
		case r == '\r':
			s.column = 0
		default:
			if s.column+plain.RuneWidth(r) > s.columns {
				s.row, s.column = s.row+1, 0
			}
			delete(s.cells, [2]int{s.row, s.column + plain.RuneWidth(r) - 1})
			s.cells[[2]int{s.row, s.column}] = r
			s.column += plain.RuneWidth(r)
		}
	}
	return len(text), nil
}

func (s *screen) text() string {
	var text []rune
	for i := range 100 * s.columns {
		if r := s.cells[[2]int{i / s.columns, i % s.columns}]; r != 0 && r != ' ' {
			text = append(text, r)
		}
	}
	return string(text)
}

func TestTheScreenShowsTheLineHoweverItWraps(t *testing.T) {
	keys := []key{'a', 'b', 'c', '漢', '字', ' ', 'd', 'e', ctrlA, ctrlE, ctrlB, ctrlB, ctrlF, backspace, deleteKey, ctrlW, ctrlY, wordLeft, wordRight, ctrlP, ctrlN}
	for seed := range uint64(60) {
		random := rand.New(rand.NewPCG(seed, 1))
		s := &screen{columns: 7 + random.IntN(8), cells: map[[2]int]rune{}}
		terminal := &Terminal{Screen: s, Size: func() (int, int) { return s.columns, 24 }}
		e := editor{console: &console{Terminal: terminal}, prompt: "> ", history: []string{"an older 漢字 line that wraps"}}
		for step := range 100 {
			e.press(keys[random.IntN(len(keys))])
			e.draw(e.prompt, e.line, e.cursor)
			if got, want := s.text(), strings.ReplaceAll(">"+string(e.line), " ", ""); got != want {
				t.Fatalf("seed %d, step %d: the screen has %q, want %q", seed, step, got, want)
			}
			want := &screen{columns: s.columns, cells: map[[2]int]rune{}}
			_, _ = want.Write([]byte("> " + e.beforeCursor() + "x"))
			if s.row != want.row || s.column != want.column-1 {
				t.Fatalf("seed %d, step %d: the cursor is at %d,%d, want %d,%d", seed, step, s.row, s.column, want.row, want.column-1)
			}
		}
	}
}
