// Package mac is the labels of mandatory access control, and the rules between them.
//
// A label has a sensitivity, which is a level and a set of categories, and an
// integrity grade. Information flows from an object to a reader and from a
// writer to an object. Both rules let it flow only to a sensitivity that
// dominates its source and to a grade that is no higher, and that order is
// transitive, so no chain of untrusted callers carries it anywhere else.
//
// A Label is judged in its encoding, without allocating. One that is malformed
// allows nothing, as the caller's or as the object's.
package mac

// Label is a label in its canonical encoding. The empty one is no label.
//
// The first byte has the level and the grade, and the second counts the runs
// of categories. These follow in order, with a gap between any two. The rest
// is the text of an SELinux context, if the label came from one.
type Label string

// Bounds of a label.
const (
	MaxLevel    = 15
	MaxGrade    = 15
	MaxCategory = 1023
	MaxRuns     = 64  // of consecutive categories
	MaxContext  = 255 // bytes of an SELinux context
	MaxBytes    = 512 // of the encoding
)

const (
	// Lowest is s0/i0. An object that has no label counts as having this one.
	Lowest Label = "\x00\x00"
	// Least is the label of a client that was given none. It reads what Lowest
	// reads, and writes nothing. No object has it.
	Least Label = "\x00\xff"
)

const (
	headBytes = 2
	runBytes  = 3
)

// run is the categories from first to last.
type run struct{ first, last int }

// runs is the encoded categories of a label.
type runs string

func (r runs) head() run {
	packed := int(r[0])<<16 | int(r[1])<<8 | int(r[2])
	return run{packed >> 12, packed & 0xfff}
}

func (r runs) tail() runs { return r[runBytes:] }

func appendRun(b []byte, r run) []byte {
	packed := r.first<<12 | r.last
	return append(b, byte(packed>>16), byte(packed>>8), byte(packed))
}

// include reports whether every category of other is in r.
func (r runs) include(other runs) bool {
	for ; other != ""; other = other.tail() {
		wanted := other.head()
		for r != "" && r.head().last < wanted.first {
			r = r.tail()
		}
		if r == "" || r.head().first > wanted.first || r.head().last < wanted.last {
			return false
		}
	}
	return true
}

// fields is a Label taken apart.
type fields struct {
	level, grade int
	categories   runs
	context      string
}

// fields takes no label for Lowest. It fails for Least, and for a label that is cut short.
func (l Label) fields() (f fields, ok bool) {
	if l == "" {
		return f, true
	}
	if len(l) < headBytes || l[1] > MaxRuns {
		return f, false
	}
	end := headBytes + int(l[1])*runBytes
	if len(l) < end {
		return f, false
	}
	return fields{int(l[0] >> 4), int(l[0] & 0xf), runs(l[headBytes:end]), string(l[end:])}, true
}

func (f fields) label() Label {
	head := []byte{byte(f.level<<4 | f.grade), byte(len(f.categories) / runBytes)}
	return Label(string(head) + string(f.categories) + f.context)
}

// dominates compares the sensitivities.
func (f fields) dominates(other fields) bool {
	return f.level >= other.level && f.categories.include(other.categories)
}

func (f fields) asSensitiveAs(other fields) bool {
	return f.level == other.level && f.categories == other.categories
}

// Valid reports whether an object may be given l: whether Parse could have returned it.
func (l Label) Valid() bool {
	parsed, err := Parse(l.String())
	return err == nil && parsed == l
}

// Graded returns l with the integrity grade of other.
func (l Label) Graded(other Label) Label {
	f, ok := l.fields()
	from, fromOK := other.fields()
	if !ok || !fromOK {
		return l
	}
	f.grade = from.grade
	return f.label()
}
