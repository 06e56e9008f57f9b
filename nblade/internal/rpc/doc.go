// Package rpc serves ONC RPC (RFC 5531) over TCP, TLS and UDP.
//
// Each connection has one goroutine, its reader. It answers what it can without
// waiting, into one buffer that it sends when its input runs dry. A call that
// has to wait goes to a worker, and workers that finish together share a write.
// It starts over there, unless its procedure has paused it. The reader also hands
// replies to whoever has called the client on its connection.
//
// Memory is bounded because nothing is taken without a share of a budget, and
// only the reader takes shares: when one is spent, it stops reading and TCP
// holds the client back. It cannot deadlock, because it takes them in one order
// (request bytes, reply bytes, a worker) and sends its own replies before it
// waits. So whoever holds a share waits only for a later budget, a procedure or
// the client, and a client that stalls is cut off.
//
// RPCSEC_GSS (RFC 2203) wraps and unwraps within those same buffers.
//
// A call that a limit holds back is set aside (held.go), and a client that floods has to
// take turns while a light one is active (turns.go).
//
// The package keeps no replies. A call that is lost with its connection is sent
// again by the client, and the procedure must make that safe.
package rpc
