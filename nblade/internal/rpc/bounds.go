package rpc

import "time"

const (
	kib = 1 << 10
	mib = 1 << 20
)

// Sizes of messages.
const (
	// MaxRecord bounds a call or a reply on TCP: 1 MiB of data and its headers.
	MaxRecord = mib + 8*kib
	// MaxResults is the most that Procedure.ResultSize can ask for.
	MaxResults = MaxRecord - markSize - replyHeaderSize
	// SmallResults is the room that a procedure without a ResultSize has.
	SmallResults = 512
	// MaxPaused bounds Call.Results, with the header, when a call is paused.
	MaxPaused = 16 * kib

	maxDatagramCall = 2 * kib
	// maxDatagramReply is what crosses any IPv6 path in one packet.
	maxDatagramReply = 1232
	// A forged source address must not make us an amplifier, so UDP replies
	// above largeDatagram are rationed.
	largeDatagram           = 128
	largeDatagramsPerSecond = 100
)

// What connections may hold. A client is an IP address, and its limit is at
// most half of the total, so that it cannot starve the rest.
const (
	maxConnections       = 1024
	maxClientConnections = 256

	// Calls on workers. There are two such budgets, one for changes and one for
	// reads, because a snapshot holds changes and reads must not wait for it.
	maxConnectionCalls = 128
	maxClientCalls     = 256
	maxCalls           = 640
	// The last reservedCalls go only to clients with at most modestCalls, so that
	// those whose calls are parked for one member do not stop all the others.
	reservedCalls = 128
	modestCalls   = 4

	maxConnectionRequestBytes = 10 * mib
	maxClientRequestBytes     = 12 * mib
	maxRequestBytes           = 28 * mib

	maxConnectionReplyBytes = 6 * mib
	maxClientReplyBytes     = 8 * mib
	maxReplyBytes           = 20 * mib

	// Calls that wait for a limit.
	maxConnectionHeldBytes = 6 * mib
	maxClientHeldBytes     = 8 * mib
	maxHeldBytes           = 24 * mib

	// Calls that we make on a client's connection: those that await a reply, and
	// the size of a call or a reply.
	maxBackCalls = 16
	maxBackBytes = assuredBytes

	// assuredBytes is a buffer that a connection that holds no other always
	// gets, for a request and for a reply, so small calls outlast any shortage.
	assuredBytes = 6 * kib
	// smallArgs is each worker's own room for arguments. Those of any read fit, so it
	// needs none of the request buffers, which held writes may have taken.
	smallArgs = 512
	// inputBytes is each connection's own receive buffer.
	inputBytes = 16 * kib
	// batchBytes is how much a reader answers before it sends.
	batchBytes = 72 * kib
	// unsentBytes bounds the replies that the kernel keeps for a client that is
	// not reading, which would otherwise be megabytes for each connection.
	unsentBytes = 256 * kib
)

// timeouts are variables only so that tests can shorten them.
type timeouts struct {
	// stall is how long one record may take to arrive, or one write to leave.
	stall time.Duration
	// pressedStall replaces it while someone waits for a total.
	pressedStall time.Duration
	// patrol is how often stalls are looked for.
	patrol time.Duration
	// drain is how long Close lets calls finish and replies leave.
	drain time.Duration
	// handshake is how long one of TLS may take, and review how often clients' certificates are judged again.
	handshake, review time.Duration
}

var standardTimeouts = timeouts{
	stall:        60 * time.Second,
	pressedStall: 5 * time.Second,
	patrol:       500 * time.Millisecond,
	drain:        5 * time.Second,
	handshake:    10 * time.Second,
	review:       time.Second,
}
