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
	if q.From == 0 || q.To == 0 {
		return page, cf.ErrInvalid
	}
	err = b.onCopy(&cf.Call{Member: q.Member}, func(r *run) (err error) {
		page, err = r.member.Diff(q)
		return err
	})
	return page, err
}

// FindPaths implements cf.Paths.
func (b *Blade) FindPaths(ctx context.Context, q cf.PathQuery) ([][]byte, error) {
	if len(q.Files) > cf.MaxPathsSought {
		return nil, cf.ErrInvalid
	}
	paths := make([][]byte, len(q.Files))
	return paths, b.onMember(&cf.Call{Member: q.Member}, func(r *run) (err error) {
		for i := 0; i < len(paths) && err == nil && ctx.Err() == nil; i++ {
			if paths[i], err = r.member.PathOf(q.Snapshot, q.Files[i]); errors.Is(err, cf.ErrStale) {
				err = nil
			}
		}
		return err
	})
}

// RestoreFile implements cf.Snapshots.
func (b *Blade) RestoreFile(_ context.Context, op cf.RestoreFile) error {
	if op.Order == 0 || op.Source.Snapshot == 0 || len(op.Path) > cf.MaxPath {
		return cf.ErrInvalid
	}
	err := b.inVolume(&cf.Call{Member: op.Member}, func(r *run, v *vldb.Volume) error {
		if err := r.arbiter.Clear(&cf.Call{}, &op); err != nil {
			return err
		}
		if err := r.gate.Enter(pcpi.Long); err != nil {
			return err
		}
		defer r.gate.Leave(pcpi.Long)
		return r.keeper.RestoreFile(v, &op)
	})
	if errors.Is(err, cf.ErrRecalling) {
		return fmt.Errorf("a client has yet to return its delegation of the file: %w", cf.ErrUnavailable)
	}
	return err
}
