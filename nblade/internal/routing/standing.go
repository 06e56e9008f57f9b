package routing

import (
	"errors"
	"net/netip"

	"github.com/sheafnas/sheaf/cf"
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

// Entered returns the volumes that have let the caller in during this request.
func (c *Caller) Entered() []cf.VolumeID { return c.entered }

// Admits returns nil if all of some volumes let the caller in, as far as they still exist.
func (fs *FS) Admits(c *Caller, volumes []cf.VolumeID) error {
	for _, id := range volumes {
		if err := fs.enter(c, new(File), fs.volumes.Map().Volume(id)); err != nil && !errors.Is(err, cf.ErrStale) {
			return err
		}
	}
	return nil
}
