package plain

import "testing"

func TestTextStaysText(t *testing.T) {
	const hostile = "é 漢\x1b[2J\r\u009b\u202e\xff\n"
	if got, want := Text(hostile), `é 漢\x1b[2J\r\u009b\u202e\xff`+"\n"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
	if got, want := Line("a\nb\tc"), `a\nb\tc`; got != want {
		t.Errorf("got %s, want %s", got, want)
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
