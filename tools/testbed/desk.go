package testbed

import (
	"context"
	"errors"
	"os/exec"
	"strings"
	"syscall"
)

// Desk is a machine on the bridge whose interfaces never change. A browser needs one: Chromium drops
// its requests whenever an address of its machine comes or goes, as those of other tests' nodes do.
type Desk struct{ address, namespace string }

// NewDesk plugs one in.
func (*Bed) NewDesk() (*Desk, error) {
	addresses, err := spareAddresses.take(1)
	if err != nil {
		return nil, err
	}
	d := &Desk{addresses[0], "desk" + addresses[0][strings.LastIndex(addresses[0], ".")+1:]}
	if err := addPort(d.namespace); err != nil {
		return nil, err
	}
	// A link-local IPv6 address would appear a second or two later.
	return d, ip(d.namespace, "link set lo up", "link set eth0 addrgenmode none", "addr add "+d.address+"/24 dev eth0", "link set eth0 up")
}

// Seat makes a command that has not been started run at the desk, and end with this process.
func (d *Desk) Seat(cmd *exec.Cmd) {
	there := inNamespace(context.Background(), d.namespace, cmd.Path, cmd.Args[1:]...)
	cmd.Path, cmd.Args, cmd.Err = there.Path, there.Args, errors.Join(cmd.Err, there.Err)
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
}

// Remove unplugs the desk.
func (d *Desk) Remove() error {
	defer spareAddresses.give(d.address)
	return removePort(d.namespace)
}
