package cli

import (
	"io"
	"strings"

	"github.com/sheafnas/sheaf/ontap/internal/admin"
	"github.com/sheafnas/sheaf/ontap/internal/plain"
)

// Controls of a terminal (ECMA-48, and DEC's for the cursor).
const (
	cursorHome = "\x1b[H"
	eraseLine  = "\x1b[K"
	eraseBelow = "\x1b[J"
	hideCursor = "\x1b[?25l"
	showCursor = "\x1b[?25h"
)

// draw puts a frame over the last one, in one write and without blanking it first, so that nothing
// flickers. That write also gives the cursor back: however the program ends, there is nothing to undo.
func (r *report) draw(screen admin.Screen, first bool) error {
	columns, lines := r.Size()
	room := max(lines-1, 1) // the last line is the cursor's
	var text, frame strings.Builder
	screen.Draw(&text, columns, room)
	frame.WriteString(hideCursor)
	if first { // what the window showed goes into its scrollback
		frame.WriteString(strings.Repeat("\n", room))
	}
	frame.WriteString(cursorHome)
	for line := range strings.Lines(plain.Text(text.String())) {
		if room--; room < 0 {
			break
		}
		frame.WriteString(fill(strings.TrimSuffix(line, "\n"), columns) + "\r\n")
	}
	_, err := io.WriteString(r.Stdout, frame.String()+eraseBelow+showCursor)
	return err
}

// fill returns what turns a line of the terminal into as much of the text as fits.
func fill(text string, columns int) string {
	used := 0
	for i, r := range text {
		if used+plain.RuneWidth(r) > columns {
			text = text[:i]
			break
		}
		used += plain.RuneWidth(r)
	}
	if used == columns { // the cursor is still on the last character, which would be erased
		return text
	}
	return text + eraseLine
}
