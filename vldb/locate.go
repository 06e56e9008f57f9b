package vldb

import (
	"math"
	"slices"

	"github.com/sheafnas/sheaf/cf"
)

// Algorithm is a way of laying stripes over members.
type Algorithm string

// RoundRobin puts the first stripe on the file's home and the next ones on the
// other members in turn, starting at one that the inode number picks.
const RoundRobin Algorithm = "round-robin"

// StripingRule places the data of the files created in one epoch.
type StripingRule struct {
	Width     uint64    `json:"width"` // bytes in a stripe
	Algorithm Algorithm `json:"algorithm"`
	Members   []int     `json:"members"` // indexes into Volume.Members
}

// Allotment deals chunks of inode numbers to its members in turn, from
// FirstChunk up to the next allotment's. The first allotment starts at zero.
type Allotment struct {
	FirstChunk uint64 `json:"first_chunk"`
	Members    []int  `json:"members"` // indexes into Volume.Members
}

// Route says where to send an operation.
type Route struct {
	Member *Member
	Length uint64 // bytes from the offset on that the same member holds
}

// Locate returns the member that holds a byte of a file. Offset zero gives the
// file's home, which also holds its attributes and, for a directory, its names.
// For a file that is laid out like another, it takes that one's inode and epoch, and says
// nothing of the home. An epoch that the volume does not have is cf.ErrStale.
func Locate(v *Volume, inode, offset uint64, epoch uint32) (Route, error) {
	if uint64(epoch) >= uint64(len(v.Rules)) {
		return Route{}, cf.ErrStale
	}
	rule := &v.Rules[epoch]
	holder, length := v.home(inode), math.MaxUint64-offset
	if n := uint64(len(rule.Members)); n > 1 {
		length = rule.Width - offset%rule.Width
		if turn := offset / rule.Width % n; turn > 0 {
			holder = rule.other(holder, (inode%(n-1)+turn-1)%(n-1))
		}
	}
	return Route{Member: &v.Members[holder], Length: length}, nil
}

// CombOf returns the blocks that a member holds of a file with a layout, and whether there are any.
func (v *Volume) CombOf(l cf.Layout, id cf.MemberID) (cf.Comb, bool) {
	if int(l.Epoch) >= len(v.Rules) {
		return cf.Comb{}, false
	}
	rule := &v.Rules[l.Epoch]
	turns, width := uint64(len(rule.Members)), rule.Width/cf.BlockSize
	for turn := range turns {
		if to, _ := Locate(v, l.Inode, turn*rule.Width, l.Epoch); to.Member.ID == id {
			return cf.Comb{Period: turns * width, Start: turn * width, Width: width}, true
		}
	}
	return cf.Comb{}, false
}

// Alike reports whether two layouts put every stripe on the same member.
func (v *Volume) Alike(a, b cf.Layout) bool {
	stride := v.Stride(a.Epoch)
	return a.Epoch == b.Epoch && v.home(a.Inode) == v.home(b.Inode) && a.Inode%stride == b.Inode%stride
}

// Stride returns the distance between inode numbers of one home and epoch whose stripes lie in the same places.
func (v *Volume) Stride(epoch uint32) uint64 {
	if int(epoch) >= len(v.Rules) {
		return 1
	}
	return uint64(max(len(v.Rules[epoch].Members)-1, 1))
}

// Home returns the member that holds a file's attributes and first stripe.
func (v *Volume) Home(inode uint64) *Member { return &v.Members[v.home(inode)] }

// Part returns the member that has a part of a split directory. Part zero is at the home.
func (v *Volume) Part(inode uint64, split cf.Split, part uint32) *Member {
	home := v.home(inode)
	if part == 0 {
		return &v.Members[home]
	}
	return &v.Members[(home+int(part))%min(int(split.Parts), len(v.Members))]
}

// PartOf returns the member that has a key of a directory.
func (v *Volume) PartOf(inode uint64, split cf.Split, key uint64) *Member {
	return v.Part(inode, split, split.PartOf(key))
}

// ShareOf returns the inode numbers that a member gives to new files.
func (v *Volume) ShareOf(id cf.MemberID) cf.Share {
	members := v.Allotments[0].Members
	turn := slices.IndexFunc(members, func(i int) bool { return v.Members[i].ID == id })
	return cf.Share{Turn: uint64(turn), Turns: uint64(len(members))}
}

func (v *Volume) home(inode uint64) int {
	chunk := inode / cf.InodeChunk
	i := len(v.Allotments) - 1
	for v.Allotments[i].FirstChunk > chunk {
		i--
	}
	a := &v.Allotments[i]
	return a.Members[(chunk-a.FirstChunk)%uint64(len(a.Members))]
}

// other returns the nth of the rule's members, not counting the home.
func (r *StripingRule) other(home int, n uint64) int {
	if at := slices.Index(r.Members, home); at >= 0 && n >= uint64(at) {
		n++
	}
	return r.Members[n]
}
