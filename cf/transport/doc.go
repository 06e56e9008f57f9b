// Package transport is the cf.Network of real nodes: TCP, with mutual TLS whose
// key comes from the cluster's secret.
//
// Two nodes share one session of four connections, its lanes: urgent messages,
// other messages, and the calls of each side with their replies. The lower id
// dials. The higher only knocks, which tells it why it is refused, or has it
// dialled at once. Queues, calls and credit belong to the session, and any fault
// ends all of it, so nothing is ever resumed and there is no state to reconcile.
//
// No reader of a call lane waits for anything but its socket. A caller spends
// credit before it sends and gets it back with the reply, which even a cancelled
// call has, so the callee always has room. Nobody but a lane's own writer waits
// for room in a socket. Thus one service cannot hold up another.
//
// Silence is counted in ticks of this process, not in time. A process that was
// stopped sees one tick, and reads what has arrived before it sees the next.
package transport
