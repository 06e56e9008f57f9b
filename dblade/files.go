package dblade

import (
	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/dblade/internal/member"
)

var _ cf.Blade = (*Blade)(nil)

func (b *Blade) onMember(c *cf.Call, operation func(*member.Member) error) error {
	m := b.member(c.Member)
	if m == nil {
		return cf.ErrStale
	}
	return b.logged(c.Member, operation(m))
}

// limit returns the member's share of its volume's size.
func (b *Blade) limit(id cf.MemberID) (uint64, error) {
	v := b.config.Volumes.Map().Volume(id.Volume())
	if v == nil {
		return 0, cf.ErrStale
	}
	return v.Size / uint64(max(len(v.Members), 1)), nil
}

// GetAttr implements cf.Files.
func (b *Blade) GetAttr(c *cf.Call, file cf.FileID, res *cf.Attr) error {
	res.Type = 0
	return b.onMember(c, func(m *member.Member) error { return m.GetAttr(c, file, res) })
}

// Lookup implements cf.Files.
func (b *Blade) Lookup(c *cf.Call, dir cf.FileID, name []byte, res *cf.Found) error {
	res.File.Type, res.Dir.Type = 0, 0
	return b.onMember(c, func(m *member.Member) error { return m.Lookup(c, dir, name, res) })
}

// Access implements cf.Files.
func (b *Blade) Access(c *cf.Call, file cf.FileID, res *cf.Granted) error {
	res.Attr.Type, res.Rights = 0, 0
	return b.onMember(c, func(m *member.Member) error { return m.Access(c, file, res) })
}

// ReadLink implements cf.Files.
func (b *Blade) ReadLink(c *cf.Call, file cf.FileID, res *cf.Target) error {
	res.Attr.Type = 0
	return b.onMember(c, func(m *member.Member) error { return m.ReadLink(c, file, res) })
}

// Read implements cf.Files.
func (b *Blade) Read(c *cf.Call, file cf.FileID, offset uint64, buf []byte, res *cf.Data) error {
	res.Attr.Type, res.Count, res.EOF = 0, 0, false
	return b.onMember(c, func(m *member.Member) error { return m.Read(c, file, offset, buf, res) })
}

// ReadDir implements cf.Files.
func (b *Blade) ReadDir(c *cf.Call, dir cf.FileID, page cf.Page, res *cf.Listing) error {
	res.Dir.Type = 0
	return b.onMember(c, func(m *member.Member) error { return m.ReadDir(c, dir, page, res) })
}

// Usage implements cf.Files.
func (b *Blade) Usage(c *cf.Call, res *cf.Usage) error {
	limit, err := b.limit(c.Member)
	if err != nil {
		return err
	}
	return b.onMember(c, func(m *member.Member) error { return m.Usage(c, limit, res) })
}

// Change implements cf.Files.
func (b *Blade) Change(c *cf.Call, change cf.Change, res *cf.Outcome) error {
	*res = cf.Outcome{}
	if c.NoWait {
		return cf.ErrWouldBlock
	}
	limit, err := b.limit(c.Member)
	if err != nil {
		return err
	}
	return b.onMember(c, func(m *member.Member) error {
		return m.Change(cf.Command{Time: b.time(), Limit: limit, Caller: c.Caller, Request: c.Request, Change: change}, res)
	})
}
