// Package provision turns what was asked of a volume, in a command or in the
// configuration file, into work for the VOD.
//
// A file is applied by comparing it with the map, so a crash half-way leaves only
// fewer differences. The VLDB notes each setting that an administrator sets, in the
// same command, and refuses a starting node's change of it. So a restart undoes no
// command, whatever the file says and however the two race. `config apply` makes the
// same comparison as an administrator. Both try it all on a copy of the map first.
//
// Every node has a file, and they need not agree. The VLDB remembers a digest of
// each file that it has followed, and follows one of those again only at the word
// of a node that last started with the newest. So an outdated file undoes nothing.
package provision

import (
	"cmp"
	"net/netip"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/ontap/internal/value"
	"github.com/sheafnas/sheaf/vldb"
	"github.com/sheafnas/sheaf/vod"
)

// What a volume gets unless it asks for something else.
const (
	defaultSize        = 100 << 30 // a limit: nothing is reserved
	defaultStripeWidth = 1 << 20
	ownedMode          = 0o755
	// With no owner, and root squashed, nobody could write to a volume of mode 0755.
	sharedMode = 0o1777
)

// Volume is what was asked of a volume. What is zero or nil was not given.
type Volume struct {
	Name        string
	Size        value.Size
	Stripes     int
	Copies      int
	StripeWidth value.Size
	Mode        *value.Mode
	Owner       *value.Owner
	Exported    bool // whether Exports was given, even as an empty list
	Exports     []vldb.ExportRule
	Autodelete  *vldb.Autodelete
	Labels      *bool        `json:",omitempty"`
	Quotas      *Quotas      `json:",omitempty"`
	Limits      []vldb.Limit `json:",omitempty"`
	Origin      string       // FILE:LINE, for messages
}

// Spec fills in the defaults, for a cluster with the given addresses.
func (v *Volume) Spec(own []netip.Addr) vod.Spec {
	return vod.Spec{
		Name: v.Name, Size: uint64(cmp.Or(v.Size, defaultSize)), Root: v.root(),
		Stripes: v.Stripes, Copies: v.Copies, StripeWidth: v.stripeWidth(), Exports: v.exports(own),
		Labels: v.Labels != nil && *v.Labels,
	}
}

func (v *Volume) stripeWidth() uint64 { return uint64(cmp.Or(v.StripeWidth, defaultStripeWidth)) }

func (v *Volume) root() vldb.RootDir {
	if v.Owner == nil && v.Mode == nil {
		// Under fs.protected_regular, Linux lets root open a file in a sticky directory with O_CREAT only if
		// root or the directory's owner owns the file. What a squashed root creates is nobody's.
		return vldb.RootDir{Mode: sharedMode, UID: vldb.Nobody, GID: vldb.Nobody}
	}
	var root vldb.RootDir
	if v.Owner != nil {
		root = vldb.RootDir{Mode: ownedMode, UID: v.Owner.UID, GID: v.Owner.GID}
	}
	if v.Mode != nil {
		root.Mode = cf.Mode(*v.Mode)
	}
	return root
}

func (v *Volume) exports(own []netip.Addr) []vldb.ExportRule {
	if v.Exported {
		return v.Exports
	}
	return []vldb.ExportRule{value.NewRule(value.ThisMachine(own))}
}
