package spans

import (
	"errors"
	"fmt"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
)

// The restore of a file is led by the home of its source, which has the blocks. That member stays the
// same wherever the name goes, so its record of the outcome makes the restore happen once. The others
// must know the new file's id before the commit, so the lead first logs an inode without a name.

// RestoreFile has the member log a restore or its refusal. The caller has passed the markers.
func (l *Lead) RestoreFile(v *vldb.Volume, request cf.RestoreFile) error {
	op := &operation{Lead: l, volume: v, call: &cf.Call{Member: l.member.ID()}, res: new(cf.Outcome)}
	err := request.Refusal.Err()
	if err == nil {
		err = op.restore(request)
	}
	switch request.Refusal = cf.StatusOf(err); request.Refusal {
	case cf.ErrNotFound, cf.ErrNotDir, cf.ErrIsDir, cf.ErrTooBig, cf.ErrNoSpace:
	case cf.ErrOutdated, cf.ErrStale:
		return cf.ErrUnavailable
	default:
		return err
	}
	// The job keeps its snapshot, whose deletion may be the only way to make room. So it must not wait for any.
	if err = l.tell(&request); errors.Is(err, cf.ErrNoSpace) {
		return fmt.Errorf("the aggregate is full: %w", cf.ErrUnavailable) // an earlier attempt may still be logged
	}
	return err
}

func (op *operation) restore(request cf.RestoreFile) (err error) {
	began := op.now()
	var reserved cf.FileID
	for n := range maxAttempts {
		change := request
		s := &surveyor{operation: op, span: cf.Span{Change: &change, Began: began}}
		if err = s.restore(&change, &reserved); err == nil {
			err = op.try(&s.span)
		}
		if !errors.Is(err, cf.ErrOutdated) {
			break
		}
		op.Retried.Add(1)
		op.Scheduler.Sleep(op.Scheduler.Jitter(time.Duration(1+n) * time.Millisecond))
	}
	if op.last != nil {
		op.finish(op.volume, op.last)
		op.noteGrowth(op.volume, op.res)
	}
	return err
}

func (s *surveyor) restore(op *cf.RestoreFile, reserved *cf.FileID) error {
	if err := s.follow(op); err != nil {
		return err
	}
	switch at := s.span.Name; {
	case s.span.Era != op.Era:
		return cf.ErrUnavailable
	case at.Type == cf.Directory:
		return cf.ErrIsDir
	case at.Type != 0:
		if _, err := s.file(at.File, nil); err != nil || at.File == op.Source.File {
			op.Target = at.File
			return unlessStale(err, cf.ErrOutdated)
		}
	}
	if *reserved == (cf.FileID{}) {
		var res cf.Outcome
		if err := s.member.Change(cf.Command{Time: s.span.Began, Change: op}, &res); err != nil {
			return err
		}
		*reserved = res.File.After.ID
	}
	op.Target = *reserved
	_, err := s.file(op.Target, nil)
	if errors.Is(err, cf.ErrStale) { // it has been freed as an orphan
		*reserved, err = cf.FileID{}, cf.ErrOutdated
	}
	return err
}

// follow walks down the path, and takes its last directory as a fact.
func (s *surveyor) follow(op *cf.RestoreFile) error {
	names, err := vldb.SplitPath(op.Path)
	if err != nil {
		return cf.ErrNotFound
	}
	seen := cf.Observation{Slot: cf.Slot{File: cf.Root, Type: cf.Directory}}
	for _, op.Name = range names {
		switch op.Dir = seen.Slot.File; seen.Slot.Type {
		case 0:
			return cf.ErrNotFound
		case cf.Directory:
		default:
			return cf.ErrNotDir
		}
		if seen, err = s.observe(op.Dir, op.Name); err != nil {
			return unlessStale(err, cf.ErrOutdated)
		}
	}
	s.span.Name = seen.Slot
	return s.add(&seen, false)
}
