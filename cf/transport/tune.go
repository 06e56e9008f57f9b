package transport

import (
	"syscall"

	"golang.org/x/sys/unix"
)

// stuckMillis ends a lane whose bytes stay unacknowledged while the others work, as
// when a firewall has forgotten it, or a receiver never returns.
const stuckMillis = 60_000

// Both options are only improvements, so a kernel may refuse them.

func tuneListener(_, _ string, c syscall.RawConn) error {
	return c.Control(func(fd uintptr) {
		_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, stuckMillis)
	})
}

func tuneDialled(network, address string, c syscall.RawConn) error {
	if err := tuneListener(network, address, c); err != nil {
		return err
	}
	return c.Control(func(fd uintptr) {
		// Without it, binding to the node's address reserves a port against all destinations.
		_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_IP, unix.IP_BIND_ADDRESS_NO_PORT, 1)
	})
}
