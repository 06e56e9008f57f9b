package admin

import (
	"strings"
	"testing"
)

func TestTablesAlignWideAndEscapedNames(t *testing.T) {
	var got strings.Builder
	printTable(&got, [][]any{{"NAME", "N", "PATH"}, {"漢字漢字", 1, "a"}, {"e\u0301", 22, "b"}, {"\x1b\t\n", 3, "c"}, {"😀", 4, "d"}})
	want := "NAME      N   PATH\n" +
		"漢字漢字  1   a\n" +
		"e\u0301         22  b\n" +
		`\x1b\t\n  3   c` + "\n" +
		"😀        4   d\n"
	if got.String() != want {
		t.Errorf("got\n%swant\n%s", &got, want)
	}
}
