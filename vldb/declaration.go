package vldb

import (
	"cmp"
	"slices"

	"github.com/sheafnas/sheaf/cf"
)

// Declaration is what the configuration file last said of a volume. Comparing
// the file with it tells an edit of the file from an administrator's command.
type Declaration struct {
	Name        string       `json:"name"`
	Volume      cf.VolumeID  `json:"volume"` // the one that last bore the name; it may be gone
	Size        uint64       `json:"size"`   // zero if the file gave none
	StripeWidth uint64       `json:"stripe_width"`
	Root        RootDir      `json:"root"`
	Exported    bool         `json:"exported"` // whether the file gave Exports, even as an empty list
	Exports     []ExportRule `json:"exports"`
	Policy      Policy       `json:"policy"`
}

// Declare adds or replaces the declaration of one name.
type Declare struct {
	Declaration Declaration `json:"declaration"`
}

func (c *Declare) apply(m *Map) error {
	d := &c.Declaration
	i, found := m.declarationIndex(d.Name)
	m.Declared = slices.Clone(m.Declared)
	switch {
	case found:
		m.Declared[i] = d
	case len(m.Declared) >= maxDeclarations:
		return Refuse(ErrConflict, "the database remembers at most %d declared volumes", maxDeclarations)
	default:
		m.Declared = slices.Insert(m.Declared, i, d)
	}
	return firstOf(CheckName("volume", d.Name), CheckExports(d.Exports))
}

// Undeclare forgets the declaration of a name, and leaves its volume alone.
type Undeclare struct {
	Name string `json:"name"`
}

func (c *Undeclare) apply(m *Map) error {
	if i, found := m.declarationIndex(c.Name); found {
		m.Declared = slices.Delete(slices.Clone(m.Declared), i, i+1)
	}
	return nil
}

// Declaration returns the declaration of a name, or nil.
func (m *Map) Declaration(name string) *Declaration {
	i, found := m.declarationIndex(name)
	if !found {
		return nil
	}
	return m.Declared[i]
}

func (m *Map) declarationIndex(name string) (int, bool) {
	return slices.BinarySearchFunc(m.Declared, name, func(d *Declaration, name string) int {
		return cmp.Compare(d.Name, name)
	})
}
