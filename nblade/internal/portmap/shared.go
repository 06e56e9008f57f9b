package portmap

import (
	"net/netip"

	"github.com/sheafnas/sheaf/nblade/internal/rpc"
)

// The programs that a machine also runs as a client of NFSv3: the kernel's lockd, and rpc.statd.
const (
	LockProgram   = 100021
	StatusProgram = 100024
)

func isShared(program uint32) bool { return program == LockProgram || program == StatusProgram }

// IsThisMachine reports whether a call comes from the machine that it went to.
func IsThisMachine(p rpc.Peer) bool {
	return p.Client == p.Local || p.Client == netip.AddrFrom4([4]byte{127, 0, 0, 1}) || p.Client == netip.IPv6Loopback()
}

// prefersGuest says whose mapping a caller gets where both we and a guest have one. Other machines
// are our clients. This machine's kernel wants its own statd, which wants the kernel's lockd and
// asks for it on UDP, as our callbacks do. A mount of this server is on TCP, and so are its locks.
func prefersGuest(p rpc.Peer, program uint32, netID NetID) bool {
	return IsThisMachine(p) && (program == StatusProgram || program == LockProgram && netID.isDatagram())
}
