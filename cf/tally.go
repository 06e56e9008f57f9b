package cf

import "github.com/sheafnas/sheaf/cf/wire"

// Tally is the space that one member uses.
type Tally struct {
	Member MemberID
	Index  uint64 // in its log, which tells the later of two figures
	Used   uint64 // bytes
}

func (t *Tally) code(c *wire.Codec) {
	wire.Number(c, &t.Member)
	wire.Number(c, &t.Index)
	wire.Number(c, &t.Used)
}

func (r *remote) Compare(c *Call, ours Tally, theirs *Tally) error {
	return r.ask(c, arguments{op: opCompare, tally: ours}, nil, nil, theirs)
}
