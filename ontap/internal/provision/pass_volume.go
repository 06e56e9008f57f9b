package provision

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/sheafnas/sheaf/ontap/internal/plain"
	"github.com/sheafnas/sheaf/ontap/internal/value"
	"github.com/sheafnas/sheaf/vldb"
)

func (p *pass) volume(ctx context.Context, entry *Volume) error {
	v := p.to.Map().VolumeNamed(entry.Name)
	var err error
	if v == nil {
		err = p.create(ctx, entry)
	} else if v.State == vldb.Creating {
		// Helping keeps the nodes in step, so each volume is placed with all earlier ones in view.
		err = p.to.finish(ctx, v)
	}
	switch v = p.to.Map().VolumeNamed(entry.Name); {
	case err != nil || v == nil || p.author.FromFile && v.State != vldb.Online:
		return err
	case v.State != vldb.Online:
		return v.CheckOnline()
	}
	for _, compare := range []func(*Volume, *vldb.Volume) error{p.size, p.labels, p.exports, p.autodelete, p.quotas, p.limits, p.fixed} {
		if err := compare(entry, v); err != nil {
			return err
		}
	}
	return nil
}

func (p *pass) create(ctx context.Context, entry *Volume) error {
	m := p.to.Map()
	spec := entry.Spec(Addresses(m))
	spec.Author = p.author
	stripes, copies := spec.Spread(len(m.DBlades()))
	shape := fmt.Sprintf("%s, %s, %s", value.Size(spec.Size), plain.Count(stripes, "stripe", "stripes"), plain.Count(copies, "copy", "copies"))
	c := between("volume create", entry.Name, "volume "+entry.Name, nil, append([]string{shape}, describeExports(spec.Exports)...))
	c.Origin, c.arguments = entry.Origin, fmt.Sprintf("%s --size %s", spec.Name, value.Size(spec.Size))
	retired := m.RetiredName(entry.Name)
	if retired != nil {
		c.Remark = "a command deleted the volume of this name: this is a new and empty one"
		if renamed := m.Volume(retired.Volume); renamed != nil && renamed.State == vldb.Online {
			c.Remark = fmt.Sprintf("a command renamed the volume to %s: this is a new and empty one", renamed.Name)
		}
	}
	return p.do(c, func() error {
		if retired != nil && p.author.FromFile {
			return vldb.ErrCommanded // and so it waits for no node
		}
		if err := p.file.awaited(m); err != nil {
			return err
		}
		return p.audited(c, func() error { return p.to.create(ctx, spec) })
	})
}

func (v *Volume) change(command, setting string, from, to []string) Change {
	c := between(command, v.Name, setting+" of volume "+v.Name, from, to)
	c.Origin = v.Origin
	return c
}

func (p *pass) size(entry *Volume, v *vldb.Volume) error {
	size := uint64(entry.Size)
	if size == 0 || size == v.Size {
		return nil
	}
	return p.change(entry.change("volume resize", "size", []string{value.Size(v.Size).String()}, []string{entry.Size.String()}),
		&vldb.ResizeVolume{Author: p.author, Volume: v.ID, Size: size},
		func() error { return p.to.daemon().CheckResize(v.ID, size) })
}

func (p *pass) exports(entry *Volume, v *vldb.Volume) error {
	rules := entry.exports(Addresses(p.to.Map()))
	if vldb.SameExports(rules, v.Exports) {
		return nil
	}
	c := entry.change("export set", "exports", describeExports(v.Exports), describeExports(rules))
	if !entry.Exported {
		c.Remark = "the entry has no exports, which means the nodes' own machines"
	}
	return p.change(c, &vldb.SetExports{Author: p.author, Volume: v.ID, Seen: v.Exports, Rules: rules})
}

func (p *pass) autodelete(entry *Volume, v *vldb.Volume) error {
	from, to := describeAutodelete(v.Autodelete), describeAutodelete(entry.Autodelete)
	if slices.Equal(from, to) {
		return nil
	}
	c := entry.change("volume autodelete", "autodelete", from, to)
	if c.DeletesSnapshots = entry.Autodelete != nil && len(v.Snapshots) > 0; c.DeletesSnapshots {
		c.Remark = "snapshots go whenever space is that low"
	}
	return p.change(c, &vldb.SetAutodelete{Author: p.author, Volume: v.ID, Autodelete: entry.Autodelete})
}

// fixed compares what is set only when a volume is created. It never fails a start.
func (p *pass) fixed(entry *Volume, v *vldb.Volume) error {
	is := entryOf(v)
	if entry.Mode != nil && *entry.Mode != *is.Mode || entry.Owner != nil && *entry.Owner != *is.Owner {
		p.note(entry.Origin, "volume %s was created with mode %s and owner %s, and only then do they apply: use chmod and chown on a mount",
			v.Name, is.Mode, is.Owner)
	}
	var have []string
	if entry.Stripes != 0 && entry.Stripes != is.Stripes {
		have = append(have, fmt.Sprint("stripes: ", is.Stripes))
	}
	if entry.Copies != 0 && entry.Copies != is.Copies {
		have = append(have, fmt.Sprint("copies: ", is.Copies))
	}
	if entry.StripeWidth != 0 && entry.StripeWidth != is.StripeWidth {
		have = append(have, fmt.Sprint("stripe_width: ", is.StripeWidth))
	}
	if len(have) == 0 || p.author.FromFile {
		return nil
	}
	return vldb.Refuse(vldb.ErrConflict, "volume %s has `%s`, which cannot be changed: write that, or make a new volume and copy the files",
		v.Name, strings.Join(have, "` and `"))
}
