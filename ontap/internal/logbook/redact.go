package logbook

import (
	"regexp"
	"strings"
)

// Hidden stands for a secret.
const Hidden = "[secret]"

// secrets matches tokens and private keys, also when a message has cut them short.
var secrets = regexp.MustCompile(`sheaf_[a-z2-7]{24}[a-z2-7_]*|(?s)-----BEGIN [A-Z ]*PRIVATE KEY.*`)

// Redact hides the secrets that somebody has typed in the place of a name.
func Redact(text string) string { return secrets.ReplaceAllLiteralString(text, Hidden) }

func clip(text string) string {
	if len(text) > maxText {
		text = text[:maxText] + "..."
	}
	return strings.ToValidUTF8(text, "\uFFFD")
}
