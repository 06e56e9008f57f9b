package vldb

import "github.com/sheafnas/sheaf/cf"

// MinThreshold is the least size in a Threshold.
const MinThreshold = 1 << 20

// Threshold is an amount of an aggregate. One of its fields is zero.
type Threshold struct {
	Percent int    `json:"percent,omitzero"`
	Bytes   uint64 `json:"bytes,omitzero"`
}

// Of returns the amount for an aggregate of the given size.
func (t Threshold) Of(size uint64) uint64 { return t.Bytes + size/100*uint64(t.Percent) }

// Autodelete lets a volume's snapshots go when an aggregate with one of its copies runs low.
type Autodelete struct {
	Below  Threshold `json:"below"`  // of free space
	Keep   int       `json:"keep"`   // so many of the newest stay
	Manual bool      `json:"manual"` // those of no schedule may go too, and go last
}

// SetAutodelete sets a volume's Autodelete, or with nil turns it off.
type SetAutodelete struct {
	Author
	Volume     cf.VolumeID `json:"volume"`
	Autodelete *Autodelete `json:"autodelete"`
}

func (c *SetAutodelete) apply(m *Map) error {
	v, err := m.editOnline(c.Volume)
	if err != nil {
		return err
	}
	if a := c.Autodelete; a != nil {
		relative, absolute := a.Below.Percent > 0 && a.Below.Percent < 100 && a.Below.Bytes == 0, a.Below.Percent == 0 && a.Below.Bytes >= MinThreshold
		if !relative && !absolute || a.Keep < 0 {
			return Refuse(ErrInvalid, "autodelete needs a threshold of 1%% to 99%% or at least %s, and keeps 0 snapshots or more", FormatSize(MinThreshold))
		}
	}
	v.Autodelete = c.Autodelete
	return c.set(v, autodeleteSetting)
}

// Expendable returns the snapshot that a volume gives up first for space, or nil.
func (m *Map) Expendable(v *Volume, now cf.Time) (manual *Snapshot) {
	if v.Autodelete == nil {
		return nil
	}
	for _, s := range v.Snapshots[:max(0, len(v.Snapshots)-v.Autodelete.Keep)] {
		switch {
		case !m.deletable(v, s, now):
		case s.Schedule != "":
			return s
		case manual == nil && v.Autodelete.Manual:
			manual = s
		}
	}
	return manual
}

// ExpendSnapshot deletes a volume's Expendable snapshot, if that still is the given one.
type ExpendSnapshot struct {
	Volume   cf.VolumeID   `json:"volume"`
	Snapshot cf.SnapshotID `json:"snapshot"`
	Now      cf.Time       `json:"now"`
}

func (c *ExpendSnapshot) apply(m *Map) error {
	v, s, err := m.FindSnapshot(c.Volume, c.Snapshot)
	if err != nil {
		return err
	}
	if s != m.Expendable(v, c.Now) {
		return Refuse(ErrConflict, "snapshot %q of volume %q is no longer the first to go", s.Name, v.Name)
	}
	return (&DeleteSnapshots{Submission: Submission{Now: c.Now}, Volume: v.ID, Snapshots: []cf.SnapshotID{s.ID}}).apply(m)
}
