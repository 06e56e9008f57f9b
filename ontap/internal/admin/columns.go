package admin

import (
	"fmt"
	"io"
	"strings"

	"github.com/sheafnas/sheaf/ontap/internal/plain"
)

// columnGap is the spaces between two columns.
const columnGap = 2

// printTable aligns cells, none of which can break out of its line. A row's last cell widens no column.
// It does without text/tabwriter, which gives every character one column.
func printTable(w io.Writer, rows [][]any) {
	var widths []int
	texts := make([][]string, len(rows))
	for y, row := range rows {
		for x, cell := range row {
			text := plain.Line(fmt.Sprint(cell))
			if texts[y] = append(texts[y], text); x == len(widths) {
				widths = append(widths, 0)
			}
			if x < len(row)-1 {
				widths[x] = max(widths[x], plain.Width(text))
			}
		}
	}
	for _, row := range texts {
		var line strings.Builder
		for x, text := range row {
			if line.WriteString(text); x < len(row)-1 {
				line.WriteString(strings.Repeat(" ", widths[x]-plain.Width(text)+columnGap))
			}
		}
		fmt.Fprintln(w, line.String())
	}
}
