package nfs3

import (
	"encoding/hex"
	"math"
	"testing"

	nfs "github.com/willscott/go-nfs"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade/internal/xdr"
)

// The procedures are tested against a real D-blade in tools/nfstest.

func TestTimesAreClamped(t *testing.T) {
	for time, want := range map[cf.Time]string{
		-1:            "0000000000000000",
		2*second + 3:  "0000000200000003",
		math.MaxInt64: "ffffffff3b9ac9ff",
	} {
		out := xdr.NewWriter(make([]byte, 8))
		(&request{out: &out}).putTime(time)
		if got := hex.EncodeToString(out.Bytes()); got != want {
			t.Errorf("time %d: got %s, want %s", time, got, want)
		}
	}
}

func TestEveryRefusalHasItsOwnStatusAndALabel(t *testing.T) {
	for status := cf.OK + 1; status.Error() != cf.Status(math.MaxUint8).Error(); status++ {
		switch status {
		case cf.ErrUnavailable, cf.ErrWouldBlock, cf.ErrInterrupted, cf.ErrMisrouted, cf.ErrTooMuch, cf.ErrCannotShare:
			continue // they reach no client
		case cf.ErrHeld, cf.ErrSpans, cf.ErrOutdated, cf.ErrNoCredit:
			continue // they stay among the members
		case cf.ErrGrace, cf.ErrNotHeld, cf.ErrTooManyClaims, cf.ErrFenced, cf.ErrNoXattr, cf.ErrXattrTooBig, cf.ErrRestless:
			continue // they answer operations that NFSv3 lacks
		default:
		}
		if code := statusOf(status); statusLabels[code] == "" || (code == nfs.NFSStatusIO) != (status == cf.ErrIO) {
			t.Errorf("%q becomes %d, labelled %q", status, code, statusLabels[code])
		}
	}
}
