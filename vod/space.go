package vod

import (
	"errors"
	"fmt"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
)

// Usage returns the space of an online volume, and unless parts is nil that of each
// member which has a leader. It does not wait for an election.
func (d *Daemon) Usage(id cf.VolumeID, parts *[]cf.Usage) (cf.Usage, error) {
	v, err := d.onlineVolume(id)
	if err != nil {
		return cf.Usage{}, err
	}
	total, err := d.router.Usage(v, parts)
	switch {
	case errors.Is(err, cf.ErrUnavailable):
		return total, unavailable("volume %q cannot be measured while one of its members has no leader", v.Name)
	case err != nil:
		return total, fmt.Errorf("measuring volume %q: %w", v.Name, err)
	}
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
	var usage cf.Usage
	err = d.router.Persist(leaderPatience/2, nil, func() (err error) {
		usage, err = d.Usage(id, nil)
		return err
	})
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
	return d.commitVolume(id, &vldb.ResizeVolume{Volume: id, Size: size})
}
