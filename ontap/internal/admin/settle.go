package admin

import (
	"context"
	"slices"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
)

// The wait for the copies of a new volume.
const (
	settleTimeout = 2 * time.Second
	settlePause   = 20 * time.Millisecond
)

// awaitCopies gives the copies of new volumes a moment to become current. A volume is online once a majority
// has it, and until its leaders have heard from the rest, the next command would call it degraded.
func (s *Service) awaitCopies(ctx context.Context, isNew func(*vldb.Volume) bool) {
	m := s.DB.Map()
	var members []vldb.Member
	for _, v := range m.Volumes {
		if isNew(v) {
			members = append(members, v.Members...)
		}
	}
	members = slices.DeleteFunc(members, func(member vldb.Member) bool {
		return len(member.Copies) == 1 || slices.ContainsFunc(member.Copies, func(n cf.NodeID) bool { return !s.Cluster.Up(n) })
	})
	ctx, cancel := context.WithTimeout(ctx, settleTimeout)
	defer cancel()
	for len(members) > 0 && ctx.Err() == nil {
		reports := s.reports(ctx, m)
		members = slices.DeleteFunc(members, func(member vldb.Member) bool {
			_, copies := judgeMember(&member, reports)
			return !slices.ContainsFunc(copies, func(c judgedCopy) bool { return c.state != CopyCurrent })
		})
		if len(members) > 0 {
			time.Sleep(settlePause)
		}
	}
}

// await implements lasting.
func (c *created) await(ctx context.Context, s *Service) error { //nolint:unparam // the interface has the error
	s.awaitCopies(ctx, func(v *vldb.Volume) bool { return v.Name == c.Name })
	return nil
}

// await implements lasting.
func (c *cloned) await(ctx context.Context, s *Service) error {
	err := c.submitted.await(ctx, s)
	if c.Done {
		s.awaitCopies(ctx, func(v *vldb.Volume) bool { return v.Name == c.Name })
	}
	return err
}

// await implements lasting.
func (a *applied) await(ctx context.Context, s *Service) error { //nolint:unparam // the interface has the error
	s.awaitCopies(ctx, func(v *vldb.Volume) bool { return v.ID > a.lastVolume })
	return nil
}
