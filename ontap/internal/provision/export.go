package provision

import (
	"fmt"

	"github.com/sheafnas/sheaf/ontap/internal/value"
	"github.com/sheafnas/sheaf/vldb"
)

// Export returns the file that would make a cluster with so many D-blades as it is now, and where that falls short.
func Export(m *vldb.Map, dblades int) (f *File, notes []string) {
	f = new(File)
	f.Hosts = hostsOf(m)
	f.Principals = principalsOf(m)
	for _, a := range m.Addresses {
		f.Floating = append(f.Floating, a.Prefix)
	}
	for _, v := range m.Volumes {
		if v.State != vldb.Online {
			notes = append(notes, fmt.Sprintf("volume %s is left out while it is %s", v.Name, v.State))
			continue
		}
		entry := entryOf(v)
		if entry.Stripes > dblades { // nodes were removed, and a file cannot ask for that
			notes = append(notes, fmt.Sprintf("volume %s has %d stripes, more than a new one could: its entry gives none", v.Name, entry.Stripes))
			entry.Stripes = 0
		}
		if entry.Copies > dblades {
			notes = append(notes, fmt.Sprintf("volume %s has %d copies, more than a new one could: its entry gives none", v.Name, entry.Copies))
			entry.Copies = 0
		}
		f.Volumes = append(f.Volumes, entry)
	}
	for _, s := range m.Schedules {
		f.Schedules = append(f.Schedules, Schedule{ScheduleRule: s.ScheduleRule, Volumes: m.VolumeNames(s.Volumes)})
	}
	return f, notes
}

// entryOf returns the entry that would create a volume as it is now.
func entryOf(v *vldb.Volume) Volume {
	return Volume{
		Name: v.Name, Size: value.Size(v.Size), Stripes: len(v.Members), Copies: len(v.Members[0].Copies),
		StripeWidth: value.Size(v.Rules[v.Epoch()].Width), Mode: new(value.Mode(v.Root.Mode)), Owner: &value.Owner{UID: v.Root.UID, GID: v.Root.GID},
		Exported: true, Exports: v.Exports, Labels: labelsOf(v), Autodelete: v.Autodelete, Quotas: quotasOf(v), Limits: v.Limits,
	}
}
