package dblade

import (
	"errors"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/sheafnas/sheaf/cf"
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
		b.config.Log.Error("a client got an I/O error", b.describe(id), "error", err, "so_far", total)
	}
	return err
}

func (b *Blade) describe(id cf.MemberID) slog.Attr {
	if v := b.config.Volumes.Map().Volume(id.Volume()); v != nil {
		return slog.String("volume", v.Name)
	}
	return slog.Uint64("member", uint64(id))
}
