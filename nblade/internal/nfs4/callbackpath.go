package nfs4

import (
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/sheafnas/sheaf/nblade/internal/rpc"
)

// callbackPath is how well a client can be called and, in NFSv4.0, where.
type callbackPath struct {
	failed   bool      // the last attempt got no reply
	calledAt time.Time // zero unless an attempt is under way

	address        netip.AddrPort // not valid if there is none
	program, ident uint32
	probing        bool
	probed         time.Time
}

// readCallbackPath reads a cb_client4 and its ident. It accepts only the caller's own
// address, so that nobody can have the server connect to a third party. A caller over TLS gets no path.
func (c *compound) readCallbackPath() callbackPath {
	path := callbackPath{failed: true, program: c.args.Uint32()}
	netid, address := string(c.args.OpaqueUpTo(maxOpaque)), parseUniversal(string(c.args.OpaqueUpTo(maxOpaque)))
	if path.ident = c.args.Uint32(); (netid == "tcp" || netid == "tcp6") && address.Addr() == c.call.Client.WithZone("") && address.Port() != 0 && !c.call.TLS {
		path.address = netip.AddrPortFrom(c.call.Client, address.Port())
	}
	return path
}

// parseUniversal reads an address of RFC 5665, 5.2.3, and returns the zero value for anything else.
func parseUniversal(text string) netip.AddrPort {
	var port uint16
	for _, shift := range [...]int{0, 8} {
		dot := strings.LastIndexByte(text, '.')
		n, err := strconv.ParseUint(text[dot+1:], 10, 8)
		if dot < 0 || err != nil {
			return netip.AddrPort{}
		}
		port, text = port|uint16(n)<<shift, text[:dot]
	}
	addr, _ := netip.ParseAddr(text)
	return netip.AddrPortFrom(addr.Unmap().WithZone(""), port)
}

// callbackTarget reads a program and its callback_sec_parms4, and takes the first flavor that we have.
func (c *compound) callbackTarget() (target rpc.Target, usable bool) {
	target = rpc.Target{Program: c.args.Uint32(), Version: callbackVersion}
	count := c.args.Count()
	for range count {
		who := rpc.Identity{Flavor: rpc.Flavor(c.args.Uint32())}
		switch who.Flavor {
		case rpc.AuthNone:
		case rpc.AuthSys:
			c.args.Uint32() // the stamp
			who.Machine, who.UID, who.GID = string(c.args.OpaqueUpTo(maxMachineName)), c.args.Uint32(), c.args.Uint32()
			for range c.args.Enum(rpc.MaxGroups) {
				who.Groups = append(who.Groups, c.args.Uint32())
			}
		case rpc.AuthGSS:
			c.args.Uint32()
			c.args.Opaque()
			c.args.Opaque()
			continue
		default:
			c.args.Fail()
		}
		if !usable {
			target.As, usable = who, true
		}
	}
	return target, usable
}

// backSession returns the newest session that can carry callbacks, or nil.
func (cl *client) backSession() *session {
	for _, se := range slices.Backward(cl.sessions) {
		if se.callable && !se.link().Closed() {
			return se
		}
	}
	return nil
}

// canCallBack also has a path that has failed tried again, once in a lease.
func (cl *client) canCallBack() bool {
	path := &cl.callback
	if !path.calledAt.IsZero() && time.Since(path.calledAt) > callbackTimeout {
		path.failed = true // until the reply comes after all
	}
	if path.failed && !path.probing && time.Since(path.probed) > cl.state.table.Lease() {
		cl.probe()
	}
	return !path.failed && (cl.minor == 0 || cl.backSession() != nil)
}

// probe sends CB_NULL.
func (cl *client) probe() {
	if cl.callback.probed = time.Now(); cl.callback.probing || cl.minor == 0 && !cl.callback.address.IsValid() {
		return
	}
	cl.callback.probing = true
	cl.state.spawn(func() {
		_, _ = cl.callBack(cl.ctx, callback{}) // which notes the outcome
		cl.mu.Lock()
		defer cl.mu.Unlock()
		cl.callback.probing = false
	})
}
