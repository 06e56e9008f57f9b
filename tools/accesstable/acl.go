package accesstable

import "strings"

// ace is an nfsace4.
type ace struct {
	Kind, Flags, Mask uint32
	Who               string
}

// nfs4ACL reads the text of nfs4_setfacl. The bits are those of RFC 8881, 6.2.1.
func nfs4ACL(text string) (list []ace) {
	bits := func(letters string, of map[rune]uint32) (sum uint32) {
		for _, letter := range letters {
			if sum |= of[letter]; of[letter] == 0 {
				panic("table.txt: an unknown letter in " + text)
			}
		}
		return sum
	}
	for entry := range strings.SplitSeq(text, ",") {
		fields := strings.Split(entry, ":")
		list = append(list, ace{
			Kind:  uint32(strings.Index("AD", fields[0])),
			Flags: bits(fields[1], map[rune]uint32{'f': 0x1, 'd': 0x2, 'i': 0x8, 'g': 0x40}),
			Mask:  bits(fields[3], map[rune]uint32{'r': 0x1, 'w': 0x2, 'a': 0x4, 'x': 0x20, 'D': 0x40, 'T': 0x100, 'C': 0x40000}),
			Who:   fields[2],
		})
	}
	return list
}

// posixEntry is one of NFSACL.
type posixEntry struct{ Tag, ID, Permissions uint32 }

// setACLArgs reads the text of setfacl, and returns what follows the handle in a SETACL.
func setACLArgs(text string) []any {
	const ofDefault, aboutAccess, aboutDefault = 0x1000, 0x1, 0x4
	var access, defaults []posixEntry
	about := aboutAccess
	for entry := range strings.SplitSeq(text, ",") {
		entry, isDefault := strings.CutPrefix(entry, "d:")
		fields := strings.Split(entry, ":")
		e := posixEntry{Tag: map[string]uint32{"u": 0x1, "g": 0x4, "m": 0x10, "o": 0x20}[fields[0]]}
		if fields[1] != "" {
			e.Tag, e.ID = e.Tag<<1, number(fields[1], 10)
		}
		e.Permissions = number(strings.NewReplacer("r", "1", "w", "1", "x", "1", "-", "0").Replace(fields[2]), 2)
		if isDefault {
			e.Tag |= ofDefault
			defaults, about = append(defaults, e), aboutAccess|aboutDefault
		} else {
			access = append(access, e)
		}
	}
	return []any{about, len(access), access, len(defaults), defaults}
}
