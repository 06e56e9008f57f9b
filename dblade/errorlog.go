package dblade

import (
	"errors"
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

// errorLogInterval bounds the rate of log lines about operations that failed.
const errorLogInterval = time.Second

// errorLog counts the failures that a client sees only as an I/O error.
type errorLog struct {
	total    atomic.Uint64
	lastLine atomic.Int64
}

// logged returns err, and logs it unless it is an ordinary refusal.
func (b *Blade) logged(id cf.MemberID, err error) error {
	if _, refusal := errors.AsType[cf.Status](err); refusal || err == nil {
		return err
	}
	total := b.errors.total.Add(1)
	now := b.sched.Wall().UnixNano() / int64(errorLogInterval)
	if b.errors.lastLine.Swap(now) != now {
		shown := err
		if damage, ok := errors.AsType[*wafl.DamageError](err); ok && damage.Volume.Snapshot != 0 {
			shown = fmt.Errorf("%s: %w", b.nameSnapshot(id, cf.SnapshotID(damage.Volume.Snapshot)), err)
		}
		b.config.Log.Error("a client got an I/O error", b.describe(id), "error", shown, "so_far", total)
	}
	return err
}

func (b *Blade) nameSnapshot(id cf.MemberID, snapshot cf.SnapshotID) string {
	if v := b.config.Volumes.Map().Volume(id.Volume()); v != nil && v.Snapshot(snapshot) != nil {
		return fmt.Sprintf("snapshot %q", v.Snapshot(snapshot).Name)
	}
	return fmt.Sprint("snapshot number ", snapshot)
}

func (b *Blade) describe(id cf.MemberID) slog.Attr {
	if v := b.config.Volumes.Map().Volume(id.Volume()); v != nil {
		return slog.String("volume", v.Name)
	}
	return slog.Uint64("member", uint64(id))
}
