package dblade

import (
	"bytes"
	"fmt"
	"maps"
	"slices"

	"github.com/sheafnas/sheaf/cf"
)

const pageSize = 4096

// node is a file in the model: a plain tree in memory, which shares no code with the member.
type node struct {
	id       cf.FileID // zero until the member has said
	kind     cf.FileType
	mode     cf.Mode
	links    uint32
	size     uint64
	pages    map[uint64][]byte
	children map[string]*node
	xattrs   map[string][]byte
	parent   *node // of a directory
}

func newNode(kind cf.FileType, mode cf.Mode) *node {
	return &node{kind: kind, mode: mode, links: 1, pages: map[uint64][]byte{}, children: map[string]*node{}, xattrs: map[string][]byte{}}
}

func (n *node) names() []string { return slices.Sorted(maps.Keys(n.children)) }

func (n *node) write(offset uint64, data []byte) {
	n.size = max(n.size, offset+uint64(len(data)))
	for len(data) > 0 {
		if n.pages[offset/pageSize] == nil {
			n.pages[offset/pageSize] = make([]byte, pageSize)
		}
		done := copy(n.pages[offset/pageSize][offset%pageSize:], data)
		offset, data = offset+uint64(done), data[done:]
	}
}

func (n *node) truncate(size uint64) {
	n.size = size
	maps.DeleteFunc(n.pages, func(page uint64, _ []byte) bool { return page*pageSize >= size })
	if last := n.pages[size/pageSize]; last != nil {
		clear(last[size%pageSize:])
	}
}

func (n *node) read(offset, length uint64) []byte {
	data := make([]byte, min(length, n.size-min(offset, n.size)))
	for at := uint64(0); at < uint64(len(data)); at += pageSize - (offset+at)%pageSize {
		if page := n.pages[(offset+at)/pageSize]; page != nil {
			copy(data[at:], page[(offset+at)%pageSize:])
		}
	}
	return data
}

func (n *node) within(dir *node) bool {
	for ; n != nil; n = n.parent {
		if n == dir {
			return true
		}
	}
	return false
}

// refusal returns why a name for this node cannot be taken away by an operation on a directory, or on a file.
func (n *node) refusal(wantDir bool) error {
	switch isDir := n.kind == cf.Directory; {
	case wantDir && !isDir:
		return cf.ErrNotDir
	case isDir && !wantDir:
		return cf.ErrIsDir
	case len(n.children) > 0:
		return cf.ErrNotEmpty
	default:
		return nil
	}
}

// compare fails unless the member holds exactly this node and all below it.
func (n *node) compare(b *Blade, c *cf.Call, got *cf.Attr) error {
	links := n.links
	if n.kind == cf.Directory {
		links = 2
		for _, child := range n.children {
			if child.kind == cf.Directory {
				links++
			}
		}
	}
	if n.id != got.ID && n.id != (cf.FileID{}) || got.Type != n.kind || got.Mode != n.mode || got.Links != links ||
		n.kind != cf.Directory && got.Size != n.size {
		return fmt.Errorf("attributes are %+v, want id %v, type %d, mode %o, %d links, size %d", *got, n.id, n.kind, n.mode, links, n.size)
	}
	if err := n.compareXattrs(b, c, got.ID); err != nil {
		return err
	}
	switch n.kind {
	case cf.Directory:
		return n.compareDir(b, c, got.ID)
	case cf.Symlink:
		var target cf.Target
		if err := b.ReadLink(c, got.ID, &target); err != nil || !bytes.Equal(target.Path, n.read(0, n.size)) {
			return fmt.Errorf("wrong link target (error %w)", err)
		}
		return nil
	default:
		return n.compareData(b, c, got)
	}
}

func (n *node) compareData(b *Blade, c *cf.Call, got *cf.Attr) error {
	// With no more blocks than the model has pages, all the rest is holes.
	if got.Used > uint64(len(n.pages))*pageSize+n.xattrRoom() {
		return fmt.Errorf("%d bytes are used for %d pages", got.Used, len(n.pages))
	}
	for _, page := range slices.Sorted(maps.Keys(n.pages)) {
		length := uint64(pageSize)
		if n.pages[page+1] == nil {
			length *= 2
		}
		if err := n.compareRange(b, c, got.ID, page*pageSize, length); err != nil {
			return err
		}
	}
	return nil
}

func (n *node) compareRange(b *Blade, c *cf.Call, id cf.FileID, offset, length uint64) error {
	buf := make([]byte, length)
	var res cf.Data
	if err := b.Read(c, id, offset, buf, &res); err != nil {
		return err
	}
	if !bytes.Equal(buf[:res.Count], n.read(offset, length)) || res.EOF != (offset+length >= n.size) {
		return fmt.Errorf("wrong data or end of file in %d bytes at %d", length, offset)
	}
	return nil
}

func (n *node) compareDir(b *Blade, c *cf.Call, id cf.FileID) error {
	var names []string
	var listing cf.Listing
	for page := (cf.Page{After: 2, Budget: 3000, EntryCost: 20, WithAttrs: true}); !listing.EOF; {
		if err := b.ReadDir(c, id, page, &listing); err != nil {
			return err
		}
		for _, e := range listing.Entries {
			names, page.After = append(names, string(e.Name)), e.Cookie
			if child := n.children[string(e.Name)]; child != nil {
				if err := child.compare(b, c, &e.Attr); err != nil {
					return fmt.Errorf("%.12s: %w", e.Name, err)
				}
			}
		}
	}
	if slices.Sort(names); !slices.Equal(names, n.names()) {
		return fmt.Errorf("names are %.12q, want %.12q", names, n.names())
	}
	return nil
}
