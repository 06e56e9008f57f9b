package vod

import (
	"fmt"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
)

// Usage returns the space of an online volume, summed over its members.
func (d *Daemon) Usage(id cf.VolumeID) (cf.Usage, error) {
	v, err := d.onlineVolume(id)
	if err != nil {
		return cf.Usage{}, err
	}
	return d.usage(v)
}

func (d *Daemon) usage(v *vldb.Volume) (cf.Usage, error) {
	total := cf.Usage{Size: v.Size}
	for _, member := range v.Members {
		var part cf.Usage
		ask := func(b cf.Blade) error { return b.Usage(&cf.Call{Member: member.ID}, &part) }
		if err := d.onCopies(member.ID, member.Copies[:1], ask); err != nil {
			return cf.Usage{}, fmt.Errorf("measuring volume %q: %w", v.Name, err)
		}
		total.Used += part.Used
		total.Free += part.Free
		total.Files += part.Files
		total.FreeFiles += part.FreeFiles
	}
	total.Free = min(total.Free, total.Size-min(total.Used, total.Size))
	return total, nil
}

// CheckResize returns the reason that Resize would refuse a size now, or nil.
func (d *Daemon) CheckResize(id cf.VolumeID, size uint64) error {
	v, err := d.onlineVolume(id)
	if err != nil {
		return err
	}
	if err := vldb.CheckSize(size); err != nil || size >= v.Size {
		return err
	}
	usage, err := d.usage(v)
	if err != nil {
		return err
	}
	if size < usage.Used {
		return vldb.Refuse(vldb.ErrConflict,
			"volume %q cannot shrink to %s (%d bytes) because it holds %s (%d bytes): delete files first, or choose a larger size",
			v.Name, vldb.FormatSize(size), size, vldb.FormatSize(usage.Used), usage.Used)
	}
	return nil
}

// Resize sets a volume's size, but not below what it holds. Writes that slip in
// after that check are kept, and the volume is then simply full.
func (d *Daemon) Resize(id cf.VolumeID, size uint64) (*vldb.Volume, error) {
	if err := d.CheckResize(id, size); err != nil {
		return nil, err
	}
	m, err := d.config.DB.Commit(&vldb.ResizeVolume{Volume: id, Size: size})
	if err != nil {
		return nil, err
	}
	return m.Volume(id), nil
}
