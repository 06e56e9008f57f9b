package route

import (
	"errors"
	"sync/atomic"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
)

const (
	layoutBits = 14
	// maxReroutes bounds the clones of a file that one call keeps up with before its caller must send it again.
	maxReroutes = 3
)

// layouts remembers some of the files that are laid out like others, and of the directories that are split. Members refuse
// what was sent by the wrong layout, so a lost or stale hint costs only a question.
type layouts [1 << layoutBits]atomic.Pointer[layoutHint]

type layoutHint struct {
	volume   cf.VolumeID
	snapshot cf.SnapshotID
	file     cf.FileID
	layout   cf.Layout
	split    cf.Split
}

func (l *layouts) slot(v *vldb.Volume, c *cf.Call, file cf.FileID) *atomic.Pointer[layoutHint] {
	return &l[(file.Inode+uint64(v.ID)<<44+uint64(c.Snapshot)<<24)*0x9e3779b97f4a7c15>>(64-layoutBits)]
}

// getAttr asks a file's home, and notes the layout in the call and for later ones. No label
// keeps it out, so the caller's answer must not depend on the attributes: see getReadable.
func (r *Router) getAttr(v *vldb.Volume, c *cf.Call, file cf.FileID) (cf.Attr, error) {
	return r.getAttrAs(cf.Credentials{}, v, c, file)
}

func (r *Router) getAttrAs(who cf.Credentials, v *vldb.Volume, c *cf.Call, file cf.FileID) (attr cf.Attr, err error) {
	home := v.Home(file.Inode)
	err = r.Try(home, func(b cf.Blade) error {
		return b.GetAttr(&cf.Call{Member: home.ID, Caller: who, Snapshot: c.Snapshot}, file, &attr)
	})
	if err == nil {
		c.Layout = attr.Layout
		r.note(v, c, &attr)
	} else if errors.Is(err, cf.ErrStale) {
		r.note(v, c, &cf.Attr{ID: file})
	}
	return attr, err
}

func (r *Router) note(v *vldb.Volume, c *cf.Call, attr *cf.Attr) {
	if known := r.hintOf(v, c, attr.ID); attr.Layout != known.layout || attr.Split != known.split {
		r.layouts.slot(v, c, attr.ID).Store(&layoutHint{v.ID, c.Snapshot, attr.ID, attr.Layout, attr.Split})
	}
}

func (r *Router) hintOf(v *vldb.Volume, c *cf.Call, file cf.FileID) layoutHint {
	if h := r.layouts.slot(v, c, file).Load(); h != nil && h.volume == v.ID && h.snapshot == c.Snapshot && h.file == file {
		return *h
	}
	return layoutHint{}
}

// laidOut makes an attempt with the file's layout in the call.
func (r *Router) laidOut(v *vldb.Volume, c *cf.Call, file cf.FileID, attempt func() error) error {
	c.Layout = r.hintOf(v, c, file).layout
	for range maxReroutes {
		if err := attempt(); err == nil || !errors.Is(err, cf.ErrMisrouted) {
			return err
		}
		if c.NoWait {
			return cf.ErrWouldBlock
		}
		if _, err := r.getAttr(v, c, file); err != nil {
			return err
		}
	}
	return cf.ErrUnavailable
}

func locate(v *vldb.Volume, c *cf.Call, file cf.FileID, offset uint64) (vldb.Route, error) {
	l := c.Layout.Or(file, c.Epoch)
	return vldb.Locate(v, l.Inode, offset, l.Epoch)
}

// holders returns the members that hold a range, or its offset if it is empty, in the order of their stripes.
func holders(v *vldb.Volume, c *cf.Call, file cf.FileID, offset, length uint64) (all []*vldb.Member, err error) {
	for {
		to, err := locate(v, c, file, offset)
		if err != nil || len(all) > 0 && to.Member == all[0] {
			return all, err
		}
		if all = append(all, to.Member); to.Length >= length {
			return all, nil
		}
		offset, length = offset+to.Length, length-to.Length
	}
}
