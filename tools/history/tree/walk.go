package tree

import (
	"fmt"
	"strings"
)

// Handle is what a server knows a file by.
type Handle string

// Mount is a client that sends each request until it is answered. It fails only with what is no Outcome.
type Mount interface {
	Root() Handle
	Do(Request) (Answer, error)
}

// Request is an Op with handles. A new file gets Owner. A List goes on to the end.
type Request struct {
	Kind             Kind
	Dir, ToDir, File Handle
	Name, To         string
	Owner            uint32
	Mode             uint16
	Stranger         bool
}

// Answer has whatever the server said. Attrs is any attributes that are not in Entries.
type Answer struct {
	Outcome Outcome
	Entries []Entry // the one that was made or looked up, or all that were listed
	Attrs   []Attr
}

// Entry is a name with its file.
type Entry struct {
	Name   string
	Handle Handle
	Attr   Attr
}

// Attr is a file's attributes. If the server gave none, File is Some.
type Attr struct {
	File  File
	IsDir bool
	Mode  uint16
	Links uint32
}

func (a Attr) fact() Fact { return Fact{File: a.File, Mode: a.Mode, Links: a.Links} }

// ballastFile stands for all ballast, whose names have ballastPrefix.
const (
	ballastFile   File = 2
	ballastPrefix      = "z"
)

func isBallast(name string) bool { return strings.HasPrefix(name, ballastPrefix) }

// must makes a request that nothing may refuse.
func must(m Mount, r Request) (Answer, error) {
	answer, err := m.Do(r)
	if err == nil && answer.Outcome != Done {
		err = fmt.Errorf("%s of %.12q: %s", r.Kind, r.Name, answer.Outcome)
	}
	return answer, err
}

func find(m Mount, dir Handle, name string) (Entry, error) {
	found, err := must(m, Request{Kind: Lookup, Dir: dir, Name: name})
	if err != nil {
		return Entry{}, err
	}
	return found.Entries[0], nil
}

// Walk reads a tree that nobody is changing. It fails on a name without a file, a directory
// with two names or the wrong parent, a wrong link count, and a lookup that differs from the listing.
func Walk(m Mount) (*Image, error) {
	w := walker{mount: m, image: new(Image), links: map[File]uint32{}}
	root, err := must(m, Request{Kind: GetAttr, File: m.Root()})
	if err == nil {
		err = w.visit(Entry{Handle: m.Root(), Attr: root.Attrs[0]}, Root)
	}
	if err != nil {
		return nil, err
	}
	for _, n := range w.image.nodes {
		if got, want := w.links[n.file], w.image.links(n.file); got != want {
			return nil, fmt.Errorf("#%d has a link count of %d, and should have %d: %v", n.file, got, want, w.image)
		}
	}
	return w.image, nil
}

type walker struct {
	mount Mount
	image *Image
	links map[File]uint32
}

func (w *walker) visit(e Entry, parent File) error {
	file := e.Attr.File
	if w.image.node(file) != nil {
		if e.Attr.IsDir {
			return fmt.Errorf("directory #%d has a second name, in #%d: %v", file, parent, w.image)
		}
		return nil
	}
	w.image.add(node{file: file, mode: e.Attr.Mode, isDir: e.Attr.IsDir})
	if w.links[file] = e.Attr.Links; !e.Attr.IsDir {
		return nil
	}
	listing, err := must(w.mount, Request{Kind: List, Dir: e.Handle})
	if err == nil {
		err = eachOnce(listing.Entries)
	}
	for i := 0; i < len(listing.Entries) && err == nil; i++ {
		err = w.enter(e, listing.Entries[i], parent)
	}
	return err
}

func (w *walker) enter(dir, listed Entry, parent File) error {
	here := dir.Attr.File
	if listed.Name == "." || listed.Name == ".." && here == Root { // above a snapshot is another tree
		return nil
	}
	e, err := listed, error(nil)
	if listed.Attr.File != ballastFile {
		e, err = find(w.mount, dir.Handle, listed.Name)
	}
	switch {
	case err != nil:
		return fmt.Errorf("in #%d: %w", here, err)
	case isBallast(e.Name) && e.Attr.File == ballastFile && e.Attr.Links == 1:
		w.image.node(here).ballast++
		return nil
	case e.Attr != listed.Attr && listed.Attr.File != Some:
		return fmt.Errorf("#%d/%.12s is listed as %+v, and found as %+v", here, e.Name, listed.Attr, e.Attr)
	case e.Name == ".." && e.Attr.File != parent:
		return fmt.Errorf("#%d is in #%d, and its parent is #%d", here, parent, e.Attr.File)
	case e.Name == "..":
		return nil
	}
	w.image.put(place{here, e.Name}, e.Attr.File)
	return w.visit(e, here)
}

func eachOnce(entries []Entry) error {
	seen := make(map[string]bool, len(entries))
	for _, e := range entries {
		if seen[e.Name] {
			return fmt.Errorf("%.12q is listed twice", e.Name)
		}
		seen[e.Name] = true
	}
	return nil
}

// Clear removes all that is below a directory that Walk has accepted.
func Clear(m Mount, dir Handle) error {
	listing, err := must(m, Request{Kind: List, Dir: dir})
	for i := 0; i < len(listing.Entries) && err == nil; i++ {
		e := listing.Entries[i]
		if e.Attr.File == Some {
			e, err = find(m, dir, e.Name)
		}
		switch {
		case err != nil || e.Name == "." || e.Name == "..":
		case !e.Attr.IsDir:
			_, err = must(m, Request{Kind: Remove, Dir: dir, Name: e.Name})
		default:
			if err = Clear(m, e.Handle); err == nil {
				_, err = must(m, Request{Kind: Rmdir, Dir: dir, Name: e.Name})
			}
		}
	}
	return err
}
