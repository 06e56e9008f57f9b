package history

import (
	"fmt"
	"slices"
)

// model is the sequential behaviour of one object. It gives each name or cell
// that the history uses a slot, so that a state is a small comparable value.
type model struct {
	names []string
	cells []uint64 // offsets
}

type state struct {
	size  uint64
	slots [MaxSlots]slot
}

// slot is a cell's value, or a name's file. That of a create without an answer
// has the value zero until somebody looks it up.
type slot struct {
	exists bool
	value  uint64
}

func newModel(ops []Op) (*model, error) {
	m := new(model)
	var sizes []uint64
	all := slices.Clone(ops)
	for _, op := range ops {
		all = append(all, op.Parts...)
	}
	for _, op := range all {
		switch op.Kind {
		case Rename:
			m.names = append(m.names, op.Name, op.To)
		case Create, Remove, Lookup:
			m.names = append(m.names, op.Name)
		case Write, Read:
			m.cells = append(m.cells, op.Offset)
		case Truncate:
			sizes = append(sizes, op.Offset)
		case GetAttr, Snapshot, Restore:
		default:
			return nil, fmt.Errorf("no such kind of operation: %v", op)
		}
		if op.onDirectory() != ops[0].onDirectory() {
			return nil, fmt.Errorf("%s is used as a directory and as a file", op.Object)
		}
		if op.Outcome != Unknown && op.Return < op.Call {
			return nil, fmt.Errorf("an operation returns before its call: %v", op)
		}
	}
	slices.Sort(m.names)
	slices.Sort(m.cells)
	m.names, m.cells = slices.Compact(m.names), slices.Compact(m.cells)
	if len(m.names)+len(m.cells) > MaxSlots {
		return nil, fmt.Errorf("%s has more than %d names or cells", ops[0].Object, MaxSlots)
	}
	for _, edge := range append(sizes, m.cells...) {
		if slices.ContainsFunc(m.cells, func(cell uint64) bool { return cell < edge && edge < cell+CellSize }) {
			return nil, fmt.Errorf("offset %d of %s lies inside a cell", edge, ops[0].Object)
		}
	}
	return m, nil
}

// step returns the state after an operation, and whether its results fit the state before.
func (m *model) step(s state, op *Op) (state, bool) {
	var fits bool
	switch {
	case op.Kind == Restore:
		return m.stateOf(op.Parts), true
	case op.Kind == Snapshot:
		fits = !slices.ContainsFunc(op.Parts, func(part Op) bool {
			_, fits := m.step(s, &part)
			return !fits
		})
	case op.onDirectory():
		fits = m.stepDirectory(&s, op)
	default:
		fits = m.stepFile(&s, op) && (!op.HasSize || op.Size == s.size)
	}
	return s, fits || op.Outcome == Unknown
}

func (m *model) stateOf(parts []Op) (s state) {
	for _, part := range parts {
		switch {
		case part.HasSize && part.Kind == GetAttr:
			s.size = part.Size
		case part.Outcome != Done:
		case part.Kind == Lookup:
			s.slots[slices.Index(m.names, part.Name)] = slot{exists: true, value: part.Value}
		case part.Kind == Read:
			s.slots[slices.Index(m.cells, part.Offset)].value = part.Value
		}
	}
	return s
}

func (m *model) stepDirectory(s *state, op *Op) bool {
	entry := &s.slots[slices.Index(m.names, op.Name)]
	switch {
	case op.Kind == Create && entry.exists:
		return op.Outcome == Exists
	case op.Kind == Create && op.Outcome == Unknown:
		*entry = slot{exists: true}
	case op.Kind == Create:
		*entry = slot{exists: true, value: op.Value}
	case !entry.exists:
		return op.Outcome == NotFound
	case op.Kind == Remove:
		*entry = slot{}
	case op.Kind == Rename:
		moved := *entry
		*entry = slot{}
		s.slots[slices.Index(m.names, op.To)] = moved
	case entry.value == 0:
		entry.value = op.Value
	case entry.value != op.Value:
		return false
	}
	return op.Outcome == Done
}

func (m *model) stepFile(s *state, op *Op) bool {
	end := op.Offset + CellSize
	switch op.Kind {
	case Write:
		s.slots[slices.Index(m.cells, op.Offset)].value = op.Value
		s.size = max(s.size, end)
	case Truncate:
		kept, _ := slices.BinarySearch(m.cells, op.Offset)
		clear(s.slots[kept:])
		s.size = op.Offset
	case Read:
		if op.Offset >= s.size {
			return op.Outcome == PastEnd && op.EOF
		}
		if op.Value != s.slots[slices.Index(m.cells, op.Offset)].value || op.EOF != (end == s.size) {
			return false
		}
	}
	return op.Outcome == Done
}

func (m *model) describe(s state) string {
	if len(m.names) > 0 {
		text := "names:"
		for i, name := range m.names {
			if s.slots[i].exists {
				text += fmt.Sprintf(" %q=%#x", name, s.slots[i].value)
			}
		}
		return text
	}
	text := fmt.Sprintf("size %d, cells:", s.size)
	for i, offset := range m.cells {
		text += fmt.Sprintf(" %d=%#x", offset, s.slots[i].value)
	}
	return text
}
