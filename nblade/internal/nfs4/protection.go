package nfs4

import (
	"github.com/sheafnas/sheaf/vldb"
)

// To NFSv4 an address is three servers: in the clear, over TLS and over mutual TLS. A client's id, sessions
// and stateids are unknown to the other two. So no connection in the clear can be bound to a TLS client's
// session, be given a reply from its slots, or end its state.
//
// Such a client is never led to another connection either, because nothing tells it to protect that one:
// it gets no layouts, and in NFSv4.0 no callbacks.

func (c *compound) protection() vldb.Protection {
	switch {
	case c.call.Certified:
		return vldb.OverMutualTLS
	case c.call.TLS:
		return vldb.OverTLS
	default:
		return vldb.InTheClear
	}
}

// calledBy reports whether a call came to the server that a client has its name at.
func (n *clientName) calledBy(c *compound) bool {
	return n.server == c.call.Local && n.protection == c.protection()
}

// serverOwner differs for each server, so that no client takes one for a trunk of another.
func (c *compound) serverOwner(scope string) string {
	owner := scope + "@" + c.call.Local.WithZone("").String()
	if c.call.TLS {
		owner += "+" + string(c.protection())
	}
	return owner
}

func (c *compound) offersLayouts() bool { return !c.call.TLS && c.state.offersLayouts() }
