package routing

import (
	"github.com/sheafnas/sheaf/cf"
)

// The exports as one directory, which NFSv4 has for its root.

// IsRoot reports whether the file is the root directory of its live volume.
func (f File) IsRoot() bool { return f.isLive() && f.id == cf.Root }

// VolumeName returns the name of the file's volume.
func (f File) VolumeName() string { return f.volume.Name }

// Roots returns the root directories of the volumes that have a rule for the caller, in order of
// volume id. It may still fail their demands. One that is undecided is left out, so that it does not hide the others.
func (fs *FS) Roots(c *Caller) ([]File, error) {
	if err := fs.park(c, func() error { return nil }); err != nil {
		return nil, err
	}
	var roots []File
	var awaited error
	for _, volume := range fs.volumes.Map().Volumes {
		root := File{id: cf.Root}
		if err := fs.locate(c, &root, volume); err == nil {
			roots = append(roots, root)
		} else if Unanswerable(err) != nil {
			awaited = err // and the other volumes' names are asked for meanwhile
		}
	}
	return roots, awaited
}

// StatExports returns the attributes of the directory that Roots lists. They come from
// the map alone, so every N-blade agrees on them.
func (fs *FS) StatExports(c *Caller, res *cf.Attr) error {
	if err := fs.park(c, func() error { return nil }); err != nil {
		return err
	}
	m := fs.volumes.Map()
	var changed cf.Time
	for _, volume := range m.Volumes {
		changed = max(changed, volume.Created)
	}
	*res = cf.Attr{
		ID: cf.Root, Type: cf.Directory, Mode: 0o555, Size: cf.BlockSize,
		Links:  1, // tells find that the subdirectories are not counted
		Change: m.Cluster.Exported, Atime: changed, Mtime: changed, Ctime: changed,
	}
	return nil
}
