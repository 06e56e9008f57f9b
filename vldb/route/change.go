package route

import (
	"errors"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
)

// maxVanished bounds the files that one create finds, and sees removed before it reaches them.
const maxVanished = 64

// Change sends a change of names, or of a file at its home. Attributes of a split directory are left out of
// the outcome, but for those that a SetAttr gave it. With forestall it sends cf.Forestall in its place.
func (r *Router) Change(v *vldb.Volume, c *cf.Call, change cf.Change, forestall bool, res *cf.Outcome) (err error) {
	switch op := change.(type) {
	case *cf.Create:
		err = r.create(v, c, op, forestall, res)
	case *cf.Remove:
		err = r.changeName(v, c, op.Dir, op.Name, change, forestall, res)
	case *cf.Rename:
		err = r.changeName(v, c, op.Dir, op.Name, change, forestall, res)
	case *cf.Link:
		err = r.changeName(v, c, op.Dir, op.Name, change, forestall, res)
	case cf.FileChange:
		file, _ := op.Touches()
		err = r.changeAtHome(v, c, file, change, forestall, res)
	default:
		return cf.ErrInvalid
	}
	if _, sets := change.(*cf.SetAttr); sets && isPartial(&res.File.After) {
		res.File.Before = cf.Stamp{}
		_ = r.GetAttr(v, c, res.File.After.ID, &res.File.After) // or else they are left out too
	}
	for _, d := range [...]*cf.Delta{&res.File, &res.Dir, &res.ToDir} {
		if isPartial(&d.After) && (d != &res.File || d.Before != cf.Stamp{}) {
			*d = cf.Delta{}
		}
	}
	return err
}

func (r *Router) changeAtHome(v *vldb.Volume, c *cf.Call, file cf.FileID, change cf.Change, forestall bool, res *cf.Outcome) error {
	if forestall {
		change = new(cf.Forestall)
	}
	return r.AtHome(v, c, file, func(b cf.Blade) error { return b.Change(c, change, res) })
}

func (r *Router) changeName(v *vldb.Volume, c *cf.Call, dir cf.FileID, name []byte, change cf.Change, forestall bool, res *cf.Outcome) error {
	if forestall {
		change = &cf.Forestall{Dir: dir, Name: name}
	}
	err := r.AtName(v, c, dir, name, func(b cf.Blade) error { return b.Change(c, change, res) })
	if err == nil || !errors.Is(err, cf.ErrStale) {
		return err
	}
	if found, first := r.replyOfPart(v, c, dir, name, res); found {
		return first
	}
	if forestall {
		return cf.ErrFenced
	}
	return err
}

// replyOfPart looks for the first answer to a change in a directory that is gone, and may have been split.
func (r *Router) replyOfPart(v *vldb.Volume, c *cf.Call, dir cf.FileID, name []byte, res *cf.Outcome) (found bool, err error) {
	split := cf.Split{Parts: uint32(len(v.Members))}
	part := split.RangeOf((*cf.NameKey)(&v.NameKey).Bucket(name))
	if part == 0 || c.Request == (cf.RequestID{}) {
		return false, nil
	}
	var kept cf.FoundReply
	to := v.Part(dir.Inode, split, part)
	if err := r.Try(to, func(b cf.Blade) error { return b.FindReply(&cf.Call{Member: to.ID, Request: c.Request}, &kept) }); err != nil {
		return true, err
	}
	*res = kept.Reply.Outcome
	return kept.Found, kept.Reply.Status.Err()
}

// create opens a file that is there, and has another home, in a second step. Each
// round has an id that follows from the request's, so a repeat goes the same way.
func (r *Router) create(v *vldb.Volume, c *cf.Call, op *cf.Create, forestall bool, res *cf.Outcome) error {
	request := c.Request
	defer func() { c.Request = request }()
	for range maxVanished {
		err := r.changeName(v, c, op.Dir, op.Name, op, forestall, res)
		if err != nil || res.File.After.Valid() {
			return err
		}
		found, dir := *op, res.Dir
		found.Found = res.File.After.ID
		if err = r.changeAtHome(v, c, found.Found, &found, forestall, res); err == nil {
			res.Dir = dir
		}
		if !errors.Is(err, cf.ErrStale) {
			return err
		}
		if request != (cf.RequestID{}) {
			c.Request.Client[4]++
		}
	}
	return cf.ErrIO // the name has outlived its file
}
