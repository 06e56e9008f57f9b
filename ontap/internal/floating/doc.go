// Package floating keeps each floating address on one living N-blade, and brings
// its clients along when it moves.
//
// The VLDB says who holds an address. Every node renews with the VLDB's leader,
// which answers from memory, and only under its Raft lease. The leader reassigns
// the addresses of a node that falls silent. A node takes and announces an address
// only on a fresh answer, timed from when it asked, so one that wakes from a freeze
// claims nothing. Without answers it keeps what it has for longer than an election
// takes, and then drops it. The kernel drops the addresses of a node that cannot.
//
// So an address may have two holders for a few seconds. That harms no data, since
// any N-blade may serve any call. It heals, because the rightful holder goes on
// announcing for longer than the other can last.
//
// A client that waits for a reply sends nothing, and would not notice the move. So
// the nodes tell each other of their connections and keep the list on disk, and a
// new holder sends each a stray ACK. The client answers, the holder's kernel resets
// the connection, and the client makes a new one. The holder also connects to
// each, which meets a client that is waiting to repeat its SYN. A lost list costs only time.
//
// The protocol (machine, arbiter, holder, book) reads no clock and does no I/O.
package floating

import "time"

const (
	// renewEvery is how often a node renews, and retryEvery how often while it waits for something.
	renewEvery = 250 * time.Millisecond
	retryEvery = 50 * time.Millisecond
	// silence is how long the leader waits for a node, and so how long a grant is fresh.
	silence = 1200 * time.Millisecond
	// grace is how long a new leader waits to hear from the holders.
	grace = 500 * time.Millisecond
	// holdFor is how long a node keeps its addresses without a grant: two elections fit in.
	holdFor = 4 * time.Second

	// settle is how long a node must have been steady before it is given an address for balance.
	settle = 5 * time.Second
	// doubt lets a fault of the whole network reach all nodes, before it counts against one.
	doubt = time.Second
	// checkEvery is how often a node looks at its interfaces.
	checkEvery = 500 * time.Millisecond

	// handover is how long a node serves an address that it lost, if the next holder does not.
	handover = time.Second
	// leaveWithin bounds a planned stop.
	leaveWithin = 1500 * time.Millisecond

	// kernelLifetime is how long the kernel keeps an address that is not renewed, as it is each keepEvery.
	kernelLifetime = 3 * time.Second
	keepEvery      = time.Second
	// announceFor outlasts an old holder. After it, an address is announced each remindEvery.
	announceFor = holdFor + kernelLifetime + 2*time.Second
	remindEvery = 10 * time.Second

	// An address that could not be taken is tried again after a time that doubles.
	firstPenalty = 4 * time.Second
	maxPenalty   = 5 * time.Minute
)
