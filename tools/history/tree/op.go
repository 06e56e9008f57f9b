// Package tree checks that what concurrent clients saw of a whole tree of directories is
// linearizable, and has a load that produces such histories. A rename or a link ties
// directories together, so they cannot be checked apart as package history does.
//
// A change happens at one instant between its call and its return. All else that an
// answer shows is facts, each of which must be true at some instant in that time: a
// listing is no snapshot, and the attributes in a lookup may be later than the name.
//
// A file is known by a number that its creator gives it as its owner. That is the same
// in a snapshot, and does not rest on the server's own ids.
package tree

import (
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"
)

// File is one more than a file's owner. Zero is no file.
type File uint32

const (
	// Root belongs to root, and has the mode 0777 at first.
	Root File = 1
	// Some is a file that was listed without attributes.
	Some File = math.MaxUint32
)

// Kind says what an operation does, and so which of its fields count.
type Kind string

// The changes. Ballast is files that only make a directory large. The model counts them, and knows no names.
const (
	Mkdir   Kind = "mkdir"   // Name in Dir becomes File, with Mode
	Create  Kind = "create"  // the same, guarded
	Link    Kind = "link"    // Name in Dir becomes another name of File
	Remove  Kind = "remove"  // Name in Dir
	Rmdir   Kind = "rmdir"   // Name in Dir
	Rename  Kind = "rename"  // Name in Dir over To in ToDir
	Chmod   Kind = "chmod"   // File gets Mode
	Load    Kind = "load"    // Dir gets ballast, under a Name that it lacks
	Unload  Kind = "unload"  // Dir loses ballast, under a Name that it has
	Restore Kind = "restore" // the tree becomes Image
)

// The operations that change nothing.
const (
	Lookup   Kind = "lookup"   // Name in Dir. Only its facts count
	List     Kind = "list"     // Dir. The same
	GetAttr  Kind = "getattr"  // File. The same
	Snapshot Kind = "snapshot" // the tree is Image, all at one instant
)

// Changes reports whether the kind is one of the changes.
func (k Kind) Changes() bool { return k != Lookup && k != List && k != GetAttr && k != Snapshot }

// Outcome is how an operation ended.
type Outcome string

// The outcomes.
const (
	Done         Outcome = "done"
	Exists       Outcome = "exists"
	NotFound     Outcome = "not found"
	NotEmpty     Outcome = "not empty"
	NotDir       Outcome = "not a directory"
	IsDir        Outcome = "is a directory"
	Invalid      Outcome = "invalid"
	NotPermitted Outcome = "not permitted"
	Denied       Outcome = "denied"
	Stale        Outcome = "stale"
)

// MaxFacts bounds those of one operation.
const MaxFacts = 64

// Op is one operation, from its first transmission to its answer.
type Op struct {
	Client       int
	Call, Return int64 // on one clock for all clients, in any unit

	Kind             Kind
	Dir, ToDir, File File
	Name, To         string
	Mode             uint16
	// Stranger says that the caller is not root, and is "other" to every file. All may search every directory.
	Stranger bool

	Outcome Outcome
	Facts   []Fact
	Image   *Image
}

// Fact says, if it has a Name, that Dir exists and that the name, which may be "..", stands for File.
// Otherwise it gives File's attributes, in which no links mean that it is gone.
type Fact struct {
	Dir   File
	Name  string
	File  File
	Mode  uint16
	Links uint32
}

func (f Fact) String() string {
	switch {
	case f.Name != "" && f.File == 0:
		return fmt.Sprintf("no #%d/%.12s", f.Dir, f.Name)
	case f.Name != "" && f.File == Some:
		return fmt.Sprintf("#%d/%.12s exists", f.Dir, f.Name)
	case f.Name != "":
		return fmt.Sprintf("#%d/%.12s is #%d", f.Dir, f.Name, f.File)
	case f.Links == 0:
		return fmt.Sprintf("#%d is gone", f.File)
	}
	return fmt.Sprintf("#%d has mode %o and %d links", f.File, f.Mode, f.Links)
}

func (op Op) String() string {
	var text strings.Builder
	fmt.Fprintf(&text, "%d..%d client %d: %s", op.Call, op.Return, op.Client, op.Kind)
	if op.Dir != 0 {
		fmt.Fprintf(&text, " #%d/%.12s", op.Dir, op.Name)
	}
	if op.ToDir != 0 {
		fmt.Fprintf(&text, " over #%d/%.12s", op.ToDir, op.To)
	}
	if op.File != 0 {
		fmt.Fprintf(&text, " #%d", op.File)
	}
	if op.Mode != 0 {
		fmt.Fprintf(&text, " mode %o", op.Mode)
	}
	if op.Stranger {
		text.WriteString(" by a stranger")
	}
	if op.Image != nil {
		fmt.Fprintf(&text, " %v", op.Image)
	}
	fmt.Fprintf(&text, ": %s", op.Outcome)
	for _, f := range op.Facts {
		fmt.Fprintf(&text, "; %v", f)
	}
	return text.String()
}

// Summary says how many operations of each kind a history has, and how many of them succeeded.
func Summary(ops []Op) string {
	all, done := map[Kind]int{}, map[Kind]int{}
	for _, op := range ops {
		if all[op.Kind]++; op.Outcome == Done {
			done[op.Kind]++
		}
	}
	text := fmt.Sprint(len(ops), " operations; done:")
	for _, kind := range slices.Sorted(maps.Keys(all)) {
		text += fmt.Sprintf(" %s %d/%d", kind, done[kind], all[kind])
	}
	return text
}
