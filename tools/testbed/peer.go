package testbed

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"time"
)

// PeerKind names a rival server that tools/scripts/peer can start.
type PeerKind string

// The kinds.
const (
	Ganesha PeerKind = "ganesha" // NFS-Ganesha over a folder of the local disk
	Gluster PeerKind = "gluster" // NFS-Ganesha over a GlusterFS volume with three copies on that disk
)

// Needs returns what has to be installed for the peer.
func (k PeerKind) Needs() []Needs {
	if k == Gluster {
		return []Needs{PeerNeeds, {"glusterfs-server": "glusterd", "nfs-ganesha-gluster": "/usr/share/doc/nfs-ganesha-gluster"}}
	}
	return []Needs{PeerNeeds}
}

// Peer is a rival server, with its rpcbind. It exports /vol0 on the standard
// ports of every address.
type Peer struct {
	PIDs []int

	script *process
	input  io.Closer
}

var peerPIDs = regexp.MustCompile(`serving as ([\d,]+)\n`)

// StartPeer returns once the peer serves.
func (b *Bed) StartPeer(kind PeerKind) (*Peer, error) {
	cmd := exec.Command(b.script("peer"), string(kind), "sh", "-c", `echo "serving as $SERVER_PIDS"; cat`)
	cmd.Env = append(os.Environ(), "TMPDIR="+b.Scratch)
	input, err := cmd.StdinPipe()
	if err != nil {
		return nil, err
	}
	script, err := startProcess(cmd)
	if err != nil {
		return nil, err
	}
	p := &Peer{script: script, input: input}
	match, err := script.await(peerPIDs)
	if err != nil {
		return nil, errors.Join(err, p.Stop())
	}
	for field := range strings.SplitSeq(match[1], ",") {
		pid, err := strconv.Atoi(field)
		if err != nil {
			return nil, errors.Join(err, p.Stop())
		}
		p.PIDs = append(p.PIDs, pid)
	}
	return p, nil
}

// Stop ends the peer and deletes its data.
func (p *Peer) Stop() error {
	_ = p.input.Close() // closed already if the script has ended
	return p.script.wait()
}

// StartRPCBind runs the system's rpcbind in the private network, as on a machine
// that has nfs-common installed.
func StartRPCBind() (stop func() error, err error) {
	daemon, err := startProcess(exec.Command("rpcbind", "-f"))
	if err != nil {
		return nil, err
	}
	stop = func() error {
		_ = daemon.end(syscall.SIGKILL) // on SIGTERM it would save its table for the next one
		return errors.Join(os.RemoveAll("/run/rpcbind.sock"), os.RemoveAll("/run/rpcbind.lock"))
	}
	for deadline := time.Now().Add(patience); daemon.running() && time.Now().Before(deadline); time.Sleep(20 * time.Millisecond) {
		if exec.Command("rpcinfo", "-p", "127.0.0.1").Run() == nil {
			return stop, nil
		}
	}
	return nil, errors.Join(fmt.Errorf("rpcbind did not start: %s", daemon.output()), stop())
}
