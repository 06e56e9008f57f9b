package testbed

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"time"
)

// Node is one `sheaf serve` and its data folder, over any number of starts.
type Node struct {
	Name string
	Dir  string // holds appliance.yaml and the data folder, and is the working directory
	// Address is set in the nodes of a Cluster.
	Address string

	namespace string // of the network; empty for the testbed's own
	env       []string
	binary    string
	user      *syscall.Credential
	process   *process
	earlier   strings.Builder // the logs of processes before this one
}

// NewNode prepares the node of that name in config, the text of an appliance.yaml.
func (b *Bed) NewNode(name, config string) (*Node, error) {
	dir, err := os.MkdirTemp(b.Scratch, name+".")
	if err != nil {
		return nil, err
	}
	n := &Node{Name: name, Dir: dir, binary: b.program("sheaf")}
	return n, os.WriteFile(filepath.Join(dir, "appliance.yaml"), []byte(config), 0o644)
}

// RunAs makes a new node run as a user other than root.
func (n *Node) RunAs(uid, gid uint32) error {
	n.user = &syscall.Credential{Uid: uid, Gid: gid}
	return os.Chown(n.Dir, int(uid), int(gid))
}

var (
	readyLine    = regexp.MustCompile(`\bready\b`)
	mountCommand = regexp.MustCompile(`mount -t nfs [^"\n]*["\n]`)
)

// Start starts the server, and returns how long it took to say that it is ready.
func (n *Node) Start() (time.Duration, error) {
	if n.Running() {
		return 0, errors.New("the node is running already")
	}
	began := time.Now()
	started, err := startProcess(n.command(context.Background(), "serve", "--config", "appliance.yaml", "--node", n.Name, "--data", "data"))
	if err != nil {
		return 0, err
	}
	if n.process != nil {
		n.earlier.WriteString(n.process.output())
	}
	n.process = started
	_, err = started.await(readyLine)
	return time.Since(began), err
}

// MountCommand returns the first mount command that the running server printed.
func (n *Node) MountCommand() (string, error) {
	match, err := n.process.await(mountCommand)
	if err != nil {
		return "", err
	}
	return strings.TrimRight(match[0], "\"\n"), nil
}

// Running reports whether the server's process exists.
func (n *Node) Running() bool { return n.process != nil && n.process.running() }

// PID returns the process id of the running server.
func (n *Node) PID() int { return n.process.cmd.Process.Pid }

// Kill sends SIGKILL and waits. It fails if the server had died by itself.
func (n *Node) Kill() error {
	_ = n.process.end(syscall.SIGKILL) // always an error: the status tells which
	state := n.process.cmd.ProcessState
	if status, ok := state.Sys().(syscall.WaitStatus); !ok || status.Signal() != syscall.SIGKILL {
		return fmt.Errorf("the server had ended before it was killed: %s", state)
	}
	if strings.Contains(n.process.output(), "WARNING: DATA RACE") {
		return errors.New("the server logged a data race")
	}
	return nil
}

// Stop sends SIGTERM, and fails unless the server exits with status 0.
func (n *Node) Stop() error { return n.process.end(syscall.SIGTERM) }

// Remove ends the server and deletes its data.
func (n *Node) Remove() error {
	var err error
	if n.Running() {
		err = n.Kill()
	}
	return errors.Join(err, os.RemoveAll(n.Dir))
}

// Sheaf runs the command line against the node, and returns its standard output.
func (n *Node) Sheaf(args ...string) (string, error) { return n.SheafWithin(5*patience, args...) }

// SheafWithin is Sheaf for a command that may take very long.
func (n *Node) SheafWithin(limit time.Duration, args ...string) (string, error) {
	ctx, cancel := context.WithTimeout(context.Background(), limit)
	defer cancel()
	return output(n.command(ctx, append([]string{"--data", "data"}, args...)...))
}

// Check fails unless every invariant and checksum of a volume holds.
func (n *Node) Check(volume string) error {
	_, err := n.Sheaf("volume", "check", volume)
	return err
}

// Log returns all that the server has printed, over all its starts.
func (n *Node) Log() string {
	if n.process == nil {
		return ""
	}
	return n.earlier.String() + n.process.output()
}

func (n *Node) command(ctx context.Context, args ...string) *exec.Cmd {
	cmd := inNamespace(ctx, n.namespace, n.binary, args...)
	cmd.Env = append(os.Environ(), n.env...)
	cmd.Dir = n.Dir
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: n.user}
	return cmd
}
