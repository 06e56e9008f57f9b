package cf

import (
	"context"
	"strconv"
	"time"

	"github.com/sheafnas/sheaf/cf/bulk"
)

// Service names a receiver on a node. Each has its own budget of calls, so a
// handler may wait for a call to a service further down this list.
type Service uint8

// The services. Their numbers are on the wire: add new ones at the end.
const (
	ServiceControl     Service = iota + 1 // calls: see Control
	ServiceChanges                        // calls: Files.Change, which a marker may hold
	ServiceFiles                          // calls: the rest of Files, from N-blades
	ServiceIntents                        // calls: a file's home to the members with its stripes
	ServiceStripes                        // calls: those members to the home, and to each other
	ServiceCopies                         // calls: catch-up and repair between the copies of a member
	ServiceMemberLog                      // messages: the members' Raft groups
	ServiceDatabaseLog                    // messages: the VLDB's Raft group
	ServiceAddresses                      // messages: floating addresses
	ServiceClaims                         // calls: Claims, which wait only for Control calls to N-blades, and those for a moment
	ServiceShares                         // calls: a span's lead to the other members, which may wait for a release
	ServiceReleases                       // calls: those releases
	ServiceTokens                         // calls: leases and recalls, which wait for nothing, and handovers, which wait a lease at most
	serviceEnd
)

var serviceNames = [serviceEnd]string{
	ServiceControl:     "control",
	ServiceTokens:      "tokens",
	ServiceChanges:     "changes",
	ServiceFiles:       "files",
	ServiceIntents:     "intents",
	ServiceStripes:     "stripes",
	ServiceCopies:      "copies",
	ServiceShares:      "shares",
	ServiceReleases:    "releases",
	ServiceMemberLog:   "member_log",
	ServiceDatabaseLog: "database_log",
	ServiceAddresses:   "addresses",
	ServiceClaims:      "claims",
}

// String returns the service's name in metrics.
func (s Service) String() string {
	if s.Valid() && serviceNames[s] != "" {
		return serviceNames[s]
	}
	return strconv.Itoa(int(s))
}

// Valid reports whether this release knows the service.
func (s Service) Valid() bool { return s > 0 && s < serviceEnd }

// Bounds of what a Network carries.
const (
	MaxNodes    = 64      // in a cluster
	MaxHead     = 4 << 20 // bytes in the head of a message, a call or a reply
	MaxSegments = 1024    // buffers in a message
	MaxMessage  = 8 << 20 // bytes in a message's head and buffers together
)

// Network carries bytes between the nodes of one cluster, who alone can use it.
// It is never given this node's own id.
type Network interface {
	// Send queues a message and never waits. It reports false if the node is
	// unreachable or its queue is full. A message may be lost, repeated or
	// overtaken. The network takes over Head and one hold on each buffer, either way.
	Send(to NodeID, service Service, m Message) bool
	// Call waits for a reply. It returns an error that wraps ErrUnavailable as soon
	// as the node is found dead or frozen, when ctx ends, or after x.Timeout; the
	// handler may then have run, or may still run. It uses no part of x afterwards.
	Call(ctx context.Context, to NodeID, service Service, x *Exchange) error
	// Receive and Serve name a service's receiver, at any time. Without one, messages
	// are dropped and calls fail. A receiver takes over the message. While it runs, no
	// other message of the same urgency is read from that node, which holds the sender back.
	Receive(service Service, receiver func(from NodeID, m Message))
	Serve(service Service, handler Handler)
}

// Message goes one way.
type Message struct {
	// Urgent messages are small, and wait behind no data.
	Urgent bool
	Head   []byte
	Data   []*bulk.Buffer
}

// Release lets go of the buffers.
func (m Message) Release() {
	for _, b := range m.Data {
		b.Release()
	}
}

// Exchange is the caller's side of a call.
type Exchange struct {
	Timeout time.Duration // zero for as long as the node is alive
	Head    []byte
	Data    []byte // at most bulk.MaxSize bytes
	// Into receives the reply's data, and is shortened to it. More than fits is an error.
	Into []byte
	// Reply is the head of the reply. Its memory is reused.
	Reply []byte
}

// Request is the handler's side of a call. The network owns all of it, and
// releases both buffers when it is done with them.
type Request struct {
	From NodeID
	Head []byte
	Data *bulk.Buffer // nil if the call has none
	// NoWait is set when the handler runs where it would hold up other calls.
	NoWait bool

	Reply     []byte // empty, with room: append the reply's head
	ReplyData *bulk.Buffer
}

// Handler serves a call. With NoWait set it may report false in place of waiting,
// and is then called again without. ctx ends when the caller has given up.
type Handler func(ctx context.Context, r *Request) (done bool)
