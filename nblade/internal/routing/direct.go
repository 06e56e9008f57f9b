package routing

import (
	"errors"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
)

// Direct I/O is that of a client which has chosen the node by the stripe. It is never forwarded, and never done
// after it was parked. The client may give up on this node and repeat a write through another, under
// another id. A write that could wait here, or travel on, could then land on top of later ones. One that only
// this node's own copy may log cannot: Raft puts it before those of the next leader, or nowhere.

// ErrElsewhere says that this node cannot serve a stripe now. A write may have happened all the same.
var ErrElsewhere = errors.New("the stripe is not served here")

// Width returns the size of the stripes of a file with a layout.
func (f File) Width(layout cf.Layout) uint64 {
	rules := f.volume.Rules
	return rules[min(int(layout.Or(f.id, f.epoch).Epoch), len(rules)-1)].Width
}

// Members returns those of the first stripes of a file with a layout, which then repeat.
func (f File) Members(layout cf.Layout) (members []*vldb.Member, err error) {
	l := layout.Or(f.id, f.epoch)
	if int(l.Epoch) >= len(f.volume.Rules) {
		return nil, cf.ErrStale
	}
	rule := &f.volume.Rules[l.Epoch]
	for turn := range uint64(len(rule.Members)) {
		to, err := vldb.Locate(f.volume, l.Inode, turn*rule.Width, l.Epoch)
		if err != nil {
			return nil, err
		}
		members = append(members, to.Member)
	}
	return members, nil
}

// Leader returns the node that led a member when this N-blade last called it, or else the one that should.
func (fs *FS) Leader(member *vldb.Member) cf.NodeID { return fs.router.Leader(member) }

// LedBy returns how many of the bytes that the caller has just read or written are in members that a node leads.
func (fs *FS) LedBy(node cf.NodeID, c *Caller, f File, offset uint64, length int) (led int) {
	for l := c.call.Layout.Or(f.id, f.epoch); length > 0; {
		to, err := vldb.Locate(f.volume, l.Inode, offset, l.Epoch)
		n := int(min(uint64(length), to.Length))
		if err != nil || n == 0 {
			break
		}
		if fs.router.Leader(to.Member) == node {
			led += n
		}
		offset, length = offset+uint64(n), length-n
	}
	return led
}

// Direct says where direct I/O may go, and as whom.
type Direct struct {
	Node   cf.NodeID // this one
	Layout cf.Layout // the file's, as the client was told
	// Holder and Opened stand in for the caller's, which go on naming the client that this node knows.
	Holder cf.Holder
	Opened bool
}

// ReadDirect is Read within one stripe of a member that this node leads.
func (fs *FS) ReadDirect(c *Caller, f File, d Direct, offset uint64, buf []byte, res *cf.Data) error {
	return fs.sendDirect(c, &f, d, offset, len(buf), func(blade cf.Blade) error { return blade.Read(&c.call, f.id, offset, buf, res) })
}

// WriteDirect is Write within one stripe of a member that this node leads.
func (fs *FS) WriteDirect(c *Caller, f File, d Direct, op *cf.Write, res *cf.Outcome) error {
	op.File, op.Data = f.id, op.Data[:min(len(op.Data), cf.MaxIO)]
	return fs.sendDirect(c, &f, d, op.Offset, len(op.Data), func(blade cf.Blade) error {
		switch *res = (cf.Outcome{}); {
		case !f.writable():
			return cf.ErrReadOnly
		case op.Offset > cf.MaxFileSize-uint64(len(op.Data)):
			return cf.ErrTooBig
		default:
			return blade.Change(&c.call, op, res)
		}
	})
}

func (fs *FS) sendDirect(c *Caller, f *File, d Direct, offset uint64, length int, op func(cf.Blade) error) error {
	return fs.send(c, f, func() error {
		l := d.Layout.Or(f.id, f.epoch)
		to, err := vldb.Locate(f.volume, l.Inode, offset, l.Epoch)
		if err != nil {
			return err
		}
		if c.parked || uint64(length) > to.Length {
			return ErrElsewhere
		}
		c.call.Member, c.call.Layout, c.call.Holder, c.call.Opened = to.Member.ID, d.Layout, d.Holder, d.Opened
		err = fs.router.At(d.Node, op)
		if err != nil && (errors.Is(err, cf.ErrUnavailable) || errors.Is(err, cf.ErrMisrouted) || errors.Is(err, cf.ErrRecalling)) {
			return ErrElsewhere
		}
		return err
	})
}
