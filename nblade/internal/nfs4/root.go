package nfs4

import (
	"errors"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade/internal/routing"
)

// The pseudo root (RFC 8881, 7.3) is a read-only file system of one directory, in which
// the volumes that the client may use are mounted. A volume is one file system, with
// its snapshots: their files differ in fileid, as in NFSv3, and need no mounts.

const (
	// rootHandle is shorter than that of any file.
	rootHandle = "sheaf:/\x00"
	rootFSID   = 0 // no volume has it
	rootFileID = 1
)

// mountPoint returns the fileid, and the cookie, of a volume's name in the pseudo root.
func mountPoint(volume cf.VolumeID) uint64 { return lastReservedCookie + uint64(volume) }

func (o *object) fsid() uint64 {
	if o.kind == pseudoRoot {
		return rootFSID
	}
	return uint64(o.file.Volume())
}

func (o *object) fileID() uint64 {
	if o.kind == pseudoRoot {
		return rootFileID
	}
	return o.file.Number(o.attr.ID)
}

func (o *object) mountedOnFileID() uint64 {
	if o.kind == volumeFile && o.file.IsRoot() {
		return mountPoint(o.file.Volume())
	}
	return o.fileID()
}

func (c *compound) putHandleOf(o *object) {
	if o.kind == pseudoRoot {
		c.out.String(rootHandle)
	} else {
		c.putHandle(o.file)
	}
}

// findVolume is find in the pseudo root. A volume with no rule for the client is not there.
func (c *compound) findVolume(name []byte) (routing.File, error) {
	root, err := c.fs.Root(&c.caller, string(name))
	if errors.Is(err, routing.ErrNoRule) {
		return root, errNoEnt
	}
	if err == nil {
		err = c.fs.StatExports(&c.caller, &c.found.Dir)
	}
	if err == nil {
		err = c.fs.GetAttr(&c.caller, root, &c.found.File)
	}
	return root.Sibling(&c.found.File), err
}

// listVolumes is READDIR of the pseudo root.
func (c *compound) listVolumes(list *listing) (eof bool, err error) {
	roots, err := c.fs.Roots(&c.caller)
	if err != nil {
		return false, err
	}
	for _, root := range roots {
		cookie := mountPoint(root.Volume())
		if cookie <= list.cookie {
			continue
		}
		entry := &c.entry
		entry.set(root, nil)
		entry.attr.ID = cf.Root
		var failure error
		if list.needsAttrs() {
			if failure = c.learnUsage(entry, list.asked); failure == nil {
				failure = c.stat(entry)
				entry.file = root.Sibling(&entry.attr)
			}
		}
		if cf.StatusOf(failure) == cf.ErrStale {
			continue // it has just been deleted
		}
		if fits, err := c.putEntry(list, cookie, []byte(root.VolumeName()), failure); !fits {
			return false, err
		}
	}
	return true, nil
}
