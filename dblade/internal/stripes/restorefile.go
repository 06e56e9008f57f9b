package stripes

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade/internal/member"
	"github.com/sheafnas/sheaf/vldb"
)

// RestoreFile implements cf.Snapshots. Unless the restore is decided, it fills in the request and calls decide.
func (k *Keeper) RestoreFile(v *vldb.Volume, op *cf.RestoreFile, decide func() error) error {
	decided, left, err := k.member.RestoredFile(op.Order)
	if !decided && err == nil {
		failure := k.prepareRestore(v, op)
		if failure == nil {
			failure = decide()
		}
		if decided, left, err = k.member.RestoredFile(op.Order); !decided {
			return cmp.Or(err, failure, error(cf.ErrUnavailable))
		}
	}
	if len(left) > 0 && !k.pursue(v, left) {
		return fmt.Errorf("some member has not taken its stripes of the file yet: %w", cf.ErrUnavailable)
	}
	return err
}

func (k *Keeper) prepareRestore(v *vldb.Volume, op *cf.RestoreFile) error {
	var from cf.Attr
	if err := k.member.GetAttr(&cf.Call{Snapshot: op.Source.Snapshot}, op.Source.File, &from); err != nil {
		return err
	}
	op.Type, op.Share, op.Stride = from.Type, v.ShareOf(op.Member), v.Stride(from.Epoch)
	// Once the home has logged it, the other members cannot refuse.
	var parts []cf.Usage
	_, _ = k.Router.Usage(v, &parts) // one that does not answer is not known to be full
	if from.Type == cf.Directory {
		op.Refusal = cf.ErrIsDir
	} else if slices.ContainsFunc(parts, member.IsFull) {
		op.Refusal = cf.ErrNoSpace
	}
	k.beginLeap(v)() // for fresh figures of the other members
	return nil
}
