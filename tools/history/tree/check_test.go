package tree

import (
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/sheafnas/sheaf/tools/history"
)

// The stories start with the directories /a and /b, and the file /a/f.
const a, b, f, other File = 3, 4, 5, 6

func mkdir(dir File, name string, file File) Op {
	return Op{Kind: Mkdir, Dir: dir, Name: name, File: file, Mode: 0o777, Outcome: Done}
}

func create(dir File, name string, file File) Op {
	return Op{Kind: Create, Dir: dir, Name: name, File: file, Mode: 0o777, Outcome: Done}
}

func link(dir File, name string, file File) Op {
	return Op{Kind: Link, Dir: dir, Name: name, File: file, Outcome: Done}
}

func rename(dir File, name string, toDir File, to string) Op {
	return Op{Kind: Rename, Dir: dir, Name: name, ToDir: toDir, To: to, Outcome: Done}
}

func remove(dir File, name string) Op { return Op{Kind: Remove, Dir: dir, Name: name, Outcome: Done} }
func rmdirB() Op                      { return Op{Kind: Rmdir, Dir: Root, Name: "b", Outcome: Done} }
func sees(facts ...Fact) Op           { return Op{Kind: List, Facts: facts, Outcome: Done} }

func is(dir File, name string, file File) Fact { return Fact{Dir: dir, Name: name, File: file} }
func links(file File, count uint32) Fact       { return Fact{File: file, Mode: 0o777, Links: count} }

func (op Op) ends(outcome Outcome) Op { op.Outcome = outcome; return op }
func (op Op) byStranger() Op          { op.Stranger = true; return op }

// slow makes an operation overlap all that follow it.
func (op Op) slow() Op { op.Return = 1000; return op }

func inTurn(story ...Op) []Op {
	ops := append([]Op{mkdir(Root, "a", a), mkdir(Root, "b", b), create(a, "f", f)}, story...)
	for i := range ops {
		ops[i].Call = int64(10 * i)
		ops[i].Return = max(ops[i].Return, ops[i].Call+5)
	}
	return ops
}

func imageAfter(story ...Op) *Image {
	m := emptyImage()
	for _, op := range inTurn(story...) {
		m = m.step(&op)
	}
	return m
}

func snapshot(story ...Op) Op { return Op{Kind: Snapshot, Image: imageAfter(story...), Outcome: Done} }

// Each story is legal with one last operation, and not with the other.
func TestLastOperationDecides(t *testing.T) {
	move, aIntoB, bIntoA := rename(a, "f", b, "f"), rename(Root, "a", b, "a"), rename(Root, "b", a, "b")
	shut := Op{Kind: Chmod, File: b, Mode: 0o755, Outcome: Done}
	for name, c := range map[string]struct {
		story        []Op
		legal, wrong Op
	}{
		"a name in both directories":    {[]Op{move.slow(), sees(is(b, "f", f))}, sees(is(a, "f", 0)), sees(is(a, "f", f))},
		"a name in neither":             {[]Op{move.slow(), sees(is(a, "f", 0))}, sees(is(b, "f", f)), sees(is(b, "f", 0))},
		"a rollback of what was seen":   {[]Op{link(b, "g", f).slow(), sees(links(f, 2))}, sees(links(f, 2)), sees(links(f, 1))},
		"a count ahead of its name":     {[]Op{link(b, "g", f).slow(), sees(links(f, 2))}, sees(is(b, "g", Some)), sees(is(b, "g", 0))},
		"a refusal that left a count":   {[]Op{link(a, "f", f).ends(Exists)}, sees(links(f, 1)), sees(links(f, 2))},
		"two halves of a cycle":         {[]Op{aIntoB.slow()}, bIntoA.ends(Invalid), bIntoA},
		"a cycle further down":          {[]Op{mkdir(b, "c", other)}, rename(Root, "b", other, "b").ends(Invalid), rename(Root, "b", other, "b")},
		"a cycle that is none":          {nil, aIntoB, aIntoB.ends(Invalid)},
		"the old parent":                {[]Op{aIntoB}, sees(is(a, "..", b)), sees(is(a, "..", Root))},
		"the parents' counts":           {[]Op{aIntoB}, sees(links(Root, 3), links(b, 3)), sees(links(Root, 4), links(b, 3))},
		"a sum of two moments":          {[]Op{rename(Root, "a", Root, "c").slow()}, sees(links(Root, 4)), sees(links(Root, 5))},
		"a file in a removed directory": {[]Op{rmdirB().slow()}, create(b, "g", other).ends(Stale), create(b, "g", other)},
		"rmdir of ballast":              {[]Op{{Kind: Load, Dir: b, Outcome: Done}}, rmdirB().ends(NotEmpty), rmdirB()},
		"over a full directory":         {nil, rename(Root, "b", Root, "a").ends(NotEmpty), rename(Root, "b", Root, "a")},
		"a file over a directory":       {nil, rename(a, "f", Root, "b").ends(IsDir), rename(a, "f", Root, "b")},
		"a directory over a file":       {nil, rename(Root, "b", a, "f").ends(NotDir), rename(Root, "b", a, "f")},
		"a victim that lives on":        {[]Op{create(b, "f", other), move}, sees(links(other, 0)), sees(links(other, 1))},
		"two names of one file":         {[]Op{link(b, "f", f), move}, sees(is(a, "f", f), links(f, 2)), sees(is(a, "f", 0))},
		"a link to a removed file":      {[]Op{remove(a, "f")}, link(b, "f", f).ends(Stale), link(b, "f", f)},
		"a link to a directory":         {nil, link(b, "a", a).ends(NotPermitted), link(b, "a", a)},
		"a second answer":               {nil, move, move.ends(NotFound)},
		"a second execution":            {[]Op{move.slow(), sees(is(b, "f", f)), rename(b, "f", a, "f")}, sees(is(a, "f", f)), sees(is(b, "f", f))},
		"a part with the old mode":      {[]Op{shut}, move.byStranger().ends(Denied), move.byStranger()},
		"a mode that root ignores":      {[]Op{shut}, move, move.ends(Denied)},
		"a stale mode":                  {[]Op{shut}, sees(Fact{File: b, Mode: 0o755, Links: 2}), sees(links(b, 2))},
		"a listing is no instant":       {[]Op{move.slow()}, sees(is(a, "f", f), is(b, "f", f)), sees(is(a, "f", f), is(b, "f", other))},
		"a lookup in what is gone":      {[]Op{rmdirB()}, sees(links(b, 0)), sees(is(b, "f", 0))},
		"half a rename in a snapshot":   {[]Op{move.slow()}, snapshot(move), snapshot(link(b, "f", f))},
		"a snapshot that is too old":    {[]Op{move}, snapshot(move), snapshot()},
		"half a restore":                {[]Op{move, {Kind: Restore, Image: imageAfter(), Outcome: Done}}, sees(is(a, "f", f)), sees(is(b, "f", f))},
	} {
		t.Run(name, func(t *testing.T) {
			if err := Check(inTurn(append(c.story, c.legal)...), 0); err != nil {
				t.Errorf("the legal ending: %v", err)
			}
			if err := Check(inTurn(append(c.story, c.wrong)...), 0); !errors.Is(err, history.ErrNotLinearizable) {
				t.Errorf("the wrong ending: got %v, want %v", err, history.ErrNotLinearizable)
			}
		})
	}
}

func TestErrorNamesTheFalseFact(t *testing.T) {
	err := Check(inTurn(sees(is(a, "f", f), links(f, 2))), 0)
	if want := "at no time: #5 has mode 777 and 2 links\n"; err == nil || !strings.HasSuffix(err.Error(), want) {
		t.Errorf("got %v, want %s", err, want)
	}
}

// served is a Mount that reads an image, and may lie about it. A handle is one rune.
type served struct {
	*Image
	lie func(Request, *Entry)
}

func (served) Root() Handle { return Handle(rune(Root)) }

func (s served) Do(r Request) (answer Answer, _ error) {
	describe := func(name string, file File) Entry {
		e := Entry{name, Handle(rune(file)), Attr{file, s.IsDir(file), s.node(file).mode, s.links(file)}}
		s.lie(r, &e)
		return e
	}
	if r.Kind == GetAttr {
		return Answer{Outcome: Done, Attrs: []Attr{describe("", Root).Attr}}, nil
	}
	dir := File(r.Dir[0])
	for _, e := range append(slices.Clone(s.entries), entry{place{dir, ".."}, s.parent(dir)}) {
		if e.dir == dir && (r.Kind == List || e.name == r.Name) {
			answer.Entries = append(answer.Entries, describe(e.name, e.file))
		}
	}
	answer.Outcome = Done
	return answer, nil
}

func TestWalkFindsDamage(t *testing.T) {
	image := imageAfter(link(b, "g", f))
	if got, err := Walk(served{image, func(Request, *Entry) {}}); err != nil || !got.Equal(image) {
		t.Errorf("got %v (%v), want %v", got, err, image)
	}
	for want, c := range map[string]struct {
		name  string
		spoil func(Request, *Entry)
	}{
		"link count of 3":  {"f", func(_ Request, e *Entry) { e.Attr.Links++ }},
		"second name":      {"g", func(_ Request, e *Entry) { e.Attr.File, e.Attr.IsDir = a, true }},
		"its parent is #4": {"..", func(_ Request, e *Entry) { e.Attr.File = b }},
		"listed twice":     {"b", func(_ Request, e *Entry) { e.Name = "a" }},
		"is listed as":     {"f", func(r Request, e *Entry) { e.Attr.Mode = uint16(len(r.Kind)) }},
	} {
		_, err := Walk(served{image, func(r Request, e *Entry) {
			if e.Name == c.name {
				c.spoil(r, e)
			}
		}})
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
