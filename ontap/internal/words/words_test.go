package words

import (
	"math/rand/v2"
	"os/exec"
	"slices"
	"strings"
	"testing"
)

func TestSplit(t *testing.T) {
	for line, want := range map[string][]string{
		"":                         {},
		"  a \t b ":                {"a", "b"},
		`a '' "" b`:                {"a", "", "", "b"},
		`--cron '0 * * * *'`:       {"--cron", "0 * * * *"},
		`a\ b"c\"\d"'\'`:           {`a bc"\d\`},
		`a#b # it's a comment | x`: {"a#b"},
		`$HOME '|' \; *`:           {"$HOME", "|", ";", "*"},
		"\xff漢":                    {"\xff漢"},
	} {
		if got, err := Split(line); err != nil || !slices.Equal(Texts(got), want) {
			t.Errorf("%q: got %q, %v, want %q", line, Texts(got), err, want)
		}
	}
	for line, cause := range map[string]string{
		`a "b`: "not closed", `a 'b`: "not closed", `a\`: "backslash", "a | b": "pipes", "a>b": "redirection", "a; b": "one command", "a\nb": "one command",
	} {
		if _, err := Split(line); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("%q: got %v, want %q", line, err, cause)
		}
	}
}

func TestWhatIsEscapedComesBackHereAndInSh(t *testing.T) {
	random, alphabet := rand.New(rand.NewPCG(1, 2)), []rune("ab '\"\\$`!#~*?|&;<>(){}[]=,:漢")
	var want []string
	line := `printf '%s\n'`
	for range 600 {
		word := make([]rune, 1+random.IntN(8))
		for i := range word {
			word[i] = alphabet[random.IntN(len(alphabet))]
		}
		quote := []string{"", "'", `"`}[random.IntN(3)]
		want, line = append(want, string(word)), line+" "+quote+Escape(string(word), Scan(quote).Quote)+quote
	}
	if got, err := Split(line); err != nil || !slices.Equal(Texts(got)[2:], want) {
		t.Errorf("got %q, %v, want %q", Texts(got), err, want)
	}
	sh := exec.Command("sh", "-c", line)
	sh.Dir = t.TempDir()
	if got, err := sh.Output(); err != nil || string(got) != strings.Join(want, "\n")+"\n" {
		t.Errorf("sh read %q, %v, want %q", got, err, want)
	}
}
