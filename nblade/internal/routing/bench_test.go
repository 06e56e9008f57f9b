package routing

import (
	"net/netip"
	"testing"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade/internal/rpc"
)

// idleFabric has one D-blade, whose GetAttr costs nothing.
type idleFabric struct{ blade cf.Blade }

func (f idleFabric) Blade(cf.NodeID) (cf.Blade, error) { return f.blade, nil }

type idleBlade struct{ cf.Blade }

func (idleBlade) GetAttr(_ *cf.Call, _ cf.FileID, res *cf.Attr) error {
	res.Type = cf.Directory
	return nil
}

// plainCall returns all that routing does for a call under a rule without demands.
func plainCall(t testing.TB) func() {
	fs, c, root := stripedRoot(t, idleFabric{new(idleBlade)})
	handle, attr := make([]byte, root.HandleSize()), new(cf.Attr)
	root.PutHandle(handle)
	call := &rpc.Call{
		Peer: rpc.Peer{Client: netip.MustParseAddr("127.0.0.1")}, Cred: rpc.Credentials{Flavor: rpc.AuthSys, UID: 1000, GID: 100},
	}
	return func() {
		c.Identify(call)
		f, err := fs.Resolve(c, handle)
		if err == nil {
			err = fs.GetAttr(c, f, attr)
		}
		if err != nil {
			t.Fatal(err)
		}
	}
}

func TestAPlainCallAllocatesNothing(t *testing.T) {
	if n := testing.AllocsPerRun(100, plainCall(t)); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

func BenchmarkPlainCall(b *testing.B) {
	call := plainCall(b)
	for b.Loop() {
		call()
	}
}
