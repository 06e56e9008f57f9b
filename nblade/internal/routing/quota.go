package routing

import (
	"cmp"
	"slices"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
)

// Quota returns the figures of a key in the volume that a path begins with, or cf.ErrNotFound if that has no quotas.
// A caller gets those of its own user and groups, and of the tree that the path leads into. Unsquashed root gets any,
// but labels hold it to that tree too, and keep out a client that may not read the volume's root.
func (fs *FS) Quota(c *Caller, path []string, key cf.QuotaKey) (state vldb.QuotaState, err error) {
	dir, err := fs.Root(c, path[0])
	if err != nil {
		return state, err
	}
	if !dir.volume.Quotas.Any() {
		return state, cf.ErrNotFound
	}
	var at cf.Found
	if key.Kind == cf.TreeQuota || dir.volume.Labels {
		err = fs.GetAttr(c, dir, &at.File)
		for i := 1; i < len(path) && err == nil && key.Kind == cf.TreeQuota; i++ {
			dir, err = fs.Lookup(c, dir, []byte(path[i]), &at)
		}
		if err != nil {
			return state, err
		}
	}
	err = fs.send(c, &dir, func() error {
		key := c.charged(key, dir.export)
		switch {
		case !maySee(&c.call.Caller, key, at.File.Tree):
			return cf.ErrAccess
		case key.Kind == cf.TreeQuota && !dir.volume.Quotas.HasTree(cf.TreeID(key.ID)):
			return cf.ErrNotFound
		}
		state, err = fs.router.RecentQuota(dir.volume, key)
		return err
	})
	return state, err
}

// charged turns a caller's own id into the one that its files get, which differs if it is squashed.
func (c *Caller) charged(key cf.QuotaKey, export *vldb.ExportRule) cf.QuotaKey {
	switch {
	case c.Anonymous || export.Squash != vldb.SquashAll && key.ID != 0:
	case key == cf.QuotaKey{Kind: cf.UserQuota, ID: c.Claimed.UID}:
		key.ID = c.call.Caller.UID
	case key == cf.QuotaKey{Kind: cf.GroupQuota, ID: c.Claimed.GID}:
		key.ID = c.call.Caller.GID
	}
	return key
}

// maySee reports whether a caller who has reached a tree may have the figures of a key.
func maySee(who *cf.Credentials, key cf.QuotaKey, reached cf.TreeID) bool {
	switch {
	case who.UID == 0 && (who.Label == "" || key.Kind != cf.TreeQuota):
		return true
	case key.Kind == cf.UserQuota:
		return key.ID == who.UID
	case key.Kind == cf.GroupQuota:
		return key.ID == who.GID || slices.Contains(who.Groups, key.ID)
	default:
		return key == vldb.TreeKey(reached)
	}
}

// narrowToTree turns the space of a volume into that of the quota tree that a file lies in, if there is one.
func (fs *FS) narrowToTree(c *Caller, f File, res *cf.Usage) error {
	if len(f.volume.Quotas.RulesOf(cf.TreeQuota)) == 0 || !f.isLive() {
		return nil
	}
	var attr cf.Attr
	if err := fs.router.GetAttr(f.volume, &c.call, f.id, &attr); err != nil || !f.volume.Quotas.HasTree(attr.Tree) {
		return err
	}
	tree, err := fs.router.RecentQuota(f.volume, vldb.TreeKey(attr.Tree))
	if err != nil {
		return err
	}
	now := cf.Time(time.Now().UnixNano())
	narrow := func(g vldb.Gauge, used, free *uint64) {
		if limit := cmp.Or(g.Hard, g.Soft); limit != 0 {
			*used, *free = g.Used, min(*free, g.Room(now), limit-min(limit, g.Used))
		}
	}
	narrow(tree.Bytes, &res.Used, &res.Free)
	narrow(tree.Files, &res.Files, &res.FreeFiles)
	return nil
}

// Room is the bytes that may be added to a file, by the quotas that its caller may see and by its volume.
type Room struct {
	Hard, Soft uint64 // until writes are refused, and until any limit is passed
	Used       uint64 // by the first of its tree, user and group that has a limit on bytes, or else by its volume
}

// Room returns the room of a file.
func (fs *FS) Room(c *Caller, f File, res *Room) error {
	if c.NoWait {
		return cf.ErrWouldBlock
	}
	return fs.send(c, &f, func() error {
		volume, err := fs.router.RecentUsage(f.volume)
		if *res = (Room{Hard: volume.Free, Soft: volume.Free, Used: volume.Used}); err != nil || !f.volume.Quotas.Any() || !f.isLive() {
			return err
		}
		var attr cf.Attr
		who, now := c.call.Caller, cf.Time(time.Now().UnixNano())
		if err := fs.router.GetAttr(f.volume, &c.call, f.id, &attr); err != nil {
			return err
		}
		for _, key := range [...]cf.QuotaKey{{Kind: cf.GroupQuota, ID: attr.GID}, {Kind: cf.UserQuota, ID: attr.UID}, vldb.TreeKey(attr.Tree)} {
			if limits := f.volume.Quotas.Limits(key); limits.SoftBytes|limits.HardBytes == 0 || !maySee(&who, key, attr.Tree) {
				continue
			}
			state, err := fs.router.RecentQuota(f.volume, key)
			if err != nil {
				return err
			}
			*res = Room{Hard: min(res.Hard, state.Bytes.Room(now)), Soft: min(res.Soft, state.Bytes.SoftRoom()), Used: state.Bytes.Used}
		}
		return nil
	})
}
