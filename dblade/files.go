package dblade

import (
	"errors"
	"fmt"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade/internal/pcpi"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
	"github.com/sheafnas/sheaf/vldb"
)

var _ cf.Blade = (*Blade)(nil)

// onCopy runs an operation on this node's copy, repairing what it finds damaged.
func (b *Blade) onCopy(c *cf.Call, operation func(*run) error) error {
	r := b.replica(c.Member)
	if r == nil {
		return b.logged(c.Member, b.absence(c.Member))
	}
	err := operation(r.running.Load())
	if err == nil || !errors.Is(err, cf.ErrWouldBlock) && !errors.Is(err, cf.ErrUnavailable) {
		b.served.Add(1)
	}
	if _, refusal := errors.AsType[cf.Status](err); refusal || err == nil {
		return err
	}
	if len(b.others(r.id)) == 0 {
		return b.logged(r.id, err)
	}
	if r.member().Err() != nil || b.agg.Fault() != nil {
		return cf.ErrUnavailable // another copy will take over
	}
	if c.NoWait {
		return cf.ErrWouldBlock
	}
	err = b.revive.Mending(r.ctx, func() error { return operation(r.running.Load()) })
	if r.member().Err() != nil || b.condemnFor(r, err) {
		return cf.ErrUnavailable
	}
	return b.logged(r.id, err)
}

// absence explains a member that is not here. Only a member may call a file stale:
// its stripes are dropped on that word.
func (b *Blade) absence(id cf.MemberID) error {
	m := b.config.Volumes.Map()
	placed := m.Member(id)
	if placed != nil && m.Volume(id.Volume()).State == vldb.Online && len(b.others(id)) == 0 && placed.Copies[0] == b.config.Node {
		return fmt.Errorf("the only copy of member %d is missing from the disk", uint32(id))
	}
	return cf.ErrUnavailable
}

// inVolume is onMember for an operation that needs to know the other members.
func (b *Blade) inVolume(c *cf.Call, operation func(*run, *vldb.Volume) error) error {
	v := b.config.Volumes.Map().Volume(c.Member.Volume())
	if v == nil {
		return cf.ErrUnavailable
	}
	return b.onMember(c, func(r *run) error { return operation(r, v) })
}

// GetAttr implements cf.Files.
func (b *Blade) GetAttr(c *cf.Call, file cf.FileID, res *cf.Attr) error {
	if c.Tokens != nil {
		return b.granting(c, file, nil, func() error { return b.GetAttr(c, file, res) })
	}
	res.Type = 0
	if c.Peek {
		return b.onMember(c, func(r *run) error { return r.arbiter.GetAttr(c, file, res) })
	}
	return b.onMember(c, func(r *run) error { return r.member.GetAttr(c, file, res) })
}

// GetAttrs implements cf.Files.
func (b *Blade) GetAttrs(c *cf.Call, files *cf.Attrs) error {
	return b.onMember(c, func(r *run) error { return r.member.GetAttrs(c, *files) })
}

// Lookup implements cf.Files.
func (b *Blade) Lookup(c *cf.Call, dir cf.FileID, name []byte, res *cf.Found) error {
	if c.Tokens != nil {
		return b.granting(c, dir, &res.File, func() error { return b.Lookup(c, dir, name, res) })
	}
	res.File.Type, res.Dir.Type = 0, 0
	return b.onMember(c, func(r *run) error { return r.member.Lookup(c, dir, name, res) })
}

// Access implements cf.Files.
func (b *Blade) Access(c *cf.Call, file cf.FileID, res *cf.Granted) error {
	if c.Tokens != nil {
		return b.granting(c, file, nil, func() error { return b.Access(c, file, res) })
	}
	res.Attr.Type, res.Rights = 0, 0
	return b.onMember(c, func(r *run) error { return r.member.Access(c, file, res) })
}

// GetGuard implements cf.Files.
func (b *Blade) GetGuard(c *cf.Call, file cf.FileID, res *cf.Guarded) error {
	*res = cf.Guarded{}
	return b.onMember(c, func(r *run) error { return r.member.GetGuard(c, file, res) })
}

// ReadLink implements cf.Files.
func (b *Blade) ReadLink(c *cf.Call, file cf.FileID, res *cf.Target) error {
	if c.Tokens != nil {
		return b.granting(c, file, nil, func() error { return b.ReadLink(c, file, res) })
	}
	res.Attr.Type = 0
	return b.onMember(c, func(r *run) error { return r.member.ReadLink(c, file, res) })
}

// Read implements cf.Files.
func (b *Blade) Read(c *cf.Call, file cf.FileID, offset uint64, buf []byte, res *cf.Data) error {
	if c.Tokens != nil {
		return b.granting(c, file, nil, func() error { return b.Read(c, file, offset, buf, res) })
	}
	res.Attr.Type, res.Count, res.EOF = 0, 0, false
	return b.inVolume(c, func(r *run, v *vldb.Volume) error {
		return r.arbiter.Past(c, func() error { return r.keeper.Read(v, c, file, offset, buf, res) })
	})
}

// Seek implements cf.Files.
func (b *Blade) Seek(c *cf.Call, file cf.FileID, op cf.Sought, res *cf.Position) error {
	*res = cf.Position{}
	return b.inVolume(c, func(r *run, v *vldb.Volume) error {
		return r.arbiter.Past(c, func() error { return r.keeper.Seek(v, c, file, op, res) })
	})
}

// ReadDir implements cf.Files.
func (b *Blade) ReadDir(c *cf.Call, dir cf.FileID, page cf.Page, res *cf.Listing) error {
	res.Dir.Type = 0
	return b.onMember(c, func(r *run) error { return r.member.ReadDir(c, dir, page, res) })
}

// Usage implements cf.Files.
func (b *Blade) Usage(c *cf.Call, res *cf.Usage) error {
	room := b.store.Room()
	if !c.NoWait {
		room = b.store.Measure() // a growing aggregate asks its file system
	}
	return b.inVolume(c, func(r *run, v *vldb.Volume) error {
		err := r.member.Usage(c, v.Size, res)
		res.Free = min(res.Free, room)
		res.FreeFiles = res.Free / wafl.InodeBytes
		return err
	})
}

// Change implements cf.Files.
func (b *Blade) Change(c *cf.Call, change cf.Change, res *cf.Outcome) error {
	if c.Tokens != nil {
		return b.changeRecalling(c, change, res)
	}
	if *res = (cf.Outcome{}); c.NoWait {
		return cf.ErrWouldBlock
	}
	if c.Snapshot != 0 {
		return cf.ErrReadOnly
	}
	bytes := 0
	if write, ok := change.(*cf.Write); ok {
		bytes = len(write.Data)
	}
	b.revive.Pace(c.Member, bytes)
	err := b.onMember(c, func(r *run) error { return r.arbiter.Change(c, change, res) })
	if err != nil {
		b.paceRefusal(change, err)
	}
	return err
}

// log is Change once no claim is in the way.
func (b *Blade) log(r *run, c *cf.Call, change cf.Change, res *cf.Outcome) error {
	v := b.config.Volumes.Map().Volume(c.Member.Volume())
	if v == nil {
		return cf.ErrUnavailable
	}
	if _, isShare := change.(*cf.Span); isShare {
		return r.keeper.Change(v, c, change, res)
	}
	class := pcpi.ClassOf(change)
	if err := r.gate.Enter(class); err != nil {
		return err
	}
	finish, err := r.lead.Change(v, c, change, res)
	r.leaveAfter(b.tasks, class, finish)
	return err
}

// Report implements cf.Stripes.
func (b *Blade) Report(c *cf.Call, report *cf.Report, res *cf.Home) error {
	res.Attr.Type = 0
	return b.onMember(c, func(r *run) error { return r.member.Report(c, b.time(), report, res) })
}

// Compare implements cf.Stripes.
func (b *Blade) Compare(c *cf.Call, theirs cf.Tally, ours *cf.Tally) error {
	return b.inVolume(c, func(r *run, v *vldb.Volume) error { return r.keeper.Compare(v, c, theirs, ours) })
}

// Obey implements cf.Stripes.
func (b *Blade) Obey(c *cf.Call, file cf.FileID) error {
	if c.NoWait {
		return cf.ErrWouldBlock
	}
	return b.inVolume(c, func(r *run, v *vldb.Volume) error { return r.keeper.Obey(v, file) })
}

// Stage implements cf.Stripes. No marker holds it, since the clone has passed that of its home.
func (b *Blade) Stage(c *cf.Call, op *cf.Stage) error {
	if c.NoWait {
		return cf.ErrWouldBlock
	}
	return b.inVolume(c, func(r *run, v *vldb.Volume) error { return r.keeper.Stage(v, op) })
}
