package mac

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
)

func must(t testing.TB, text string) Label {
	t.Helper()
	l, err := Parse(text)
	if err != nil {
		t.Fatal(err)
	}
	return l
}

func TestTextIsCanonical(t *testing.T) {
	for text, want := range map[string]string{
		"s0":                       "s0/i0",
		"s2:c9,c1,c5.c8,c6/i3":     "s2:c1,c5.c9/i3",
		"s1:c1.c2":                 "s1:c1,c2/i0",
		"s15:c0.c1023/i15":         "s15:c0.c1023/i15",
		"u:r:t:s0:c2,c1":           "u:r:t:s0:c2,c1/i0",
		"u:r:t:s0-s15:c0.c1023/i2": "u:r:t:s0-s15:c0.c1023/i2",
	} {
		l := must(t, text)
		if l.String() != want || !l.Valid() {
			t.Errorf("%s is %s (valid: %v), want %s", text, l, l.Valid(), want)
		}
		var back Label
		if b, _ := json.Marshal(l); json.Unmarshal(b, &back) != nil || back != l {
			t.Errorf("%s came back from JSON as %s", l, back)
		}
	}
	if must(t, "s0") != Lowest {
		t.Error("s0 is not Lowest")
	}
}

func TestBadTextNamesItsFault(t *testing.T) {
	scattered := "s0:c0"
	for c := 1; c <= MaxRuns; c++ {
		scattered += fmt.Sprintf(",c%d", 2*c)
	}
	for text, want := range map[string]string{
		"":                                   "not a level, from s0 to s15",
		"s16":                                "not a level",
		"s+1":                                "not a level",
		"least":                              "not a level",
		"s1:":                                "not a category",
		"s1:c1024":                           "from c0 to c1023",
		"s1:c5.c4":                           "backwards",
		"s1/i16":                             "not an integrity grade",
		"s1/":                                "not an integrity grade",
		"u:r:t":                              "user:role:type:sensitivity",
		"u:r\n:t:s0":                         "user:role:type:sensitivity",
		"u:r:t:s2-s1":                        "does not dominate",
		scattered:                            "more than 64",
		strings.Repeat("u", 250) + ":r:t:s0": "at most 255",
	} {
		if _, err := Parse(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: %v, want %q", text, err, want)
		}
	}
}

// model is a label with eight categories, as bits.
type model struct {
	level, grade int
	categories   uint8
}

func (m model) label(t *testing.T) Label {
	text, separator := fmt.Sprintf("s%d", m.level), ":"
	for bit := range 8 {
		if m.categories&(1<<bit) != 0 {
			text, separator = fmt.Sprintf("%s%sc%d", text, separator, MaxCategory-bit), ","
		}
	}
	return must(t, fmt.Sprintf("%s/i%d", text, m.grade))
}

func TestRulesAgreeWithAModelOfSets(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	writes := 0
	for range 5000 {
		s := model{random.IntN(3), random.IntN(3), uint8(random.Uint32() | random.Uint32())}
		o := model{random.IntN(3), random.IntN(3), uint8(random.Uint32() & random.Uint32())}
		if random.IntN(3) == 0 {
			o.categories = s.categories
		}
		dominates := s.level >= o.level && o.categories&^s.categories == 0
		equal := s.level == o.level && s.categories == o.categories
		plain, trusted, object := Subject{Label: s.label(t)}, Subject{s.label(t), true}, o.label(t)
		got := [...]bool{plain.MayRead(object), plain.MayWrite(object), plain.MayAssign(object), trusted.MayRead(object), trusted.MayWrite(object)}
		want := [...]bool{dominates && o.grade >= s.grade, equal && s.grade >= o.grade, false, dominates, dominates && s.grade >= o.grade}
		if got != want {
			t.Fatalf("%s on %s: %v, want %v", plain.Label, object, got, want)
		}
		if got[1] {
			writes++
		}
	}
	if writes < 100 {
		t.Errorf("only %d writes were allowed", writes)
	}
}

func TestLeastReadsTheLowestLevelAndWritesNothing(t *testing.T) {
	for _, s := range []Subject{{Least, false}, {Least, true}} {
		if !s.MayRead("") || !s.MayRead(must(t, "s0/i9")) || s.MayRead(must(t, "s0:c1")) || s.MayRead(must(t, "s1")) {
			t.Errorf("%+v reads the wrong objects", s)
		}
		if s.MayWrite("") || s.MayWrite(Lowest) || s.MayAssign(Lowest) {
			t.Errorf("%+v writes", s)
		}
	}
}

func TestAMalformedLabelAllowsNothing(t *testing.T) {
	high := Subject{must(t, "s15:c0.c1023/i15"), true}
	for _, bad := range []Label{"\x00", "\x00\x01\x00", "\x00\x41"} {
		if s := (Subject{bad, true}); bad.Valid() || high.MayRead(bad) || high.MayWrite(bad) || s.MayRead(Lowest) || s.MayWrite(Lowest) {
			t.Errorf("%q is accepted", string(bad))
		}
	}
	if lying := Lowest + "u:r:t:s5"; lying.Valid() || Least.Valid() || Label("").Valid() {
		t.Error("an object could get a label that Parse does not return")
	}
}

func TestJudgingAllocatesNothing(t *testing.T) {
	s, o := Subject{Label: must(t, "s3:c1.c9,c70/i1")}, must(t, "u:r:t:s2:c3,c70/i1")
	if n := testing.AllocsPerRun(10, func() { _, _ = s.MayRead(o), s.MayWrite(o) }); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

func FuzzParse(f *testing.F) {
	f.Add("s2:c1,c5.c9/i3")
	f.Add("u:r:t:s0-s1:c1")
	f.Fuzz(func(t *testing.T, text string) {
		raw := Label(text)
		_, _ = Subject{Label: raw}.MayRead(raw), raw.Valid()
		if l, err := Parse(text); err == nil && (!l.Valid() || len(l) > MaxBytes) {
			t.Errorf("%q gave %q", text, string(l))
		}
	})
}
