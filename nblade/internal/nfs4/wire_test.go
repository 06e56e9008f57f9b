package nfs4

import (
	"testing"

	"github.com/sheafnas/sheaf/cf"
)

// A part's change attribute must not pass for that of its directory.
func TestChangeInfoOfASplitDirectory(t *testing.T) {
	part := cf.Attr{Change: 900}
	if got, want := changeOf(&cf.Delta{Before: cf.Stamp{Change: 800}, After: part}), (changeInfo{false, 0, 1}); got != want {
		t.Errorf("after a change: got %v, want %v", got, want)
	}
	if got, want := noChangeOf(&part), (changeInfo{false, 1, 1}); got != want {
		t.Errorf("after a lookup: got %v, want %v", got, want)
	}
}
