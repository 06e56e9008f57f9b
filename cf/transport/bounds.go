package transport

import (
	"time"

	"github.com/sheafnas/sheaf/cf"
)

// MaxGreeting bounds the bytes of a greeting, and of its answer.
const MaxGreeting = cf.MaxHead

// Bounds for each peer. Both sides enforce the credit, so it is part of the protocol.
const (
	creditCalls = 256      // of one service
	creditBytes = 32 << 20 // of one service: heads, data, and room for the replies' data
	maxServices = 32

	maxQueued       = 32 << 20 // bytes of messages
	maxQueuedUrgent = 4 << 20
)

// Bounds of connections that belong to no session.
const (
	maxStrangers     = 2 * cf.MaxNodes
	maxGreetings     = 16
	maxHello         = 1024
	handshakeTimeout = 3 * time.Second
	greetingTimeout  = 30 * time.Second
)

// Liveness.
const (
	tick       = 100 * time.Millisecond
	beatTicks  = 3  // with nothing sent on the urgent lane, before a beat is
	doubtTicks = 5  // of silence before a ping
	deadTicks  = 10 // of silence before the session ends

	// redialEvery also bounds a connect, since a new one beats TCP's back-off of seconds.
	redialEvery        = 200 * time.Millisecond
	redialRefusedEvery = time.Second
)

// Sizes that only matter to speed.
const (
	copyLimit   = 8 << 10   // less is cheaper to copy than to give TLS records of its own
	inlineLimit = 64 << 10  // more is left to the lane's writer
	socketChunk = 256 << 10 // of one system call
	keptHead    = 64 << 10  // larger scratch space is not kept
	keptBatch   = 2 << 20
	// burstGap is the time after a write in which a message is taken for part of a burst.
	burstGap = 20 * time.Microsecond
)
