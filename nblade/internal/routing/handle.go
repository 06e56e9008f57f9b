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
	atSnapshot   = 8 // zero for the live volume
	atInode      = 12
	atUniquifier = 20
	atEpoch      = 28
	atTag        = 32 // SipHash-2-4 of all before it

	// HandleSize is the length of every handle.
	HandleSize = 40

	handleVersion = 1
)

// PutHandle writes the file's handle, which is the same on every N-blade, into
// the first HandleSize bytes of handle.
func (f File) PutHandle(handle []byte) {
	binary.BigEndian.PutUint32(handle[atVersion:], handleVersion)
	binary.BigEndian.PutUint32(handle[atVolume:], uint32(f.volume.ID))
	binary.BigEndian.PutUint32(handle[atSnapshot:], 0)
	binary.BigEndian.PutUint64(handle[atInode:], f.id.Inode)
	binary.BigEndian.PutUint64(handle[atUniquifier:], f.id.Uniquifier)
	binary.BigEndian.PutUint32(handle[atEpoch:], f.epoch)
	binary.BigEndian.PutUint64(handle[atTag:], tag(f.volume, handle))
}

// Resolve returns the file that a handle names, if the caller may reach it.
// Whether the file still exists is for its member to say.
func (fs *FS) Resolve(c *Caller, handle []byte) (File, error) {
	if len(handle) != HandleSize || binary.BigEndian.Uint32(handle[atVersion:]) != handleVersion {
		return File{}, cf.ErrBadHandle
	}
	volume, err := fs.volume(c, cf.VolumeID(binary.BigEndian.Uint32(handle[atVolume:])))
	if err != nil {
		return File{}, err
	}
	if volume == nil || binary.BigEndian.Uint64(handle[atTag:]) != tag(volume, handle) ||
		binary.BigEndian.Uint32(handle[atSnapshot:]) != 0 {
		return File{}, cf.ErrStale
	}
	f := File{
		id: cf.FileID{
			Inode:      binary.BigEndian.Uint64(handle[atInode:]),
			Uniquifier: binary.BigEndian.Uint64(handle[atUniquifier:]),
		},
		epoch: binary.BigEndian.Uint32(handle[atEpoch:]),
	}
	err = f.enter(c, volume)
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
	if c.NoWait {
		return nil, cf.ErrWouldBlock
	}
	_ = fs.router.Persist(newsWait, c.Abandoned, func() error { // if it never comes, it is stale
		if m = fs.volumes.Map(); isNews(m, id) {
			return cf.ErrUnavailable
		}
		return nil
	})
	return m.Volume(id), nil
}

// newsWait is how long this node's map gets to learn of a volume that another node already serves.
const newsWait = time.Second

func isNews(m *vldb.Map, id cf.VolumeID) bool {
	v := m.Volume(id)
	return id > m.Cluster.LastVolume || v != nil && v.State == vldb.Creating
}

func tag(volume *vldb.Volume, handle []byte) uint64 {
	key := volume.HandleKey[:]
	return siphash.Hash(binary.LittleEndian.Uint64(key), binary.LittleEndian.Uint64(key[8:]), handle[:atTag])
}
