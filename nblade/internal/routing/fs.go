// Package routing is the one file system under every protocol front end. It
// turns a handle into a file, applies the export rule, and sends the operation
// to the member that holds the file. It also adds the `.snapshot` directories.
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
	"github.com/sheafnas/sheaf/cf/recent"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/nblade/internal/rpc"
	"github.com/sheafnas/sheaf/nblade/names"
	"github.com/sheafnas/sheaf/vldb"
	"github.com/sheafnas/sheaf/vldb/route"
)

// maxParked is how long a request waits for a member that is not serving. It ends
// before a Linux client's first retransmission, at 60 s.
const maxParked = 30 * time.Second

// FS is all the volumes of a cluster.
type FS struct {
	volumes  vldb.Source
	router   *route.Router
	current  func() bool
	names    *names.Directory
	refusals *refusalBook
	labels   labelling
	guards   recent.Table[cf.Guard]

	hasKeytab bool
}

// New returns the file system of the volumes in a map. Unless current is nil, it
// serves only while that says that the map is recent.
func New(volumes vldb.Source, fabric cf.Fabric, current func() bool) *FS {
	return &FS{volumes: volumes, router: route.New(fabric, sched.System{}), current: current, names: names.New(names.Config{}), refusals: newRefusalBook()}
}

func (fs *FS) isCurrent() bool { return fs.current == nil || fs.current() }

// Caller is who asks, and how. It serves one request at a time.
type Caller struct {
	Client netip.Addr
	// Port, TLS and Certified are those of rpc.Peer.
	Port           uint16
	TLS, Certified bool
	Security       vldb.Security
	Principal      *rpc.Principal // with Kerberos; it decides Anonymous and Claimed
	Purpose        Purpose
	Anonymous      bool
	Claimed        cf.Credentials // before squashing
	Request        cf.RequestID
	NoWait         bool            // see cf.Call
	Abandoned      <-chan struct{} // ends parking
	// Holder, Opened and Peek are those of cf.Call.
	Holder       cf.Holder
	Opened, Peek bool
	// Patience is how long a request waits for a delegation to come back, before cf.ErrRecalling.
	Patience time.Duration
	// Forestall sends cf.Forestall in place of a change other than a write.
	Forestall bool

	call     cf.Call
	squashed []uint32
	entered  []Visit
	parked   bool // at some time during this request
	pricing  bool // the request is yet to be served, and its refusal counts then
}

// File is a file that a caller may reach.
type File struct {
	volume *vldb.Volume
	export *vldb.ExportRule
	id     cf.FileID
	epoch  uint32
	tree   cf.SnapshotID // a snapshot, liveTree or listTree
	top    uint64        // of a directory in a snapshot: the inode at which that was entered
}

// Volume returns the id of the file's volume.
func (f File) Volume() cf.VolumeID { return f.volume.ID }

func (f File) writable() bool { return f.isLive() && !f.export.ReadOnly }

// Exported returns the volumes that some client may mount.
func (fs *FS) Exported() []*vldb.Volume {
	return slices.DeleteFunc(slices.Clone(fs.volumes.Map().Volumes), func(v *vldb.Volume) bool {
		return v.State != vldb.Online || !slices.ContainsFunc(v.Exports, func(rule vldb.ExportRule) bool {
			return len(rule.Clients)+len(rule.Hosts) > 0
		})
	})
}

// Root returns the root directory of the volume with the given name. See Resolve about refusals.
func (fs *FS) Root(c *Caller, name string) (File, error) {
	if err := fs.park(c, func() error { return nil }); err != nil {
		return File{}, err
	}
	volume := fs.volumes.Map().VolumeNamed(name)
	if !isOnline(volume) {
		return File{}, cf.ErrNotFound
	}
	root := File{id: cf.Root}
	err := fs.enter(c, &root, volume)
	return root, err
}

func isOnline(v *vldb.Volume) bool { return v != nil && v.State == vldb.Online }

// send makes an attempt, which finds its call in c.call. While a member is not
// serving or a delegation is being recalled, it tries again, each time by the newest map.
func (fs *FS) send(c *Caller, f *File, attempt func() error) error {
	addressed := func() error {
		if err := fs.refresh(c, f); err != nil {
			return err
		}
		c.call = cf.Call{} // and then field by field: a literal is built on the stack and copied
		c.call.Epoch, c.call.Snapshot, c.call.Request, c.call.Holder = f.epoch, f.tree, c.Request, c.Holder
		c.call.NoWait, c.call.Opened, c.call.Peek = c.NoWait, c.Opened, c.Peek
		if err := fs.credentials(c, f, &c.call.Caller); err != nil {
			return err
		}
		return fs.countDenial(attempt())
	}
	err := fs.park(c, addressed)
	if err == nil || !errors.Is(err, cf.ErrRecalling) {
		return err
	}
	_ = fs.router.Persist(c.Patience, c.Abandoned, func() error {
		if err = fs.park(c, addressed); errors.Is(err, cf.ErrRecalling) {
			return cf.ErrUnavailable
		}
		return nil
	})
	return err
}

// AwaitQuorum parks a call for as long as the N-blade is out of touch with its cluster.
func (fs *FS) AwaitQuorum(c *Caller) error { return fs.park(c, func() error { return nil }) }

// park repeats an attempt while it, or the map, is unavailable.
func (fs *FS) park(c *Caller, attempt func() error) error {
	guarded := func() error {
		if !fs.isCurrent() {
			return cf.ErrUnavailable
		}
		return attempt()
	}
	switch err := guarded(); {
	case err == nil || !errors.Is(err, cf.ErrUnavailable):
		return err
	case c.NoWait:
		return cf.ErrWouldBlock
	default:
		c.parked = true
		return fs.router.Persist(maxParked, c.Abandoned, guarded)
	}
}

// sendHome is send for an operation on the member that has a file's attributes.
func (fs *FS) sendHome(c *Caller, f *File, op func(cf.Blade) error) error {
	return fs.send(c, f, func() error { return fs.router.AtHome(f.volume, &c.call, f.id, op) })
}
