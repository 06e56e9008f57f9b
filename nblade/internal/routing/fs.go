// Package routing is the one file system under every protocol front end. It
// turns a handle into a file, applies the export rule, and sends the operation
// to the member that holds the file.
//
// It keeps no state: each request consults the newest map, so a changed export
// or a deleted volume counts at once, and a restart loses nothing. Permissions
// are the member's to decide. cf.ErrUnavailable comes out only when the request
// was parked for as long as it may be, and must then be left unanswered.
package routing

import (
	"errors"
	"net/netip"
	"slices"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
)

// How a request waits for a member that is not serving. The longest wait ends
// before a Linux client's first retransmission, at 60 s.
const (
	maxParked  = 30 * time.Second
	firstRetry = 2 * time.Millisecond
	maxRetry   = 100 * time.Millisecond
)

// FS is all the volumes of a cluster.
type FS struct {
	volumes vldb.Source
	fabric  cf.Fabric
	current func() bool
}

// New returns the file system of the volumes in a map.
func New(volumes vldb.Source, fabric cf.Fabric, current func() bool) *FS {
	return &FS{volumes: volumes, fabric: fabric, current: current}
}

// Caller is who asks, and how. It serves one request at a time.
type Caller struct {
	Client    netip.Addr
	Anonymous bool
	Claimed   cf.Credentials // before squashing
	Request   cf.RequestID
	NoWait    bool            // see cf.Call
	Abandoned <-chan struct{} // ends parking

	call     cf.Call
	squashed []uint32
}

// File is a file that a caller may reach.
type File struct {
	volume *vldb.Volume
	export *vldb.ExportRule
	id     cf.FileID
	epoch  uint32
}

// Volume returns the id of the file's volume.
func (f File) Volume() cf.VolumeID { return f.volume.ID }

// Sibling returns the file of the same volume that has these attributes.
func (f File) Sibling(attr *cf.Attr) File {
	f.id, f.epoch = attr.ID, attr.Epoch
	return f
}

// Exported returns the volumes that some client may mount.
func (fs *FS) Exported() []*vldb.Volume {
	return slices.DeleteFunc(slices.Clone(fs.volumes.Map().Volumes), func(v *vldb.Volume) bool {
		return v.State != vldb.Online || !slices.ContainsFunc(v.Exports, func(rule vldb.ExportRule) bool {
			return len(rule.Clients) > 0
		})
	})
}

// Root returns the root directory of the volume with the given name.
func (fs *FS) Root(c *Caller, name string) (File, error) {
	volume := fs.volumes.Map().VolumeNamed(name)
	if !isOnline(volume) {
		return File{}, cf.ErrNotFound
	}
	root := File{id: cf.Root}
	err := root.enter(c, volume)
	return root, err
}

func isOnline(v *vldb.Volume) bool { return v != nil && v.State == vldb.Online }

// enter puts the file in a volume, under the caller's export rule.
func (f *File) enter(c *Caller, volume *vldb.Volume) error {
	if !isOnline(volume) {
		return cf.ErrStale
	}
	if f.volume, f.export = volume, volume.ExportFor(c.Client); f.export == nil {
		return cf.ErrAccess
	}
	return nil
}

// credentials applies an export's squashing. Root is squashed unless the rule
// says otherwise.
func (c *Caller) credentials(export *vldb.ExportRule) cf.Credentials {
	if c.Anonymous || export.Squash == vldb.SquashAll {
		return cf.Credentials{UID: export.AnonUID, GID: export.AnonGID}
	}
	who := c.Claimed
	if export.Squash == vldb.SquashNone {
		return who
	}
	if who.UID == 0 {
		who.UID = export.AnonUID
	}
	if who.GID == 0 {
		who.GID = export.AnonGID
	}
	if slices.Contains(who.Groups, 0) {
		c.squashed = append(c.squashed[:0], who.Groups...)
		who.Groups = c.squashed
		for i, group := range who.Groups {
			if group == 0 {
				who.Groups[i] = export.AnonGID
			}
		}
	}
	return who
}

// operation is one attempt on a member that holds length bytes from the offset on.
type operation func(blade cf.Blade, length uint64) error

// send runs op on the member that holds a byte of a file. While that is not
// serving it tries again, each time by the newest map.
func (fs *FS) send(c *Caller, f *File, offset uint64, op operation) error {
	err := fs.attempt(c, f, offset, op)
	if !errors.Is(err, cf.ErrUnavailable) {
		return err
	}
	if c.NoWait {
		return cf.ErrWouldBlock
	}
	deadline := time.Now().Add(maxParked)
	for pause := firstRetry; errors.Is(err, cf.ErrUnavailable) && time.Now().Before(deadline); pause = min(2*pause, maxRetry) {
		select {
		case <-c.Abandoned:
			return err
		case <-time.After(pause):
		}
		if err = f.enter(c, fs.volumes.Map().Volume(f.volume.ID)); err == nil {
			err = fs.attempt(c, f, offset, op)
		}
	}
	return err
}

func (fs *FS) attempt(c *Caller, f *File, offset uint64, op operation) error {
	if fs.current != nil && !fs.current() {
		return cf.ErrUnavailable
	}
	route, err := vldb.Locate(f.volume, f.id.Inode, offset, f.epoch)
	if err != nil {
		return err
	}
	blade, err := fs.fabric.Blade(route.Node)
	if err != nil {
		return err
	}
	c.call = cf.Call{Member: route.Member, Caller: c.credentials(f.export), Request: c.Request, NoWait: c.NoWait}
	return op(blade, route.Length)
}
