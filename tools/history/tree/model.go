package tree

import "slices"

// refusals returns every reason to refuse a change. POSIX leaves open which of several is given.
func (m *Image) refusals(op *Op) (all []Outcome) {
	refuse := func(why Outcome, applies bool) {
		if applies {
			all = append(all, why)
		}
	}
	guard := func(f File) {
		const othersWrite = 0o002
		n := m.node(f)
		refuse(Denied, op.Stranger && n != nil && n.mode&othersWrite == 0)
	}
	replace := func(victim File, byDir bool) {
		refuse(NotDir, byDir && !m.IsDir(victim))
		refuse(IsDir, !byDir && m.IsDir(victim))
		refuse(NotEmpty, byDir && m.IsDir(victim) && !m.isEmpty(victim))
	}
	for _, dir := range [...]File{op.Dir, op.ToDir} {
		refuse(Stale, dir != 0 && m.node(dir) == nil)
	}
	named, victim := m.at(place{op.Dir, op.Name}), m.at(place{op.ToDir, op.To})
	if op.Kind == Rename && named != 0 && named == victim {
		return nil
	}
	guard(op.Dir)
	guard(op.ToDir)
	switch op.Kind {
	case Mkdir, Create:
		refuse(Exists, named != 0)
	case Link:
		refuse(Exists, named != 0)
		refuse(NotPermitted, m.IsDir(op.File))
		refuse(Stale, m.node(op.File) == nil)
		refuse(NotFound, m.node(op.File) == nil) // it is kept in case it is open
	case Chmod:
		refuse(Stale, m.node(op.File) == nil)
	case Remove, Rmdir:
		if refuse(NotFound, named == 0 && m.IsDir(op.Dir)); named != 0 {
			replace(named, op.Kind == Rmdir)
		}
	case Rename:
		if refuse(NotFound, named == 0 && m.IsDir(op.Dir)); named != 0 && victim != 0 {
			replace(victim, m.IsDir(named))
		}
		if m.IsDir(named) && op.Dir != op.ToDir {
			refuse(Invalid, m.holds(named, op.ToDir))
			guard(named) // its ".." changes
		}
	default:
	}
	return all
}

// step returns the tree after a change or a snapshot, or nil if its outcome does not fit.
func (m *Image) step(op *Op) *Image {
	refusals := m.refusals(op)
	switch {
	case op.Kind == Restore:
		return op.Image
	case op.Kind == Snapshot && m.Equal(op.Image), slices.Contains(refusals, op.Outcome):
		return m
	case op.Kind == Snapshot, len(refusals) > 0, op.Outcome != Done:
		return nil
	}
	m = m.clone()
	from, to := place{op.Dir, op.Name}, place{op.ToDir, op.To}
	switch op.Kind {
	case Mkdir, Create:
		m.add(node{file: op.File, mode: op.Mode, isDir: op.Kind == Mkdir})
		m.put(from, op.File)
	case Link:
		m.put(from, op.File)
	case Remove, Rmdir:
		m.put(from, 0)
	case Rename:
		if m.at(from) != m.at(to) { // two names of one file both stay
			m.put(to, m.at(from))
			m.put(from, 0)
		}
	case Chmod:
		m.node(op.File).mode = op.Mode
	case Load:
		m.node(op.Dir).ballast++
	case Unload:
		m.node(op.Dir).ballast--
	default:
		return nil
	}
	return m
}
