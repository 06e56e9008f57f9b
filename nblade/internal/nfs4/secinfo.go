package nfs4

import (
	"errors"
	"slices"

	"github.com/sheafnas/sheaf/nblade/internal/routing"
	"github.com/sheafnas/sheaf/nblade/internal/rpc"
	"github.com/sheafnas/sheaf/vldb"
)

// How a client finds its flavor (RFC 8881, 2.6). Routing refuses every operation on a file whose
// export wants another, so all that is decided here is which operation says so. The pseudo root
// takes any flavor, and a volume has one list of them for each client.

const (
	// kerberosOID is 1.2.840.113554.1.2.2, without its tag and length.
	kerberosOID = "\x2a\x86\x48\x86\xf7\x12\x01\x02\x02"
	// flavorsSize bounds a SECINFO4resok: AUTH_SYS, AUTH_NONE and three of RPCSEC_GSS.
	flavorsSize = 4 + 2*4 + 3*28
)

// secInfo implements SECINFO (RFC 8881, 18.29).
func (c *compound) secInfo() error {
	name := c.name()
	file, err := c.fileOf(&c.current, nil)
	// A caller that may not be in a directory learns none of its names.
	if err == nil && !c.hasWrongFlavor(&c.current) {
		if file, err = c.find(name); errors.Is(err, routing.ErrWrongSecurity) && c.current.kind == pseudoRoot {
			err = nil
		}
	}
	if err == nil {
		c.putFlavors(file.Flavors())
	}
	return err
}

// secInfoNoName implements SECINFO_NO_NAME (RFC 8881, 18.45).
func (c *compound) secInfoNoName() error {
	ofParent := c.args.Bool()
	_, err := c.fileOf(&c.current, nil)
	if err == nil && ofParent && !c.hasWrongFlavor(&c.current) {
		err = c.lookupParent()
	}
	switch {
	case err != nil:
	case c.current.kind == pseudoRoot:
		c.putFlavors(vldb.AllSecurity())
	default:
		c.putFlavors(c.current.file.Flavors())
	}
	return err
}

func (c *compound) putFlavors(flavors []vldb.Security) {
	countAt, count := c.out.Len(), uint32(0)
	c.out.Uint32(0)
	for _, flavor := range c.fs.Offered(flavors) {
		if count++; flavor == vldb.Sys {
			c.out.Uint32(uint32(rpc.AuthSys))
			continue
		}
		c.out.Uint32(uint32(rpc.AuthGSS))
		c.out.String(kerberosOID)
		c.out.Uint32(0) // the default quality of protection
		c.out.Uint32(uint32(routing.ProtectionOf(flavor)))
	}
	if slices.Contains(flavors, vldb.Sys) { // last, since it makes everybody anonymous
		c.out.Uint32(uint32(rpc.AuthNone))
		count++
	}
	if c.out.SetUint32(countAt, count); c.minor > 0 {
		c.current.clear() // RFC 8881, 2.6.3.1.1.8
	}
}

func (c *compound) hasWrongFlavor(o *object) bool {
	return o.kind == volumeFile && !o.file.Rule().Allows(c.caller.Security)
}

// judgeWrongFlavor returns the error of a PUTFH or RESTOREFH whose file wants another flavor.
// That is none if the next operation is to tell the client (RFC 8881, 2.6.3.1.1).
func (c *compound) judgeWrongFlavor(file routing.File) error {
	if c.isCleanup(file) {
		c.caller.Purpose = routing.ToNegotiate
		return nil
	}
	ahead := plan{args: *c.args}
	for range min(c.count-c.index-1, maxOperations) {
		switch code, _ := c.server.operations.find(opcode(ahead.args.Uint32()), c.minor); code {
		case opSaveFH:
		case opPutFH, opPutRootFH, opPutPubFH, opRestoreFH, opLookup, opLookupP, opSecInfo, opSecInfoNoName:
			return nil
		case opOpen:
			ahead.skip(aWord, aWord, aWord, aHyper, anOpaque, anOpenHow)
			if slices.Contains(claimsByName, ahead.args.Uint32()) {
				return nil
			}
			return errWrongSec
		default:
			return errWrongSec
		}
	}
	return nil
}

// claimsByName are CLAIM_NULL, CLAIM_DELEGATE_CUR and CLAIM_DELEGATE_PREV.
var claimsByName = []uint32{0, 2, 3}

// maySayWrongSec reports whether an operation can have that status (RFC 8881, 15.2). Any other says ACCESS.
func maySayWrongSec(code opcode) bool {
	return slices.Contains([]opcode{opPutFH, opRestoreFH, opLookup, opLookupP, opOpen, opLink, opRename}, code)
}
