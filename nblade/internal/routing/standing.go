package routing

import (
	"errors"
	"net/netip"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/mac"
	"github.com/sheafnas/sheaf/vldb"
)

// What a front end keeps for a client, such as an open or a reply, passes no export rule by itself. These let it ask again.

// Entrance is a volume, and all that its rules can tell about a call.
type Entrance struct {
	Volume cf.VolumeID

	client                   netip.Addr
	reserved, tls, certified bool
	security                 vldb.Security
}

// Entrance returns the way by which the caller has reached a file.
func (c *Caller) Entrance(f File) Entrance {
	return Entrance{f.volume.ID, c.Client, c.Port < firstUnreservedPort, c.TLS, c.Certified, c.Security}
}

// Rule returns the export rule under which the file was reached.
func (f File) Rule() *vldb.ExportRule { return f.export }

// RuleAt returns the rule that a call would now be served under. It never waits, and
// counts no refusal. If it returns neither a rule nor closed, it cannot tell.
func (fs *FS) RuleAt(e Entrance) (rule *vldb.ExportRule, closed bool) {
	if !fs.isCurrent() {
		return nil, false
	}
	c := Caller{Client: e.client, Port: firstUnreservedPort, TLS: e.tls, Certified: e.certified, Security: e.security, NoWait: true}
	if e.reserved {
		c.Port--
	}
	var root File
	if err := fs.locate(&c, &root, fs.volumes.Map().Volume(e.Volume)); err != nil {
		return nil, errors.Is(err, ErrNoRule)
	}
	if c.unmet(root.export) != 0 {
		return nil, true
	}
	return root.export, false
}

// Visit is a volume that has let a caller in, and under which label.
type Visit struct {
	volume  cf.VolumeID
	subject mac.Subject
}

// Entered returns the caller's visits during this request.
func (c *Caller) Entered() []Visit { return c.entered }

// Admits returns nil if the caller could make the same visits now, as far as their volumes still exist.
func (fs *FS) Admits(c *Caller, visits []Visit) error {
	for _, visit := range visits {
		var root File
		switch err := fs.enter(c, &root, fs.volumes.Map().Volume(visit.volume)); {
		case errors.Is(err, cf.ErrStale):
		case err != nil:
			return err
		case root.volume.Labels && fs.Subject(c, root) != visit.subject:
			return cf.ErrAccess
		}
	}
	return nil
}
