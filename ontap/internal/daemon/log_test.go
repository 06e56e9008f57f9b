package daemon

import (
	"encoding/json"
	"log/slog"
	"strings"
	"testing"
	"unicode"
)

func TestANameInTheLogStaysText(t *testing.T) {
	const name = "a\nlevel=ERROR \x1b[2J\u009b\u202e\x7f"
	for _, asJSON := range []bool{false, true} {
		var out strings.Builder
		log := newLog(&out, slog.LevelWarn, asJSON)
		log.Info("too little to be logged")
		log.Warn("found", "name", name)
		line := strings.TrimSuffix(out.String(), "\n")
		if !strings.Contains(line, "found") || strings.ContainsFunc(line, func(r rune) bool { return !unicode.IsGraphic(r) }) {
			t.Errorf("got %q, want one line of visible text", line)
		}
		var record struct{ Name string }
		if err := json.Unmarshal([]byte(line), &record); asJSON && (err != nil || record.Name != name) {
			t.Errorf("%s reads as %q, %v", line, record.Name, err)
		}
	}
}
