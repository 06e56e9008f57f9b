package shell

import "unicode/utf8"

// key is a character, a control character, or one of the negative constants.
// The arrows and their like are read as the control characters that do the same.
type key rune

const (
	ctrlA key = iota + 1
	ctrlB
	ctrlC
	ctrlD
	ctrlE
	ctrlF
	ctrlG
	ctrlH
	ctrlK     key = 0x0b
	ctrlL     key = 0x0c
	ctrlN     key = 0x0e
	ctrlP     key = 0x10
	ctrlR     key = 0x12
	ctrlU     key = 0x15
	ctrlW     key = 0x17
	ctrlY     key = 0x19
	ctrlZ     key = 0x1a
	escape    key = 0x1b
	backspace key = 0x7f
)

const (
	unknownKey key = -1 - iota
	deleteKey
	wordLeft
	wordRight
)

// maxSequence bounds the bytes of an escape sequence.
const maxSequence = 32

// sequences are what follows ESC in xterm, rxvt and the Linux console.
var sequences = map[string]key{
	"[A": ctrlP, "OA": ctrlP, "[B": ctrlN, "OB": ctrlN, "[C": ctrlF, "OC": ctrlF, "[D": ctrlB, "OD": ctrlB,
	"[H": ctrlA, "OH": ctrlA, "[1~": ctrlA, "[7~": ctrlA, "[F": ctrlE, "OF": ctrlE, "[4~": ctrlE, "[8~": ctrlE, "[3~": deleteKey,
	"b": wordLeft, "[1;5D": wordLeft, "[1;3D": wordLeft, "f": wordRight, "[1;5C": wordRight, "[1;3C": wordRight, "\x7f": ctrlW,
}

// decodeKey returns the first key and its bytes, or a size of 0 if that has not arrived whole.
func decodeKey(b []byte) (k key, size int) {
	switch {
	case !utf8.FullRune(b):
		return 0, 0
	case key(b[0]) != escape:
		r, size := utf8.DecodeRune(b)
		return key(r), size
	}
	for end := 1; end < len(b); end++ {
		c := b[end]
		if c < ' ' { // Ctrl-C and Enter always count
			return unknownKey, end
		}
		goesOn := end == 1 && (c == '[' || c == 'O') || end > 1 && b[1] == '[' && c < '@' && end < maxSequence
		if k, known := sequences[string(b[1:end+1])]; known {
			return k, end + 1
		} else if end == 1 && !goesOn { // after a stray Escape
			return unknownKey, 1
		} else if !goesOn {
			return unknownKey, end + 1
		}
	}
	return 0, 0
}
