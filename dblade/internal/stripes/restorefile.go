package stripes

import (
	"fmt"
	"slices"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade/internal/member"
	"github.com/sheafnas/sheaf/vldb"
)

// RestoreFile implements cf.Snapshots.
func (k *Keeper) RestoreFile(v *vldb.Volume, op *cf.RestoreFile) error {
	var from cf.Attr
	if err := k.member.GetAttr(&cf.Call{Snapshot: op.Source.Snapshot}, op.Source.File, &from); err != nil {
		return err
	}
	op.Share, op.Stride = v.ShareOf(op.Member), v.Stride(from.Epoch)
	// Once the home has logged it, the other members cannot refuse.
	var parts []cf.Usage
	_, _ = k.Router.Usage(v, &parts) // one that does not answer is not known to be full
	op.Full = slices.ContainsFunc(parts, member.IsFull)
	left, err := k.member.RestoreFile(cf.Command{Limit: k.limit(v, true), Time: k.now(), Change: op}, op)
	if len(left) > 0 && !k.pursue(v, left) {
		return fmt.Errorf("some member has not taken its stripes of the file yet: %w", cf.ErrUnavailable)
	}
	return err
}
