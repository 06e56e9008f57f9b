package shell

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/sheafnas/sheaf/ontap/internal/access"
)

// Bounds of a history.
const (
	maxHistoryLines = 1000
	maxHistoryBytes = 256 << 10
)

// No command takes a secret, but one can be pasted by mistake. This knows a header
// with one, and the lines of a private key.
var secretPattern = regexp.MustCompile(`(?i)token=|bearer |private key|^[a-z0-9+/=]{40,}$`)

// history is the lines that were typed, the oldest first.
type history struct {
	lines []string
	file  string // empty if they last only for the session
}

// add leaves out a line that begins with a space, repeats the last, or may hold a secret.
// After an error the history is no longer stored.
func (h *history) add(line string) error {
	if strings.TrimSpace(line) == "" || line[0] == ' ' || access.Resembles(line) || secretPattern.MatchString(line) ||
		len(h.lines) > 0 && h.lines[len(h.lines)-1] == line {
		return nil
	}
	if h.lines = newest(append(h.lines, line)); h.file == "" {
		return nil
	}
	return h.giveUp(h.store(line))
}

func (h *history) giveUp(err error) error {
	if err == nil {
		return nil
	}
	h.file = ""
	return fmt.Errorf("the history will not be kept: %w: name another file in $%s", err, historyVariable)
}

func newest(lines []string) []string {
	size := 0
	for i, line := range slices.Backward(lines) {
		if size += len(line) + 1; size > maxHistoryBytes || len(lines)-i > maxHistoryLines {
			return slices.Clone(lines[i+1:])
		}
	}
	return lines
}

func (h *history) load() (err error) {
	h.lines, err = readHistory(h.file)
	return h.giveUp(err)
}

func readHistory(file string) (lines []string, err error) {
	f, err := os.Open(file)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	defer f.Close()
	_, _ = f.Seek(-2*maxHistoryBytes, io.SeekEnd) // a shorter file is read from its start
	text, err := io.ReadAll(io.LimitReader(f, 2*maxHistoryBytes))
	for line := range strings.Lines(string(text)) {
		if line, whole := strings.CutSuffix(line, "\n"); whole && len(line) <= MaxLine {
			lines = append(lines, line)
		}
	}
	return newest(lines), err
}

// store appends, so that shells which run side by side keep each other's lines. A file of twice the bound is trimmed.
func (h *history) store(line string) error {
	if err := os.MkdirAll(filepath.Dir(h.file), 0o700); err != nil {
		return err
	}
	f, err := os.OpenFile(h.file, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	_, err = f.WriteString(line + "\n")
	size, _ := f.Seek(0, io.SeekCurrent) // what has no size needs no trimming
	if err = cmp.Or(err, f.Close()); err != nil || size < 2*maxHistoryBytes {
		return err
	}
	lines, err := readHistory(h.file)
	if err == nil {
		err = os.WriteFile(h.file+".new", []byte(strings.Join(lines, "\n")+"\n"), 0o600)
	}
	if err != nil {
		return err
	}
	return os.Rename(h.file+".new", h.file)
}
