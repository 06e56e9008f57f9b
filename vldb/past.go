package vldb

import (
	"slices"

	"github.com/sheafnas/sheaf/cf"
)

// maxPast bounds each list of a Past.
const maxPast = 64

// Past is what tells an outdated configuration file from a new one. Its lists end with the newest.
type Past struct {
	Files []Digest `json:"files"` // that were applied
	Nodes []string `json:"nodes"` // that were removed
}

// Digest stands for what a configuration file says of the whole cluster. It is empty for no file.
type Digest string

// File returns the file that was applied last.
func (p *Past) File() Digest {
	if p == nil || len(p.Files) == 0 {
		return ""
	}
	return p.Files[len(p.Files)-1]
}

// HadFile reports whether a file was ever applied.
func (p *Past) HadFile(file Digest) bool { return p != nil && slices.Contains(p.Files, file) }

// HadNode reports whether a node of that name was removed.
func (p *Past) HadNode(name string) bool { return p != nil && slices.Contains(p.Nodes, name) }

// RecordFile notes the file with which a node started, and whether the cluster follows it.
type RecordFile struct {
	Node    cf.NodeID `json:"node"`
	File    Digest    `json:"file"`
	Applied bool      `json:"applied"`
}

func (c *RecordFile) apply(m *Map) error {
	n, err := m.editNode(c.Node)
	if err != nil {
		return err
	}
	if n.File = c.File; c.Applied {
		past := m.editPast()
		past.Files = remember(past.Files, c.File)
	}
	return nil
}

func (m *Map) editPast() *Past {
	past := new(Past)
	if m.Cluster.Past != nil {
		*past = *m.Cluster.Past
	}
	m.Cluster.Past = past
	return past
}

// remember returns a new list that ends with item.
func remember[T comparable](list []T, item T) []T {
	list = append(slices.DeleteFunc(slices.Clone(list), func(other T) bool { return other == item }), item)
	return list[max(0, len(list)-maxPast):]
}
