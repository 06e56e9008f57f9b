package tree

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
)

// Image is a whole tree at one instant. It is small, and is copied before each change.
type Image struct {
	nodes   []node  // in order of file
	entries []entry // in order of directory and name
}

type node struct {
	file    File
	mode    uint16
	isDir   bool
	ballast uint32
}

type place struct {
	dir  File
	name string
}

type entry struct {
	place
	file File
}

func emptyImage() *Image { return &Image{nodes: []node{{file: Root, mode: 0o777, isDir: true}}} }

func (m *Image) clone() *Image { return &Image{slices.Clone(m.nodes), slices.Clone(m.entries)} }

// Equal reports whether two images have the same files, modes and names.
func (m *Image) Equal(other *Image) bool {
	return m == other || slices.Equal(m.nodes, other.nodes) && slices.Equal(m.entries, other.entries)
}

// Files returns all but the ballast.
func (m *Image) Files() (all []File) {
	for _, n := range m.nodes {
		all = append(all, n.file)
	}
	return all
}

func (m *Image) findNode(f File) (int, bool) {
	return slices.BinarySearchFunc(m.nodes, f, func(n node, f File) int { return cmp.Compare(n.file, f) })
}

func (m *Image) findEntry(p place) (int, bool) {
	return slices.BinarySearchFunc(m.entries, p, func(e entry, p place) int {
		return cmp.Or(cmp.Compare(e.dir, p.dir), cmp.Compare(e.name, p.name))
	})
}

// node returns nil for a file that does not exist.
func (m *Image) node(f File) *node {
	if i, found := m.findNode(f); found {
		return &m.nodes[i]
	}
	return nil
}

// IsDir reports whether a file exists and is a directory.
func (m *Image) IsDir(f File) bool {
	n := m.node(f)
	return n != nil && n.isDir
}

func (m *Image) at(p place) File {
	if i, found := m.findEntry(p); found {
		return m.entries[i].file
	}
	return 0
}

func (m *Image) parent(dir File) File {
	if i := slices.IndexFunc(m.entries, func(e entry) bool { return e.file == dir }); i >= 0 {
		return m.entries[i].dir
	}
	return Root
}

// holds reports whether a directory is another, or lies below it.
func (m *Image) holds(top, dir File) bool {
	for dir != top && dir != Root {
		dir = m.parent(dir)
	}
	return dir == top
}

func (m *Image) isEmpty(dir File) bool {
	return m.node(dir).ballast == 0 && !slices.ContainsFunc(m.entries, func(e entry) bool { return e.dir == dir })
}

func (m *Image) links(f File) (count uint32) {
	if m.IsDir(f) {
		count = 2
	}
	for _, e := range m.entries {
		if e.file == f && !m.IsDir(f) || e.dir == f && m.IsDir(e.file) {
			count++
		}
	}
	return count
}

func (m *Image) add(n node) {
	i, _ := m.findNode(n.file)
	m.nodes = slices.Insert(m.nodes, i, n)
}

// put makes a name stand for a file, or for none. A file that loses its last name is gone.
func (m *Image) put(p place, f File) {
	old := m.at(p)
	i, found := m.findEntry(p)
	if found {
		m.entries = slices.Delete(m.entries, i, i+1)
	}
	if f != 0 {
		m.entries = slices.Insert(m.entries, i, entry{p, f})
	}
	if found && !slices.ContainsFunc(m.entries, func(e entry) bool { return e.file == old }) {
		m.nodes = slices.DeleteFunc(m.nodes, func(n node) bool { return n.file == old })
	}
}

// shows reports whether a fact is true.
func (m *Image) shows(f Fact) bool {
	if f.Name == "" {
		n := m.node(f.File)
		return n == nil && f.Links == 0 || n != nil && n.mode == f.Mode && m.links(f.File) == f.Links
	}
	file := m.at(place{f.Dir, f.Name})
	if f.Name == ".." {
		file = m.parent(f.Dir)
	}
	return m.IsDir(f.Dir) && (file == f.File || f.File == Some && file != 0)
}

func (m *Image) String() string {
	var text strings.Builder
	for _, n := range m.nodes {
		if fmt.Fprintf(&text, " #%d:%o", n.file, n.mode); !n.isDir {
			continue
		}
		var inside []string
		for _, e := range m.entries {
			if e.dir == n.file {
				inside = append(inside, fmt.Sprintf("%.12s=#%d", e.name, e.file))
			}
		}
		if n.ballast > 0 {
			inside = append(inside, fmt.Sprint("+", n.ballast))
		}
		fmt.Fprint(&text, inside)
	}
	return text.String()[1:]
}
