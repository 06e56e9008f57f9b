package routing

import (
	"encoding/hex"
	"errors"
	"net/netip"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
	"github.com/sheafnas/sheaf/vldb/route"
)

// The operations are tested against a real D-blade in tools/nfstest. Here is
// what that cannot reach: long waits, and the handle's stored form.

func stripedRoot(t testing.TB, fabric cf.Fabric) (*FS, *Caller, File) {
	fs := New(&vldb.Map{Volumes: []*vldb.Volume{{
		ID: 7, Name: "v", State: vldb.Online, HandleKey: [16]byte{1, 2, 3},
		Members:    []vldb.Member{{ID: 70, Copies: []cf.NodeID{1}}, {ID: 71, Copies: []cf.NodeID{1}}},
		Rules:      []vldb.StripingRule{{Width: 4096, Members: []int{0, 1}}},
		Allotments: []vldb.Allotment{{Members: []int{0}}},
		Exports:    []vldb.ExportRule{{Clients: []netip.Prefix{netip.MustParsePrefix("127.0.0.0/8")}}},
	}}}, fabric, nil)
	caller := &Caller{Client: netip.MustParseAddr("127.0.0.1")}
	root, err := fs.Root(caller, "v")
	if err != nil {
		t.Fatal(err)
	}
	return fs, caller, root
}

func TestHandleFormatDoesNotChange(t *testing.T) {
	fs, caller, root := stripedRoot(t, nil)
	file := root.Sibling(&cf.Attr{ID: cf.FileID{Inode: 0x1122, Uniquifier: 0x33}, Epoch: 4})
	handle := make([]byte, file.HandleSize())
	file.PutHandle(handle)
	const want = "00000001" + "00000007" + "00000000" + "0000000000001122" + "0000000000000033" + "00000004" + "c492925463b5ad84"
	if got := hex.EncodeToString(handle); got != want {
		t.Errorf("mounted clients would lose their handles: got %s, want %s", got, want)
	}
	if back, err := fs.Resolve(caller, handle); err != nil || back != file {
		t.Errorf("resolved to %+v: %v", back, err)
	}
}

func TestParkingIsBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		fs, caller, root := stripedRoot(t, cf.NewSwitch(2, nil, nil))
		began := time.Now()
		err := fs.GetAttr(caller, root, new(cf.Attr))
		if took := time.Since(began); !errors.Is(err, cf.ErrUnavailable) || took < maxParked || took > maxParked+route.MaxPause {
			t.Errorf("got %v after %v", err, took)
		}
	})
}
