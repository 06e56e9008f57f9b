package routing

import (
	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/acl"
)

// ReadACL returns the ACL that goes with attributes which the caller has been given. If there is
// one, the member is asked whether the caller may see it, since it may come from a cache that all share.
func (fs *FS) ReadACL(c *Caller, f File, attr *cf.Attr) (acl.ACL, error) {
	if !attr.Guard.HasACL() {
		return "", nil
	}
	var granted cf.Granted
	if err := fs.Access(c, f, &granted); err != nil {
		return "", err
	}
	if granted.Rights&cf.MayReadACL != 0 {
		g, err := fs.GuardOf(c, f, attr)
		return g.ACL, err
	}
	// Either it is denied, or the file has just lost its ACL.
	if err := fs.GetAttr(c, f, attr); err != nil || !attr.Guard.HasACL() {
		return "", err
	}
	return "", cf.ErrAccess
}
