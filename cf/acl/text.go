package acl

import (
	"fmt"
	"strconv"
)

// The letters of nfs4_acl(5), in the order in which nfs4_getfacl prints them. It has none for retention.
const (
	flagLetters  = "fdniI"
	rightLetters = "rwaDdxtTnNcCoy"
)

var (
	letteredFlags  = [len(flagLetters)]Flags{FileInherit, DirectoryInherit, NoPropagate, InheritOnly, Inherited}
	letteredRights = [len(rightLetters)]Mask{
		ReadData, WriteData, AppendData, DeleteChild, Delete, Execute, ReadAttributes, WriteAttributes,
		ReadNamedAttrs, WriteNamedAttrs, ReadACL, WriteACL, WriteOwner, Synchronize,
	}
)

func letters[T Flags | Mask](set T, names string, bits []T) (text string) {
	for i, bit := range bits {
		if set&bit != 0 {
			text += names[i : i+1]
		}
	}
	return text
}

// Special returns the name of a principal that has no id, and otherwise "".
func (w Who) Special() string {
	switch w {
	case Owner:
		return "OWNER@"
	case OwningGroup:
		return "GROUP@"
	case Everyone:
		return "EVERYONE@"
	default:
		return ""
	}
}

func (m Mask) String() string { return letters(m, rightLetters, letteredRights[:]) }

// String returns the entry as nfs4_getfacl prints it.
func (e Entry) String() string {
	kind, flags, who := "A", letters(e.Flags, flagLetters, letteredFlags[:]), e.Who.Special()
	if e.Deny {
		kind = "D"
	}
	if e.Who == Group {
		flags += "g"
	}
	if e.Who.IsNamed() {
		who = strconv.FormatUint(uint64(e.ID), 10)
	}
	return fmt.Sprintf("%s:%s:%s:%s", kind, flags, who, e.Mask)
}

func (p Perm) String() string {
	return [...]string{"---", "--x", "-w-", "-wx", "r--", "r-x", "rw-", "rwx"}[p&RWX]
}

// Lines returns the entries as `getfacl -n` prints them.
func (p POSIX) Lines() []string {
	lines := []string{"user::" + p.Owner.String()}
	for _, n := range p.Users {
		lines = append(lines, fmt.Sprintf("user:%d:%s", n.ID, n.Perm))
	}
	lines = append(lines, "group::"+p.Group.String())
	for _, n := range p.Groups {
		lines = append(lines, fmt.Sprintf("group:%d:%s", n.ID, n.Perm))
	}
	if p.HasMask {
		lines = append(lines, "mask::"+p.Mask.String())
	}
	return append(lines, "other::"+p.Other.String())
}
