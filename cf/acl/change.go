package acl

import "slices"

// Parts says which of two POSIX ACLs are given. A list of NFSv4 is always both.
type Parts struct{ Access, Default bool }

// Set returns the ACL and the mode of a file after it is given the result of FromList or FromPOSIX.
// A POSIX ACL that is just what the file shows changes nothing, since a client sends both to change one.
func (a ACL) Set(f File, given ACL, parts Parts) (ACL, Mode, error) {
	if err := given.Check(); err != nil {
		return a, f.Mode, err
	}
	h := given.header()
	defaults, hasDefault := given.storedDefault()
	switch {
	case h&awaitsMode != 0, hasDefault && !f.IsDir:
		return a, f.Mode, ErrInvalid
	case h&isList != 0:
		f.Mode = h.mode()
		return given.orNone(f), f.Mode, nil
	}
	access, _ := given.stored(Entry.isEffective)
	shown, showsDefault := a.Default()
	newAccess := parts.Access && !a.shows(f, access.withMode(h.mode()))
	newDefault := parts.Default && f.IsDir && (hasDefault != showsDefault || !slices.Equal(defaults.defaultRecords(), shown.defaultRecords()))
	if !newAccess && !newDefault {
		return a, f.Mode, nil
	}

	var next header
	effective, inheritable := given.records(Entry.isEffective), given.records(Entry.isInheritable)
	if newAccess {
		f.Mode = h.mode()
	} else {
		next, effective = a.header()&^awaitsMode, a.records(Entry.isEffective)
	}
	if !newDefault {
		inheritable = a.records(Entry.isInheritable)
	}
	for i := range effective {
		effective[i].Flags &^= inheritance
	}
	for i := range inheritable {
		inheritable[i].Flags |= InheritOnly
	}
	return encode(next, append(effective, inheritable...)).orNone(f), f.Mode, nil
}

// DecidesLike reports whether two ACLs differ only in what they pass on.
func (a ACL) DecidesLike(b ACL) bool {
	alike := func(x, y record) bool {
		x.Flags, y.Flags = 0, 0
		return x == y
	}
	return a.header()&isList == b.header()&isList && slices.EqualFunc(a.records(Entry.isEffective), b.records(Entry.isEffective), alike)
}

// shows reports whether an access ACL is the file's own. For the owner it is enough that the mode agrees.
func (a ACL) shows(f File, p POSIX) bool {
	own := a.access(f)
	own.Owner = p.Owner
	return p.mode() == f.Mode && own.mode() == f.Mode && slices.Equal(own.accessRecords(), p.accessRecords())
}

// orNone returns no ACL for a list that only spells out the mode.
func (a ACL) orNone(f File) ACL {
	isNamed := func(e Entry) bool { return e.Who.IsNamed() }
	if a.header()&isList != 0 && a.records(isNamed) == nil && slices.Equal(a.List(f), ACL("").List(f)) {
		return ""
	}
	return a
}

// Inherit returns the ACL and the mode of a new file in a directory that has this ACL. If any entry comes to decide
// access, the umask is ignored (RFC 8275, 4), and the mode keeps only the bits that the entries allow.
func (a ACL) Inherit(isDir bool, mode, umask Mode) (ACL, Mode) {
	heir, decides := a.heir(isDir)
	if !decides {
		return heir, mode &^ umask
	}
	return heir.settle(isDir, mode)
}

// InheritLater is Inherit for an exclusive create that could give no mode. Settle finishes it.
func (a ACL) InheritLater(meanwhile Mode) (ACL, Mode) {
	heir, decides := a.heir(false)
	if !decides {
		return "", meanwhile
	}
	return encode(heir.header()|awaitsMode, heir.records(anyEntry)), meanwhile & heir.limit()
}

// Settle takes a mode for the one that a file was created with, if InheritLater made its ACL.
func (a ACL) Settle(mode Mode) (ACL, Mode) {
	if a.header()&awaitsMode == 0 {
		return a, mode
	}
	return a.settle(false, mode)
}

func (a ACL) settle(isDir bool, mode Mode) (ACL, Mode) {
	h, f := a.header()&^awaitsMode, File{Mode: mode & a.limit(), IsDir: isDir}
	if h&isList == 0 {
		h = 0
	}
	return encode(h, a.records(anyEntry)).orNone(f), f.Mode
}

// limit bounds the mode of a file that has inherited the ACL. A list that leaves out the owner does not lock the owner out.
func (a ACL) limit() Mode {
	h := a.header()
	if h&isList != 0 && a.records(func(e Entry) bool { return e.Who == Owner && e.isEffective() }) == nil {
		return h.mode() | modeOf(RWX, 0, 0)
	}
	return h.mode()
}

// heir returns what a new file inherits, and whether any of that decides access to it.
func (a ACL) heir(isDir bool) (heir ACL, decides bool) {
	records := a.records(Entry.isInheritable)
	if p, found := a.storedDefault(); found {
		if !isDir {
			records = nil
		}
		return encode(header(p.mode()), append(p.accessRecords(), records...)), true
	}
	if records = inherited(records, isDir); !slices.ContainsFunc(records, record.isEffective) {
		return encode(0, records), false
	}
	return encodeList(records), true
}

// inherited follows RFC 8881, 6.4.3.1.
func inherited(inheritable []record, isDir bool) (records []record) {
	takes := FileInherit
	if isDir {
		takes = DirectoryInherit
	}
	for _, r := range inheritable {
		switch applies, passesOn := r.Flags&takes != 0, isDir && r.Flags&NoPropagate == 0; {
		case applies && passesOn:
			r.Flags &^= InheritOnly
		case applies:
			r.Flags &^= inheritance
		case passesOn:
			r.Flags |= InheritOnly
		default:
			continue
		}
		records = append(records, r)
	}
	return records
}
