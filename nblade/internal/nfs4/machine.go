package nfs4

import (
	"crypto/sha256"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade/internal/routing"
	"github.com/sheafnas/sheaf/nblade/internal/rpc"
)

// A client's name belongs to the principal that first used it. With SP4_MACH_CRED (RFC 8881,
// 2.10.8.3) so do its sessions: only that principal, with integrity, makes, binds and ends them.

const (
	kerberosPrefix = "krb5 "
	// maxSessionAddresses bounds those that a protected session takes requests from.
	maxSessionAddresses = 8
)

func opcodes(codes ...opcode) (b bitmap) {
	for _, code := range codes {
		b.add(attribute(code))
	}
	return b
}

var (
	// alwaysEnforced need the machine's principal, if a client has protection at all.
	alwaysEnforced = opcodes(opExchangeID, opCreateSession, opBindConnToSession, opDestroySession, opDestroyClientID)
	// cleanups may be sent by that principal for a user, whose ticket may have expired.
	cleanups = opcodes(opClose, opOpenDowngrade, opLockU, opDelegReturn, opTestStateid, opFreeStateid)
)

// machineOps is a state_protect_ops4. The zero value is SP4_NONE.
type machineOps struct{ enforced, allowed bitmap }

func (p *machineOps) isOn() bool { return !p.enforced.isEmpty() }

// principal names the caller in at most cf.MaxOwner bytes of text.
func (c *compound) principal() string {
	switch who := &c.call.Cred; {
	case who.Principal != nil && len(kerberosPrefix)+len(who.Principal.Name) > cf.MaxOwner:
		return fmt.Sprintf("%s%x", kerberosPrefix, sha256.Sum256([]byte(who.Principal.Name)))
	case who.Principal != nil:
		return kerberosPrefix + who.Principal.Name
	case who.Flavor == rpc.AuthSys:
		return fmt.Sprintf("uid %d", who.UID)
	default:
		return "none"
	}
}

func (who *identity) usesKerberos() bool { return strings.HasPrefix(who.principal, kerberosPrefix) }

func (c *compound) hasIntegrity() bool { return c.call.Cred.Protection >= rpc.Integrity }

// readMachineOps reads a state_protect4_a, and returns what is granted of it.
func (c *compound) readMachineOps() (machineOps, error) {
	switch c.args.Enum(protectSSV) {
	case protectMachine:
		enforce, allow := readBitmap(c.args), readBitmap(c.args)
		if !c.hasIntegrity() {
			return machineOps{}, errInval
		}
		return machineOps{alwaysEnforced.or(enforce.and(opcodes(opBackchannelCtl))), allow.and(cleanups)}, nil
	case protectSSV:
		return machineOps{}, errEncrAlgUnsupp
	default:
		return machineOps{}, nil
	}
}

func (c *compound) putMachineOps(p machineOps) {
	if !p.isOn() {
		c.out.Uint32(protectNone)
		return
	}
	c.out.Uint32(protectMachine)
	c.putBitmap(p.enforced)
	c.putBitmap(p.allowed)
}

func (c *compound) isMachine(of *identity) bool {
	return c.hasIntegrity() && c.principal() == of.principal
}

// mayManage refuses an operation that a client has reserved for its machine's principal.
func (c *compound) mayManage(of *identity, code opcode) error {
	if of.machine.enforced.has(attribute(code)) && !c.isMachine(of) {
		return errWrongCred
	}
	return nil
}

// isCleanup reports whether the rest of the COMPOUND is the machine's, and only gives up state. Linux
// sends that with krb5i whatever the mount has, and asks for the file's attributes along with it.
// Any principal can be the machine of some client, so it gets those only of a file that its client holds.
func (c *compound) isCleanup(file routing.File) bool {
	if c.session == nil || !c.isMachine(&c.session.client.identity) {
		return false
	}
	ahead, found, looks := plan{args: *c.args}, false, false
	for range c.count - c.index - 1 {
		code, op := c.server.operations.find(opcode(ahead.args.Uint32()), c.minor)
		switch {
		case code != opIllegal && c.session.client.machine.allowed.has(attribute(code)):
			found = true
		case code == opGetAttr:
			looks = true
		case code != opLayoutReturn:
			return false
		}
		ahead.add(op)
	}
	return found && (!looks || c.session.client.holds(keyOf(file)))
}

// holds counts a delegation that was revoked, since the client returns that too.
func (cl *client) holds(file fileKey) bool {
	cl.mu.Lock()
	defer cl.mu.Unlock()
	if f := cl.files[file]; f != nil && (len(f.opens) > 0 || f.delegation != nil) {
		return true
	}
	if cl.count.revoked > 0 {
		for _, to := range cl.grants {
			if g := to.base(); g.revoked == errDelegRevoked && g.file.key == file {
				return true
			}
		}
	}
	return false
}

// admitAddress lets a protected session take requests from where its machine has called. RFC 8881
// asks for each connection to be bound, but Linux answers that by sending its calls again as new
// ones, and a change whose reply was lost with the old connection could then happen twice.
func (se *session) admitAddress(from netip.Addr) {
	if se.client.machine.isOn() && !slices.Contains(se.addresses, from) {
		se.addresses = append(se.addresses[max(len(se.addresses)+1-maxSessionAddresses, 0):], from)
	}
}
