package node

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/netip"
	"os"
	"syscall"

	"github.com/sheafnas/sheaf/ontap/internal/config"
	"github.com/sheafnas/sheaf/vldb"
)

// checkMachine finds the settings that do not fit this machine, before anything is changed.
func checkMachine(settings *config.Node) error {
	for _, addr := range settings.Addresses {
		probe, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(addr, 0)))
		if errors.Is(err, syscall.EADDRNOTAVAIL) {
			return fmt.Errorf("%s is not an address of this machine: set the node's address to one that `ip address` shows", addr)
		}
		if err == nil {
			err = probe.Close()
		}
		if err != nil {
			return fmt.Errorf("cannot use the address %s: %w", addr, err)
		}
	}
	if memory := config.Memory(); memory != 0 && uint64(settings.Cache) > memory {
		return fmt.Errorf("a cache of %s does not fit in this machine's %s of memory: make the node's cache smaller",
			vldb.FormatSize(uint64(settings.Cache)), vldb.FormatSize(memory))
	}
	if settings.Disk == "" {
		return nil
	}
	switch info, err := os.Stat(settings.Disk); {
	case errors.Is(err, fs.ErrNotExist):
		return fmt.Errorf("the disk %q does not exist: attach it, or make a new file with `(umask 077; truncate --size 100G FILE)`", settings.Disk)
	case err != nil:
		return fmt.Errorf("cannot use the disk: %w", err)
	case !info.Mode().IsRegular() && info.Mode().Type() != fs.ModeDevice:
		return fmt.Errorf("the disk %q is neither a file nor a block device: to keep the data in a folder, use --data", settings.Disk)
	}
	return nil
}
