package nfs3

import (
	"errors"

	"github.com/sheafnas/sheaf/nblade/internal/routing"
)

// statToMount is stat for the two procedures that a client may send while it mounts, when it has no
// Kerberos context yet (RFC 2623, 2.3.2). A volume's root answers them under any flavor, as it would anybody.
func (r *request) statToMount(handle []byte) (routing.File, error) {
	file, err := r.stat(handle)
	if err != nil && errors.Is(err, routing.ErrWrongSecurity) && file.IsRoot() {
		r.caller.Purpose, r.call.Sample.Failed = routing.ToNegotiate, false
		return r.stat(handle)
	}
	return file, err
}
