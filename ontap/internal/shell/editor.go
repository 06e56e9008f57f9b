package shell

import (
	"fmt"
	"io"
	"slices"
	"strings"
	"unicode"

	"github.com/sheafnas/sheaf/ontap/internal/plain"
	"github.com/sheafnas/sheaf/ontap/internal/words"
)

// editor reads one line, with the keys of readline.
type editor struct {
	*console
	prompt  string
	history []string
	// These get the text before the cursor. If they are nil, Tab and ? are characters.
	complete func(text string) (insert, show string)
	explain  func(text string) string

	line     []rune
	cursor   int
	overflow bool   // something did not fit, so the line must not run
	age      int    // of the line from the history that is shown, or 0
	draft    []rune // the line of age 0

	shown, shownBefore string // on the screen, and before its cursor
}

// read fails with io.EOF, errInterrupted or errLongLine, or because the session has ended.
func (e *editor) read() (string, error) {
	for {
		if len(e.pending) == 0 { // a pasted line is drawn once
			e.draw(e.prompt, e.line, e.cursor)
		}
		k, err := e.key()
		if k == ctrlR && e.complete != nil {
			k, err = e.search()
		}
		switch {
		case err != nil:
			e.leave("")
			return "", err
		case k == ctrlD && len(e.line) == 0:
			e.leave("")
			return "", io.EOF
		case k == ctrlC:
			e.leave("^C")
			return "", errInterrupted
		case k == '\r' || k == '\n':
			if e.leave(""); e.overflow || len(string(e.line)) > MaxLine {
				return "", errLongLine
			}
			return string(e.line), nil
		}
		e.press(k)
	}
}

func (e *editor) press(k key) {
	switch k {
	case ctrlA:
		e.cursor = 0
	case ctrlE:
		e.cursor = len(e.line)
	case ctrlB:
		e.cursor = e.step(-1)
	case ctrlF:
		e.cursor = e.step(+1)
	case wordLeft:
		e.cursor = e.wordStart()
	case wordRight:
		e.cursor = e.wordEnd()
	case backspace, ctrlH:
		e.remove(e.step(-1), e.cursor)
	case deleteKey, ctrlD:
		e.remove(e.cursor, e.step(+1))
	case ctrlW:
		e.clipping = e.remove(e.wordStart(), e.cursor)
	case ctrlU:
		e.clipping = e.remove(0, e.cursor)
	case ctrlK:
		e.clipping = e.remove(e.cursor, len(e.line))
	case ctrlY:
		e.insert(e.clipping...)
	case ctrlP:
		e.recall(e.age + 1)
	case ctrlN:
		e.recall(e.age - 1)
	case ctrlL:
		e.print("\x1b[H\x1b[2J")
		e.shown, e.shownBefore = "", ""
	case ctrlZ:
		if e.Suspend != nil {
			e.leave("")
			e.Suspend()
		}
	default:
		e.character(rune(k))
	}
}

func (e *editor) character(r rune) {
	switch {
	case r == '\t' && e.complete != nil:
		insert, show := e.complete(e.beforeCursor())
		if e.insert([]rune(insert)...); show != "" {
			e.leave("")
			e.print(plain.Text(show))
		} else if insert == "" {
			e.print("\a")
		}
	case r == '?' && e.explain != nil && !quoting(e.beforeCursor()):
		e.leave("?")
		e.print(plain.Text(e.explain(e.beforeCursor())))
	case r == '\t' || r > 0 && !unicode.IsControl(r):
		e.insert(r)
	}
}

func (e *editor) beforeCursor() string { return string(e.line[:e.cursor]) }

func quoting(text string) bool {
	line := words.Scan(text)
	return line.Quote != 0 || line.Escaped || line.Comment
}

// step returns the place one character away, not counting the marks that belong to a letter.
func (e *editor) step(direction int) int {
	i := e.cursor + direction
	for i > 0 && i < len(e.line) && plain.RuneWidth(e.line[i]) == 0 {
		i += direction
	}
	return min(max(i, 0), len(e.line))
}

func (e *editor) wordStart() int {
	i := e.cursor - 1
	for i > 0 && (e.line[i] == ' ' || e.line[i-1] != ' ') {
		i--
	}
	return max(i, 0)
}

func (e *editor) wordEnd() int {
	i := e.cursor + 1
	for i < len(e.line) && (e.line[i-1] == ' ' || e.line[i] != ' ') {
		i++
	}
	return min(i, len(e.line))
}

func (e *editor) insert(text ...rune) {
	if len(e.line)+len(text) > MaxLine {
		e.overflow = true
		return
	}
	e.line, e.cursor = slices.Insert(e.line, e.cursor, text...), e.cursor+len(text)
}

func (e *editor) remove(from, to int) []rune {
	removed := slices.Clone(e.line[from:to])
	e.line, e.cursor = slices.Delete(e.line, from, to), from
	e.overflow = e.overflow && len(e.line) > 0
	return removed
}

func (e *editor) recall(age int) {
	if age < 0 || age > len(e.history) {
		return
	}
	if e.age == 0 {
		e.draft = e.line
	}
	if e.age, e.line = age, e.draft; age > 0 {
		e.line = []rune(e.history[len(e.history)-age])
	}
	e.cursor = len(e.line)
}

// search is Ctrl-R. It returns the key that ended it, which then acts on the line that was found.
func (e *editor) search() (key, error) {
	var query []rune
	for label, start := "search", e.age; ; {
		e.draw(fmt.Sprintf("(%s) %s: ", label, plain.Line(string(query))), e.line, e.cursor)
		k, err := e.key()
		from := max(e.age, 1)
		switch {
		case err != nil:
			return k, err
		case k == ctrlG:
			e.recall(start)
			return unknownKey, nil
		case k == ctrlR:
			from = e.age + 1
		case k == backspace || k == ctrlH:
			query, from = query[:max(len(query)-1, 0)], start+1
		case k < ' ':
			return k, nil
		case len(query) < MaxLine:
			query = append(query, rune(k))
		}
		for label = "not found"; from <= len(e.history); from++ {
			if strings.Contains(e.history[len(e.history)-from], string(query)) {
				label = "search"
				e.recall(from)
				break
			}
		}
	}
}

// leave ends the line on the screen with a mark, and moves below it.
func (e *editor) leave(mark string) {
	line := append(slices.Clone(e.line), []rune(mark)...)
	e.draw(e.prompt, line, len(line))
	e.print("\n")
	e.shown, e.shownBefore = "", ""
}

// draw makes the screen show a line, which may wrap. It finds the line's first row
// by the present width, since a terminal that is resized wraps its text anew.
func (e *editor) draw(prompt string, line []rune, cursor int) {
	text, before := prompt+plain.Line(string(line)), prompt+plain.Line(string(line[:cursor]))
	if text == e.shown && before == e.shownBefore {
		return
	}
	columns, _ := e.Size()
	var out strings.Builder
	if added, grew := strings.CutPrefix(text, e.shown); grew && e.shownBefore == e.shown {
		out.WriteString(added)
	} else {
		row, _ := position(e.shownBefore, columns)
		out.WriteString(move(row, 'A') + "\r" + eraseRows(e.shown, columns) + text)
	}
	lastRow, lastColumn := position(text, columns)
	if lastRow > 0 && lastColumn == 0 { // a terminal wraps only when the next character comes
		out.WriteString(" \r")
	}
	if before != text {
		row, column := position(before, columns)
		out.WriteString(move(lastRow-row, 'A') + "\r" + move(column, 'C'))
	}
	e.shown, e.shownBefore = text, before
	e.print(out.String())
}

// eraseRows goes row by row: tmux takes one erasure from the top of the screen for a new page.
func eraseRows(text string, columns int) string {
	last, _ := position(text, columns)
	return "\x1b[K" + strings.Repeat(move(1, 'B')+"\x1b[K", last) + move(last, 'A')
}

// position returns where the cursor is after some text.
func position(text string, columns int) (row, column int) {
	for _, r := range text {
		if column += plain.RuneWidth(r); column > columns {
			row, column = row+1, plain.RuneWidth(r)
		}
	}
	if column >= columns {
		return row + 1, 0
	}
	return row, column
}

func move(count int, direction byte) string {
	if count == 0 {
		return ""
	}
	return fmt.Sprintf("\x1b[%d%c", count, direction)
}
