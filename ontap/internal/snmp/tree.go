package snmp

import "slices"

// object is a scalar, or a column of a table. Its values are encoded when they are asked for.
type object struct {
	name    oid
	indexes []oid // of its instances, in order
	value   func(instance int) value
}

// tree is objects in order of name.
type tree []object

func newTree(parts ...[]object) tree {
	t := slices.Concat(parts...)
	slices.SortFunc(t, func(a, b object) int { return slices.Compare(a.name, b.name) })
	return t
}

// live is a scalar that is read anew for each request.
func live(name oid, read func() value) object {
	return object{name, []oid{{0}}, func(int) value { return read() }}
}

func scalar(name oid, v value) object { return live(name, func() value { return v }) }

// columns maps the number of each column to its value in a row.
type columns[Row any] map[uint32]func(Row) value

func table[Row any](entry oid, rows []Row, index func(Row) oid, columns columns[Row]) (objects []object) {
	rows = slices.Clone(rows)
	slices.SortFunc(rows, func(a, b Row) int { return slices.Compare(index(a), index(b)) })
	indexes := make([]oid, len(rows))
	for i, row := range rows {
		indexes[i] = index(row)
	}
	for number, of := range columns {
		objects = append(objects, object{entry.with(number), indexes, func(i int) value { return of(rows[i]) }})
	}
	return objects
}

// from returns the objects that have instances at name, or after it.
func (t tree) from(name oid) tree {
	i, _ := slices.BinarySearchFunc(t, name, func(o object, name oid) int {
		if name.under(o.name) {
			return 0
		}
		return slices.Compare(o.name, name)
	})
	return t[i:]
}

func (o *object) find(name oid) (instance int, found bool) {
	if !name.under(o.name) {
		return 0, false
	}
	return slices.BinarySearchFunc(o.indexes, name[len(o.name):], slices.Compare)
}

func (t tree) get(name oid) value {
	if t = t.from(name); len(t) == 0 || !name.under(t[0].name) {
		return value{tag: noSuchObject}
	}
	if i, found := t[0].find(name); found {
		return t[0].value(i)
	}
	return unknown
}

// has reports whether name is an instance.
func (t tree) has(name oid) bool {
	v := t.get(name)
	return v.exists() && v.tag != noSuchObject
}

func (t tree) next(name oid) binding {
	for _, o := range t.from(name) {
		first, found := o.find(name)
		if found {
			first++
		}
		for i := first; i < len(o.indexes); i++ {
			if v := o.value(i); v.exists() {
				return binding{o.name.with(o.indexes[i]...), v}
			}
		}
	}
	return binding{name, value{tag: endOfMibView}}
}
