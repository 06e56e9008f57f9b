package shell

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

func TestHistoryKeepsNoSecret(t *testing.T) {
	file := filepath.Join(t.TempDir(), "state", "history")
	one, other := &history{file: file}, &history{file: file}
	token := "sheaf_" + strings.Repeat("a", 32) + "_" + strings.Repeat("b", 32)
	for _, line := range []string{
		"volume list", "volume list", "", " volume show hidden", token, "token revoke " + token, "https://nas:9423/#token=abc",
		"-----BEGIN OPENSSH PRIVATE KEY-----", strings.Repeat("b3Blb+/", 10), "token create backup",
	} {
		if err := one.add(line); err != nil {
			t.Fatal(err)
		}
	}
	if err := other.add("node list"); err != nil {
		t.Fatal(err)
	}
	if err := one.load(); err != nil || !slices.Equal(one.lines, []string{"volume list", "token create backup", "node list"}) {
		t.Errorf("got %q, %v", one.lines, err)
	}
	if info, err := os.Stat(file); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("the file is %v, %v", info, err)
	}
}

func TestHistoryIsBounded(t *testing.T) {
	for _, size := range []int{10, MaxLine - 10} {
		h, last := &history{file: filepath.Join(t.TempDir(), "history")}, ""
		for i := range min(maxHistoryLines+5, 3*maxHistoryBytes/size) {
			last = fmt.Sprint(i, " ", strings.Repeat("x", size))
			if err := h.add(last); err != nil {
				t.Fatal(err)
			}
		}
		again := &history{file: h.file}
		if err := again.load(); err != nil || !slices.Equal(again.lines, h.lines) || h.lines[len(h.lines)-1] != last {
			t.Errorf("%d lines came back of %d: %v", len(again.lines), len(h.lines), err)
		}
		text, _ := os.ReadFile(h.file)
		if len(text) > 2*maxHistoryBytes || len(h.lines) > maxHistoryLines || len(strings.Join(h.lines, "\n")) > maxHistoryBytes {
			t.Errorf("it keeps %d lines, and a file of %d bytes", len(h.lines), len(text))
		}
	}
}

func TestAHistoryThatCannotBeStoredSaysSoOnce(t *testing.T) {
	h := &history{file: t.TempDir()}
	if first, second := h.add("a"), h.add("b"); first == nil || second != nil || len(h.lines) != 2 {
		t.Errorf("got %v, then %v, and %q", first, second, h.lines)
	}
}
