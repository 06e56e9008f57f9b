package member

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

// checkHold looks for the undo record of an inode that is held.
func (c *checker) checkHold(in *wafl.Inode) error {
	if in.Flags&isHeld == 0 {
		return nil
	}
	if c.inImage() {
		return errors.New("an operation across members was still holding it")
	}
	found := false
	err := scanUndos(c.r, in.Number, in.Number, nil, func(*undo) bool {
		found = true
		return false
	})
	if err == nil && !found {
		return errors.New("it is held, and has no undo record")
	}
	return err
}

// checkUndos looks for the held inode of each undo record.
func (c *checker) checkUndos() error {
	return scanUndos(c.r, 0, ^uint64(0), nil, func(u *undo) bool {
		var in wafl.Inode
		err := c.r.Inode(u.inode, &in)
		switch {
		case err != nil:
		case in.Flags&isHeld == 0 || !u.isNew && u.before.Uniquifier != in.Uniquifier:
			err = errors.New("it has an undo record, and is not held")
		case u.span.Lead == c.id || u.span.Lead.Volume() != c.id.Volume():
			err = errors.New("it is held for an operation that no other member leads")
		}
		c.fault(u.inode, err)
		return true
	})
}

func (c *checker) checkSpanRecords(table *wafl.Inode) (failure error) {
	var s state
	if err := s.load(c.r); err != nil {
		return err
	}
	if s.epochs.floor > s.epochs.current {
		return fmt.Errorf("it is in epoch %d, and has purged up to %d", s.epochs.current, s.epochs.floor)
	}
	err := c.r.Scan(table, uint64(s.epochs.current+1)<<32, ^uint64(0), func(key uint64, _ []byte) bool {
		failure = fmt.Errorf("it is in epoch %d, and has a record of epoch %d", s.epochs.current, cf.Epoch(key>>32))
		return false
	})
	return cmp.Or(err, failure)
}
