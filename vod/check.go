package vod

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/sheafnas/sheaf/cf"
)

// Report is what a check found. Files are counted once, and blocks and faults on every copy.
type Report struct {
	cf.CheckReport
	Unchecked []string `json:"unchecked"` // what could not be read or compared, and why
}

// Check verifies every copy of every member of an online volume while it is served, and
// then that the members agree. It adds to finished each copy that it is through with.
// The budget is that of cf.CheckOrder.
func (d *Daemon) Check(ctx context.Context, id cf.VolumeID, budget uint64, finished *atomic.Int64) (Report, error) {
	v, err := d.onlineVolume(id)
	if err != nil {
		return Report{}, err
	}
	total := Report{CheckReport: cf.CheckReport{Problems: []string{}}, Unchecked: []string{}}
	for _, member := range v.Members {
		parts := make([]cf.CheckReport, len(member.Copies))
		failures := d.onCopies(member.ID, member.Copies, func(i int, b cf.Blade) (err error) {
			defer finished.Add(1)
			if parts[i], err = b.CheckMember(ctx, cf.CheckOrder{Member: member.ID, Budget: budget}); errors.Is(err, cf.ErrUnavailable) && !d.config.Up(member.Copies[i]) {
				return errors.New("the node is down")
			}
			return err
		})
		var files, directories uint64
		for i, part := range parts {
			if failures[i] != nil {
				total.Unchecked = append(total.Unchecked, failures[i].Error())
				continue
			}
			files, directories = max(files, part.Files), max(directories, part.Directories)
			if other := slices.IndexFunc(parts[:i], func(p cf.CheckReport) bool { return p.Contradicts(&part) }); other >= 0 {
				part.Faults++
				part.Problems = append(part.Problems, "its files differ from those of "+d.copyName(member.ID, member.Copies[other]))
			}
			total.add(d.copyName(member.ID, member.Copies[i]), &part)
		}
		total.Files, total.Directories = total.Files+files, total.Directories+directories
	}
	if ctx.Err() == nil {
		d.CompareMembers(ctx, v, budget, &total)
	}
	return total, ctx.Err()
}

func (r *Report) add(where string, part *cf.CheckReport) {
	r.Snapshots, r.Unwalked = max(r.Snapshots, part.Snapshots), max(r.Unwalked, part.Unwalked)
	r.Blocks, r.Repaired, r.Faults = r.Blocks+part.Blocks, r.Repaired+part.Repaired, r.Faults+part.Faults
	for _, problem := range part.Problems[:min(cf.MaxProblems-len(r.Problems), len(part.Problems))] {
		r.Problems = append(r.Problems, fmt.Sprintf("%s: %s", where, problem))
	}
}
