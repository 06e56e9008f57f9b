package routing

import (
	"errors"
	"slices"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade/internal/rpc"
	"github.com/sheafnas/sheaf/nblade/names"
	"github.com/sheafnas/sheaf/vldb"
)

// kerberosFlavors is indexed by rpc.Protection.
var kerberosFlavors = [...]vldb.Security{0: vldb.Sys, rpc.Authentication: vldb.Krb5, rpc.Integrity: vldb.Krb5i, rpc.Privacy: vldb.Krb5p}

// ProtectionOf returns the service of RPCSEC_GSS that a flavor stands for, or zero for vldb.Sys.
func ProtectionOf(flavor vldb.Security) rpc.Protection {
	return rpc.Protection(slices.Index(kerberosFlavors[:], flavor))
}

// AcceptKerberos tells the file system that this node has a keytab. It comes before the first call.
func (fs *FS) AcceptKerberos() { fs.hasKeytab = true }

// Offered returns which of some flavors to name to a client. Without a keytab that is
// only sys, if that is among them: a client that chose another would fail.
func (fs *FS) Offered(flavors []vldb.Security) []vldb.Security {
	if i := slices.Index(flavors, vldb.Sys); i >= 0 && !fs.hasKeytab {
		return flavors[i : i+1]
	}
	return flavors
}

// mapPrincipal says who a Kerberos caller is, before squashing. It runs for each
// attempt, so a changed mapping counts at once and contexts hold no ids.
func (fs *FS) mapPrincipal(c *Caller) error {
	c.Anonymous, c.Claimed = true, cf.Credentials{}
	if mapped := fs.volumes.Map().Principal(c.Principal.Name); mapped != nil {
		c.Anonymous, c.Claimed.UID, c.Claimed.GID = false, mapped.UID, mapped.GID
		return nil
	}
	if c.Principal.User == "" {
		return nil
	}
	switch user, err := fs.names.UserNamed(c.Principal.User, c.asker()); {
	case errors.Is(err, names.ErrGone):
		return ErrUserGone
	case errors.Is(err, names.ErrUnknown):
	case err != nil:
		return c.Undecided(err)
	case user.Name == c.Principal.User: // a directory may ignore case, and to a KDC Root is not root
		c.Anonymous, c.Claimed.UID, c.Claimed.GID = false, user.UID, user.GID
	}
	return nil
}
