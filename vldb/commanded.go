package vldb

import (
	"cmp"
	"slices"

	"github.com/sheafnas/sheaf/cf"
)

// Author is part of each command that a node's configuration file may give as well as an
// administrator. The map notes what administrators have set, and refuses a file's word on that.
type Author struct {
	FromFile bool `json:"from_file,omitempty"` // a node is starting; `config apply` is an administrator's command
}

// ErrCommanded is the refusal of a file's change to what an administrator has set.
var ErrCommanded = Refuse(ErrConflict, "a command has set this, and a restart does not undo it: use `sheaf config apply`")

// Setting names something of a volume that a file can set.
type Setting string

// The settings. Each name of a schedule is one too.
const (
	sizeSetting       Setting = "size"
	exportsSetting    Setting = "exports"
	autodeleteSetting Setting = "autodelete"
	everySetting      Setting = "*"
)

func scheduleSetting(name string) Setting { return Setting("schedule " + name) }

// maxCommanded bounds a volume's Commanded. Beyond it, all its settings count as commanded.
const maxCommanded = 64

// set notes or refuses a change of a volume that is being edited.
func (a Author) set(v *Volume, s Setting) error {
	switch commanded := slices.Contains(v.Commanded, s) || slices.Contains(v.Commanded, everySetting); {
	case a.FromFile && commanded:
		return ErrCommanded
	case a.FromFile || commanded:
	case s == everySetting || len(v.Commanded) == maxCommanded:
		v.Commanded = []Setting{everySetting}
	default:
		v.Commanded = append(slices.Clip(v.Commanded), s)
	}
	return nil
}

// setSchedule is set for all the volumes of a plan.
func (a Author) setSchedule(m *Map, p Plan) error {
	for _, id := range p.Volumes {
		v, err := m.editVolume(id)
		if err == nil {
			err = a.set(v, scheduleSetting(p.Name))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// create notes or refuses a new volume. What a file says under a retired name is meant for another one.
func (a Author) create(m *Map, v *Volume) error {
	switch v.FromFile = a.FromFile; {
	case m.RetiredName(v.Name) != nil && a.FromFile:
		return ErrCommanded
	case m.RetiredName(v.Name) != nil:
		return a.set(v, everySetting)
	}
	return firstOf(a.set(v, sizeSetting), a.set(v, exportsSetting))
}

// Retired is a name that a command took from a volume, by deleting or renaming it.
type Retired struct {
	Name     string      `json:"name"`
	Volume   cf.VolumeID `json:"volume"`    // the last to lose it
	FromFile bool        `json:"from_file"` // a file made a volume of that name, and so may still list it
}

// RetiredName returns the record of a name, or nil.
func (m *Map) RetiredName(name string) *Retired {
	if i, found := m.retiredIndex(name); found {
		return m.Retired[i]
	}
	return nil
}

func (m *Map) retiredIndex(name string) (int, bool) {
	return slices.BinarySearchFunc(m.Retired, name, func(r *Retired, name string) int { return cmp.Compare(r.Name, name) })
}

// retire records a volume's present name. For room it forgets the oldest volume, and one of a file last.
func (m *Map) retire(v *Volume) {
	r := &Retired{Name: v.Name, Volume: v.ID, FromFile: v.FromFile}
	gone := m.RetiredName(v.Name)
	if gone != nil {
		r.FromFile = r.FromFile || gone.FromFile
	} else if len(m.Retired) >= maxRetired {
		gone = slices.MinFunc(m.Retired, func(a, b *Retired) int { return cmp.Compare(a.worth(), b.worth()) })
	}
	m.Retired = slices.DeleteFunc(slices.Clone(m.Retired), func(other *Retired) bool { return other == gone })
	i, _ := m.retiredIndex(v.Name)
	m.Retired = slices.Insert(m.Retired, i, r)
}

func (r *Retired) worth() uint64 {
	if r.FromFile {
		return 1<<32 + uint64(r.Volume)
	}
	return uint64(r.Volume)
}
