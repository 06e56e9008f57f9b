package testbed

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
)

// Needs maps a Debian package to a program or an absolute path that it installs.
type Needs map[string]string

// What the parts of the testbed need.
var (
	BaseNeeds  = Needs{"iproute2": "ip", "util-linux": "unshare", "gcc": "cc", "libnfs-dev": "/usr/include/nfsc/libnfs.h"}
	GuestNeeds = Needs{"user-mode-linux": "linux.uml", "nfs-common": "mount.nfs", "kmod": "modprobe", "busybox-static": "busybox"}
	PeerNeeds  = Needs{"nfs-ganesha": "ganesha.nfsd", "rpcbind": "rpcbind"}
)

// Available says, in one line, why this machine cannot run the testbed with
// some parts, or returns nil.
func Available(parts ...Needs) error {
	var missing []string
	for _, needs := range append(parts, BaseNeeds) {
		for pkg, file := range needs {
			if !installed(file) {
				missing = append(missing, pkg)
			}
		}
	}
	if len(missing) > 0 {
		slices.Sort(missing)
		return fmt.Errorf("needs the Debian packages %s", strings.Join(missing, " "))
	}
	if os.Getenv(bedVariable) != "" {
		return nil
	}
	probe := []string{"unshare", "--net", "--pid", "--fork", "--mount-proc", "true"}
	if os.Getuid() != 0 {
		probe = append([]string{"sudo", "-n"}, probe...)
	}
	if err := exec.Command(probe[0], probe[1:]...).Run(); err != nil {
		return fmt.Errorf("needs root or password-less sudo, and the right to make namespaces (%s: %w)", strings.Join(probe, " "), err)
	}
	return nil
}

func installed(file string) bool {
	if filepath.IsAbs(file) {
		_, err := os.Stat(file)
		return err == nil
	}
	// The sbin folders are on root's PATH only.
	return slices.ContainsFunc([]string{file, "/usr/sbin/" + file, "/sbin/" + file}, func(name string) bool {
		_, err := exec.LookPath(name)
		return err == nil
	})
}
