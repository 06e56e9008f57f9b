package plain

import (
	"encoding/json"
	"testing"
)

func TestTextStaysText(t *testing.T) {
	const hostile = "é 漢\x1b[2J\r\u009b\u202e\xff\n"
	if got, want := Text(hostile), `é 漢\x1b[2J\r\u009b\u202e\xff`+"\n"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
	if got, want := Line("a\nb\tc"), `a\nb\tc`; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestJSONStaysTextAndKeepsItsValue(t *testing.T) {
	const hostile = "é😀\\\x1b\x7f\u009b\u202e\U000e0041"
	encoded, _ := json.Marshal(hostile)
	escaped, decoded := JSON(encoded), ""
	if want := `"é😀\\\u001b\u007f\u009b\u202e\udb40\udc41"`; string(escaped) != want {
		t.Errorf("got %s, want %s", escaped, want)
	}
	if err := json.Unmarshal(escaped, &decoded); err != nil || decoded != hostile {
		t.Errorf("got %q, %v", decoded, err)
	}
}

func TestClosest(t *testing.T) {
	choices := []string{"size", "stripes", "stripe_width", "root_squash"}
	for word, want := range map[string]string{
		"szie": "size", "Size": "size", "stripe": "stripes", "stripeWidth": "stripe_width", "root-sqash": "root_squash",
		"colour": "", "s": "", "": "",
	} {
		if got := Closest(word, choices); got != want {
			t.Errorf("%q: got %q, want %q", word, got, want)
		}
	}
}
