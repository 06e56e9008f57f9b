package route

import (
	"errors"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/vldb"
)

// These take a call that lacks only its member, and put together what several members have. Attributes
// that are only an extra, such as those of the directory in a lookup, are left out if the directory is split.

// AtHome runs an operation on the member that has a file's attributes.
func (r *Router) AtHome(v *vldb.Volume, c *cf.Call, file cf.FileID, op func(cf.Blade) error) error {
	home, err := vldb.Locate(v, file.Inode, 0, c.Epoch)
	if err != nil {
		return err
	}
	c.Member, c.Part = home.Member.ID, false
	return r.Try(home.Member, op)
}

// atKey runs an operation on the member that has a key of a directory, which is worked out only if that is split.
func (r *Router) atKey(v *vldb.Volume, c *cf.Call, dir cf.FileID, key func() uint64, op func(cf.Blade) error) (err error) {
	for range maxReroutes {
		split, part := r.hintOf(v, c, dir).split, uint32(0)
		if split.Parts != 0 {
			part = split.PartOf(key())
		}
		if part == 0 {
			err = r.AtHome(v, c, dir, op)
		} else {
			to := v.Part(dir.Inode, split, part)
			c.Member, c.Part = to.ID, true
			err = r.Try(to, op)
			c.Part = false
		}
		switch {
		case err == nil || !errors.Is(err, cf.ErrMisrouted):
			return err
		case c.NoWait:
			return cf.ErrWouldBlock
		}
		if _, err := r.getAttr(v, c, dir); err != nil && !errors.Is(err, cf.ErrStale) {
			return err
		}
	}
	return cf.ErrUnavailable
}

// AtName runs an operation on the member that has a name.
func (r *Router) AtName(v *vldb.Volume, c *cf.Call, dir cf.FileID, name []byte, op func(cf.Blade) error) error {
	return r.atKey(v, c, dir, func() uint64 { return (*cf.NameKey)(&v.NameKey).Bucket(name) }, op)
}

func isPartial(attr *cf.Attr) bool { return attr.Type == cf.Directory && attr.Split.Parts != 0 }

func dropPartial(attr *cf.Attr) {
	if isPartial(attr) {
		*attr = cf.Attr{ID: attr.ID}
	}
}

// maxSums bounds how often the parts of a directory are read for one answer.
const maxSums = 8

// GetAttr returns a file's attributes. Those of a split directory take a question to each part.
//
// The parts are read at different moments. That does not matter to the figures that only grow. But a
// subdirectory that moves could count twice, so they are read until none has come or gone in between.
// If they only came, or only went, the count passed through every value on its way, and so through
// that of the middle one of three rounds. If nothing else helps, all parts are held at once.
func (r *Router) GetAttr(v *vldb.Volume, c *cf.Call, file cf.FileID, res *cf.Attr) error {
	var earlier, last cf.Attr
	*res = cf.Attr{} // also if the home cannot be reached
	for left := maxSums; ; left-- {
		err := r.AtHome(v, c, file, func(b cf.Blade) error {
			*res = cf.Attr{}
			return b.GetAttr(c, file, res)
		})
		if err != nil || !isPartial(res) {
			return err
		}
		switch err = r.sum(v, c, res); {
		case err == nil && res.Nestings == last.Nestings:
			return nil
		case err == nil && earlier.Valid() && isOneWay(&earlier, res):
			*res = last
			return nil
		case err == nil && left <= 1:
			return r.countHeld(v, c, res)
		case err == nil:
			earlier, last = last, *res
		case !errors.Is(err, cf.ErrMisrouted):
			*res = cf.Attr{}
			return err
		case left <= 1:
			*res = cf.Attr{}
			return cf.ErrUnavailable
		}
	}
}

// isOneWay reports whether all that moved a directory's link count between two sums moved it the same way.
func isOneWay(from, to *cf.Attr) bool {
	return max(from.Links, to.Links)-min(from.Links, to.Links) == to.Nestings-from.Nestings && from.SameRules(to)
}

// countHeld takes the link count from a span that sets no attribute.
func (r *Router) countHeld(v *vldb.Volume, c *cf.Call, res *cf.Attr) error {
	var held cf.Outcome
	err := r.changeAtHome(v, &cf.Call{Epoch: c.Epoch, NoWait: c.NoWait}, res.ID, &cf.SetAttr{File: res.ID}, false, &held)
	if at := &held.File.After; err == nil {
		res.Links, res.Mode, res.UID, res.GID, res.Guard, res.Tree = at.Links, at.Mode, at.UID, at.GID, at.Guard, at.Tree
	} else if *res = (cf.Attr{}); errors.Is(err, cf.ErrNoSpace) {
		return cf.ErrUnavailable // a later round may do without
	}
	return err
}

// sum adds the other parts to the attributes of a home. It is cf.ErrMisrouted if they do not fit together.
func (r *Router) sum(v *vldb.Volume, c *cf.Call, res *cf.Attr) error {
	r.note(v, c, res)
	parts, err := r.parts(v, c, res)
	for i := 0; err == nil && i < len(parts); i++ {
		if !res.AddPart(&parts[i]) {
			return cf.ErrMisrouted
		}
	}
	res.Summed()
	return err
}

// parts returns the attributes of all the parts that a home says there are beside it.
func (r *Router) parts(v *vldb.Volume, c *cf.Call, home *cf.Attr) ([]cf.Attr, error) {
	id, split := home.ID, home.Split
	first := split.RangeOf(split.Frontier)
	parts, failures := make([]cf.Attr, split.Parts-first), make([]error, split.Parts-first)
	call := cf.Call{Part: true, Epoch: c.Epoch, Snapshot: c.Snapshot, NoWait: c.NoWait}
	r.each(c, len(parts), func(i int) {
		part, call := first+uint32(i), call
		to := v.Part(id.Inode, split, part)
		call.Member = to.ID
		failures[i] = r.Try(to, func(b cf.Blade) error { return b.GetAttr(&call, id, &parts[i]) })
		if failures[i] == nil && parts[i].Split.Frontier != max(split.Frontier, split.Start(part)) {
			failures[i] = cf.ErrMisrouted
		}
	})
	return parts, worst(failures)
}

// each asks several members at the same time, unless the call may not wait anyway.
func (r *Router) each(c *cf.Call, n int, ask func(int)) {
	if !c.NoWait {
		sched.Each(r.sched, n, ask)
		return
	}
	for i := range n {
		ask(i)
	}
}

// Access returns what the caller may do to a file.
func (r *Router) Access(v *vldb.Volume, c *cf.Call, file cf.FileID, res *cf.Granted) error {
	defer dropPartial(&res.Attr)
	return r.AtHome(v, c, file, func(b cf.Blade) error {
		*res = cf.Granted{}
		return b.Access(c, file, res)
	})
}

// ReadLink returns the target of a symbolic link.
func (r *Router) ReadLink(v *vldb.Volume, c *cf.Call, file cf.FileID, res *cf.Target) error {
	defer dropPartial(&res.Attr)
	return r.AtHome(v, c, file, func(b cf.Blade) error {
		*res = cf.Target{Path: res.Path[:0]}
		return b.ReadLink(c, file, res)
	})
}

// Lookup finds a name in a directory.
func (r *Router) Lookup(v *vldb.Volume, c *cf.Call, dir cf.FileID, name []byte, res *cf.Found) error {
	var gone cf.FileID
	for range maxReroutes {
		err := r.AtName(v, c, dir, name, func(b cf.Blade) error {
			*res = cf.Found{}
			return b.Lookup(c, dir, name, res)
		})
		if dropPartial(&res.Dir); err != nil || res.File.Valid() && !isPartial(&res.File) {
			return err
		}
		file, peek := res.File.ID, c.Peek
		c.Peek = false
		if err = r.GetAttr(v, c, file, &res.File); err != nil && errors.Is(err, cf.ErrLabel) {
			res.File.ID = file // for a listing, which keeps the name
		}
		if c.Peek = peek; err == nil || !errors.Is(err, cf.ErrStale) {
			return err
		}
		if file == gone {
			res.File.ID = file
			return cf.ErrIO // the name has outlived its file
		}
		gone = file
	}
	return cf.ErrUnavailable
}

// Observe is cf.Spans.Observe at a file's home or, with a name, at the part that has it.
func (r *Router) Observe(v *vldb.Volume, file cf.FileID, name []byte, res *cf.Observation) error {
	var c cf.Call
	return r.AtName(v, &c, file, orDot(name), func(b cf.Blade) error { return b.Observe(&c, file, name, res) })
}

func orDot(name []byte) []byte {
	if name == nil {
		return []byte(".")
	}
	return name
}
