package accesstable

import (
	"bytes"
	"fmt"
	"path"
	"regexp"
	"strings"
	"testing"

	v4 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"

	nc "github.com/sheafnas/sheaf/tools/nfs4client"
)

var (
	fileAnswer = regexp.MustCompile(`^[a-][rRx-][wW=-][o!=-]$`)
	dirAnswer  = regexp.MustCompile(`^[a-][l-][s-][n=-][d!=-][o!=-]$`)
)

// status has the same numbers in all versions.
type status = v4.Nfsstat4

// right is what an operation depends on: a place in an answer, and the letters there that allow it.
type right struct {
	place   int // from the end if negative
	letters string
	changes bool
}

var (
	toSee = right{0, "a", false}
	toOwn = right{-1, "o", true}

	toRead        = right{1, "rRx", false}
	toOpenToRead  = right{1, "rx", false}
	toReadByMode  = right{1, "r", false}
	toWrite       = right{2, "wW", true}
	toOpenToWrite = right{2, "w", true}

	toList   = right{1, "l", false}
	toSearch = right{2, "s", false}
	toAdd    = right{3, "n", true}
	toDelete = right{4, "d", true}
)

// trial is one cell, tried through one N-blade.
type trial struct {
	cell
	place
	t          testing.TB
	node       int
	inSnapshot bool
	// opener has made the open and the layout that the caller presents.
	opener *caller
	tally  *tally
}

// tally counts the answers of one protocol.
type tally struct{ served, refused, wrong int }

// maxReported bounds the wrong answers that are printed for each protocol.
const maxReported = 60

func (tr *trial) name() string { return path.Base(tr.object.path) }

func (tr *trial) expected(r right) status {
	switch letter := tr.answer[(r.place+len(tr.answer))%len(tr.answer)]; {
	case letter == '=', r.changes && tr.inSnapshot:
		return v4.NFS4ERR_ROFS
	case strings.IndexByte(r.letters, letter) >= 0:
		return v4.NFS4_OK
	case letter == '!':
		return v4.NFS4ERR_PERM
	default:
		return v4.NFS4ERR_ACCESS
	}
}

func (tr *trial) may(r right) bool { return tr.expected(r) == v4.NFS4_OK }

// judge compares an operation's status with the table, and reports whether it was served.
func (tr *trial) judge(operation string, r right, got status) bool {
	want := tr.expected(r)
	// One who may not see an object in a snapshot has two reasons to be refused a change.
	if got != want && (!tr.inSnapshot || !r.changes || tr.may(toSee) || got != v4.NFS4ERR_ACCESS) {
		tr.fail("%s is %s, want %s", operation, nc.StatusName(got), nc.StatusName(want))
	}
	if got != v4.NFS4_OK {
		tr.tally.refused++
		return false
	}
	tr.tally.served++
	return true
}

// agrees compares what a reply tells or shows with the table.
func (tr *trial) agrees(what string, r right, got bool) {
	if got != tr.may(r) {
		tr.fail("%s: %v, want %v", what, got, !got)
	}
}

// judgeAccess takes the bits of ACCESS, which are the same in all versions.
func (tr *trial) judgeAccess(bits uint32) {
	meanings := map[uint32]right{v4.ACCESS4_READ: toReadByMode, v4.ACCESS4_MODIFY: toOpenToWrite, v4.ACCESS4_EXTEND: toOpenToWrite}
	if tr.object.isDir {
		meanings = map[uint32]right{v4.ACCESS4_READ: toList, v4.ACCESS4_LOOKUP: toSearch, v4.ACCESS4_EXTEND: toAdd}
	}
	for bit, r := range meanings {
		tr.agrees(fmt.Sprintf("ACCESS grants %#x", bit), r, bits&bit != 0)
	}
}

func (tr *trial) judgeData(operation string, stripe uint64, got []byte) {
	if !bytes.Equal(got, contents(tr.object, stripe)) {
		tr.fail("%s of stripe %d gives %q", operation, stripe, got)
	}
}

func (tr *trial) fail(format string, args ...any) {
	if tr.tally.wrong++; tr.tally.wrong <= maxReported {
		where := map[bool]string{true: " in the snapshot"}[tr.inSnapshot]
		tr.t.Errorf("%s%s, %s (%s), node %d: %s", tr.object.path, where, tr.caller.name, tr.answer, tr.node+1, fmt.Sprintf(format, args...))
	}
}

var scribble = bytes.Repeat([]byte{'!'}, recordSize)

// target returns where to write in a stripe. Only a write that has to be refused aims at its record, so any that lands shows.
func (tr *trial) target(stripe uint64) uint64 {
	if tr.may(toWrite) {
		return stripe*stripeWidth + recordSize
	}
	return stripe * stripeWidth
}

// toCut is the same for a size.
func (tr *trial) toCut() uint64 {
	if tr.may(toWrite) {
		return fileSize
	}
	return 0
}

// victims returns the names in a directory that a protocol may delete. All are links to the file named kept. A split
// directory has more, so that they fall in all its parts.
func victims(o *object, protocol string) []string {
	names := []string{protocol + "-a", protocol + "-b", protocol + "-c", protocol + "-d"}
	if !o.isSplit {
		return names[:1]
	}
	return names
}
