package vod

import (
	"context"
	"fmt"

	"github.com/sheafnas/sheaf/cf"
)

// Check verifies every copy of every member of an online volume while it is
// served. It fails only if it could not look. What it finds is in the report,
// where files are counted once, and blocks and faults on every copy.
func (d *Daemon) Check(ctx context.Context, id cf.VolumeID) (cf.CheckReport, error) {
	v, err := d.onlineVolume(id)
	if err != nil {
		return cf.CheckReport{}, err
	}
	total := cf.CheckReport{Problems: []string{}}
	for _, member := range v.Members {
		var last cf.CheckReport
		check := func(b cf.Blade) (err error) {
			last, err = b.CheckMember(ctx, member.ID)
			total.Blocks += last.Blocks
			total.Faults += last.Faults
			room := cf.MaxProblems - len(total.Problems)
			total.Problems = append(total.Problems, last.Problems[:min(room, len(last.Problems))]...)
			return err
		}
		if err := d.onCopies(member.ID, member.Copies, check); err != nil {
			return cf.CheckReport{}, fmt.Errorf("checking volume %q: %w", v.Name, err)
		}
		total.Files += last.Files
		total.Directories += last.Directories
	}
	return total, nil
}
