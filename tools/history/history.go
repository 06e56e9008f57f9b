// Package history checks that what concurrent clients saw of a file system is
// linearizable: that every operation seems to have happened at one instant
// between its call and its return.
//
// It knows nothing of NFS, processes or clocks, so the same check serves real
// clients and the simulator. Each directory and each file is an object of its
// own, which starts empty. Linearizability composes, so they are checked apart.
//
// That a snapshot is one instant of many objects does not follow from that. Chain
// and CheckInstant show it, with writers whose every state is known.
package history

import (
	"fmt"
	"strings"
)

// CellSize is the length of every read and write. A cell holds one Value, lies
// within one stripe, and overlaps no other. No size may fall inside a cell.
const CellSize = 8

// MaxSlots bounds the names used in one directory, and the cells used in one file.
const MaxSlots = 12

// Kind says what an operation does, and so which of its fields count.
type Kind string

// Operations on a directory.
const (
	Create Kind = "create" // Name, guarded. Reports Value, or Exists
	Remove Kind = "remove" // Name. May report NotFound
	Rename Kind = "rename" // Name over To. May report NotFound
	Lookup Kind = "lookup" // Name. Reports Value, or NotFound
)

// Operations on a file. Each may also report the Size that it left.
const (
	Write    Kind = "write"    // Value into the cell at Offset
	Read     Kind = "read"     // the cell at Offset. Reports Value and EOF, or PastEnd and EOF
	Truncate Kind = "truncate" // to Offset, which may also grow the file
	GetAttr  Kind = "getattr"
)

// Operations on either, whose Parts are the lookups or reads that show all of a state.
const (
	Snapshot Kind = "snapshot" // finds that state
	Restore  Kind = "restore"  // brings it about
)

// Outcome is how an operation ended.
type Outcome string

// The outcomes.
const (
	Done     Outcome = "done"
	Exists   Outcome = "exists"
	NotFound Outcome = "not found"
	PastEnd  Outcome = "past the end" // a read returned no bytes
	// Unknown is for an operation without an answer. It may take effect once, at
	// any time after its call, or never. Its results and its Return are ignored.
	Unknown Outcome = "unknown"
)

// Op is one operation, from its first transmission to its answer.
type Op struct {
	Client       int
	Call, Return int64 // on one clock for all clients, in any unit

	Kind     Kind
	Object   string // the directory or file
	Name, To string
	Offset   uint64

	Outcome Outcome
	// Value is what a cell holds, with zero for a hole, or the identity of a named
	// file, such as a hash of its handle. The check is sharpest if none repeats.
	Value   uint64
	EOF     bool
	HasSize bool
	Size    uint64
	Parts   []Op
}

func (op *Op) onDirectory() bool {
	if len(op.Parts) > 0 {
		return op.Parts[0].onDirectory()
	}
	return op.Kind == Create || op.Kind == Remove || op.Kind == Rename || op.Kind == Lookup
}

func (op Op) String() string {
	var text strings.Builder
	fmt.Fprintf(&text, "%d..%d client %d: %s %s", op.Call, op.Return, op.Client, op.Kind, op.Object)
	switch {
	case len(op.Parts) > 0:
		for _, part := range op.Parts {
			fmt.Fprintf(&text, " %s%d=%#x", part.Name, part.Offset, part.Value)
		}
	case op.Kind == Rename:
		fmt.Fprintf(&text, " %q over %q", op.Name, op.To)
	case op.onDirectory():
		fmt.Fprintf(&text, " %q", op.Name)
	case op.Kind != GetAttr:
		fmt.Fprintf(&text, " at %d", op.Offset)
	}
	fmt.Fprintf(&text, ": %s", op.Outcome)
	if op.Value != 0 || op.Kind == Read && op.Outcome == Done {
		fmt.Fprintf(&text, ", value %#x", op.Value)
	}
	if op.EOF {
		text.WriteString(", eof")
	}
	if op.HasSize {
		fmt.Fprintf(&text, ", size %d", op.Size)
	}
	return text.String()
}
