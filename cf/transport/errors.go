package transport

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/sheafnas/sheaf/cf"
)

// Refusal is why two nodes do not talk. It comes wrapped, in an error that begins
// "the node at ADDRESS".
type Refusal uint8

// The refusals. Their numbers are on the wire: add new ones at the end.
const (
	ErrVersion      Refusal = iota + 1 // its protocol is not ours
	ErrWrongSecret                     // its secret is not ours
	ErrOtherCluster                    // its cluster id is not ours
	ErrUnknownNode                     // we were removed, or it has not heard of us yet
	ErrOtherNode                       // it is not the node that we meant to reach
	ErrDuplicate                       // another process has our id
	ErrNotReady                        // it has no identity yet, or answers no greeting now
	errStale
	refusalEnd
)

// refusals has the words for the node that was refused, and those for the log of the other.
var refusals = [refusalEnd]struct{ label, told, logged string }{
	ErrVersion:      {"version", "speaks an incompatible version of the cluster protocol", "it speaks an incompatible version of the cluster protocol"},
	ErrWrongSecret:  {"secret", "has a different cluster secret", "it has a different cluster secret"},
	ErrOtherCluster: {"cluster", "belongs to another cluster", "it belongs to another cluster"},
	ErrUnknownNode:  {"unknown_node", "does not know this node, which was removed or has only just been added", "it is not a node of this cluster"},
	ErrOtherNode:    {"other_node", "is not the node that the cluster lists at that address", "it meant to reach another node at this address"},
	ErrDuplicate:    {"duplicate", "knows another process or address as this node", "it claims the id of a node that runs elsewhere"},
	ErrNotReady:     {"not_ready", "is not ready", "this node is not ready"},
	errStale:        {"stale", "has given up this attempt to connect", "its attempt to connect is out of date"},
}

func (r Refusal) Error() string {
	if r == 0 || r >= refusalEnd {
		return fmt.Sprintf("refuses for a reason that this release does not know (%d)", uint8(r))
	}
	return refusals[r].told
}

func (r Refusal) at(address netip.AddrPort) error {
	return fmt.Errorf("the node at %s %w", address, r)
}

var (
	errClosed     = errors.New("this node is shutting down")
	errNotListed  = errors.New("it is not listed as a peer")
	errConnecting = errors.New("not connected yet")
	errSilent     = errors.New("it has been silent for a second")
	errHungUp     = errors.New("it closed the connection")
	errReplaced   = errors.New("it connected anew")
	errTimeout    = errors.New("the call timed out")
	errProtocol   = errors.New("it broke the cluster protocol")
)

// unavailable is cf.ErrUnavailable with a cause.
type unavailable struct {
	node  cf.NodeID
	cause error
}

func (e *unavailable) Error() string {
	return fmt.Sprintf("node %d is unavailable: %v", e.node, e.cause)
}

func (e *unavailable) Unwrap() []error { return []error{cf.ErrUnavailable, e.cause} }
