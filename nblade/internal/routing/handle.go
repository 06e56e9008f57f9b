package routing

import (
	"encoding/binary"
	"time"

	"github.com/dchest/siphash"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
)

// The offsets of a handle's fields, which are big-endian. Clients keep handles
// for as long as they are mounted, so a new layout needs a new version.
const (
	atVersion    = 0
	atVolume     = 4
	atTree       = 8
	atInode      = 12
	atUniquifier = 20
	atEpoch      = 28
	atTop        = 32 // left out in the live tree
	// Last comes the tag: SipHash-2-4 of all before it.
	tagSize = 8

	liveHandleSize = atTop + tagSize
	maxHandleSize  = atTop + 8 + tagSize

	handleVersion = 1
)

// HandleSize returns the length of the file's handle. Those that its listing gives are no longer.
func (f File) HandleSize() int {
	if f.isLive() {
		return liveHandleSize
	}
	return maxHandleSize
}

// PutHandle writes the file's handle, which is the same on every N-blade, into
// the first HandleSize bytes of handle.
func (f File) PutHandle(handle []byte) {
	binary.BigEndian.PutUint32(handle[atVersion:], handleVersion)
	binary.BigEndian.PutUint32(handle[atVolume:], uint32(f.volume.ID))
	binary.BigEndian.PutUint32(handle[atTree:], uint32(f.tree))
	binary.BigEndian.PutUint64(handle[atInode:], f.id.Inode)
	binary.BigEndian.PutUint64(handle[atUniquifier:], f.id.Uniquifier)
	binary.BigEndian.PutUint32(handle[atEpoch:], f.epoch)
	if !f.isLive() {
		binary.BigEndian.PutUint64(handle[atTop:], f.top)
	}
	atTag := f.HandleSize() - tagSize
	binary.BigEndian.PutUint64(handle[atTag:], tag(f.volume, handle[:atTag]))
}

// Resolve returns the file that a handle names, if the caller may reach it.
// Whether the file still exists is for its member to say. With a Refusal that IsDemand, the file is
// returned too: it tells its Flavors, and every operation on it is refused again.
func (fs *FS) Resolve(c *Caller, handle []byte) (File, error) {
	if len(handle) != liveHandleSize && len(handle) != maxHandleSize || binary.BigEndian.Uint32(handle[atVersion:]) != handleVersion {
		return File{}, cf.ErrBadHandle
	}
	volume, err := fs.volume(c, cf.VolumeID(binary.BigEndian.Uint32(handle[atVolume:])))
	if err != nil {
		return File{}, err
	}
	if atTag := len(handle) - tagSize; volume == nil || binary.BigEndian.Uint64(handle[atTag:]) != tag(volume, handle[:atTag]) {
		return File{}, cf.ErrStale
	}
	f := File{
		id: cf.FileID{
			Inode:      binary.BigEndian.Uint64(handle[atInode:]),
			Uniquifier: binary.BigEndian.Uint64(handle[atUniquifier:]),
		},
		epoch: binary.BigEndian.Uint32(handle[atEpoch:]),
		tree:  cf.SnapshotID(binary.BigEndian.Uint32(handle[atTree:])),
	}
	if !f.isLive() && !f.isList() {
		if err := fs.awaitSnapshot(c, volume.ID, f.tree); err != nil {
			return File{}, err
		}
		f.top, volume = binary.BigEndian.Uint64(handle[atTop:]), fs.volumes.Map().Volume(volume.ID)
	}
	err = fs.enter(c, &f, volume)
	return f, err
}

// volume returns nil for a volume that does not exist. A map that may be old
// cannot say that, nor turn a client away.
func (fs *FS) volume(c *Caller, id cf.VolumeID) (*vldb.Volume, error) {
	if err := fs.park(c, func() error { return nil }); err != nil {
		return nil, err
	}
	m := fs.volumes.Map()
	if v := m.Volume(id); fs.current == nil || !isNews(m, id) {
		return v, nil
	}
	if err := fs.awaitNews(c, func(m *vldb.Map) bool { return isNews(m, id) }); err != nil {
		return nil, err
	}
	return fs.volumes.Map().Volume(id), nil
}

func isNews(m *vldb.Map, id cf.VolumeID) bool {
	v := m.Volume(id)
	return id > m.Cluster.LastVolume || v != nil && v.State == vldb.Creating
}

// awaitSnapshot waits for a map that knows how the attempt with this id ended.
func (fs *FS) awaitSnapshot(c *Caller, volume cf.VolumeID, id cf.SnapshotID) error {
	undecided := func(m *vldb.Map) bool {
		v := m.Volume(volume)
		return v != nil && v.Snapshot(id) == nil && m.KeepsImage(v, id)
	}
	if fs.current == nil || !undecided(fs.volumes.Map()) {
		return nil
	}
	return fs.awaitNews(c, undecided)
}

// newsWait is how long this node's map gets to learn of what another node already serves.
const newsWait = time.Second

// awaitNews waits while the map is behind. What never comes does not exist.
func (fs *FS) awaitNews(c *Caller, behind func(*vldb.Map) bool) error {
	if c.NoWait {
		return cf.ErrWouldBlock
	}
	_ = fs.router.Persist(newsWait, c.Abandoned, func() error {
		if behind(fs.volumes.Map()) {
			return cf.ErrUnavailable
		}
		return nil
	})
	return nil
}

func tag(volume *vldb.Volume, fields []byte) uint64 {
	key := volume.HandleKey[:]
	return siphash.Hash(binary.LittleEndian.Uint64(key), binary.LittleEndian.Uint64(key[8:]), fields)
}
