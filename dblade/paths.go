package dblade

import (
	"context"
	"errors"
	"fmt"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade/internal/pcpi"
	"github.com/sheafnas/sheaf/vldb"
)

// Diff implements cf.Snapshots.
func (b *Blade) Diff(_ context.Context, q cf.DiffQuery) (page cf.DiffPage, err error) {
	if q.Image == 0 || q.Other == 0 {
		return page, cf.ErrInvalid
	}
	err = b.onCopy(&cf.Call{Member: q.Member}, func(r *run) (err error) {
		page, err = r.member.Diff(q)
		return err
	})
	return page, err
}

// Trace implements cf.Paths.
func (b *Blade) Trace(_ context.Context, q cf.TraceQuery) (res cf.Traces, err error) {
	if max(len(q.Inodes), len(q.Places)) > cf.MaxTraced {
		return res, cf.ErrInvalid
	}
	err = b.onMember(&cf.Call{Member: q.Member, Snapshot: q.Snapshot}, func(r *run) (err error) {
		res, err = r.member.Trace(q)
		return err
	})
	return res, err
}

// RestoreFile implements cf.Snapshots.
func (b *Blade) RestoreFile(_ context.Context, op cf.RestoreFile) error {
	if op.Order == 0 || op.Source.Snapshot == 0 || len(op.Path) > cf.MaxPath {
		return cf.ErrInvalid
	}
	err := b.inVolume(&cf.Call{Member: op.Member}, func(r *run, v *vldb.Volume) error {
		if err := r.gate.Enter(pcpi.Long); err != nil {
			return err
		}
		defer r.gate.Leave(pcpi.Long)
		return r.keeper.RestoreFile(v, &op, func() error { return r.lead.RestoreFile(v, op) })
	})
	if errors.Is(err, cf.ErrRecalling) {
		return fmt.Errorf("a client has yet to return its delegation of the file: %w", cf.ErrUnavailable)
	}
	return err
}
