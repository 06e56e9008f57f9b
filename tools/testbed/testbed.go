// Package testbed runs the real sheaf binary, a real Linux NFS client and rival
// servers in a private network, for the kernel tests and the benchmark.
//
// A program starts by calling Run, which builds what it needs and then starts
// the program again inside the network. That network has a process namespace of
// its own, so nothing started there outlives the program, however it ends.
package testbed

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"strings"
	"syscall"
)

// bedVariable hands the Bed to the copy of the program inside the network.
const bedVariable = "SHEAF_TESTBED"

// Bed is what a program finds inside the private network.
type Bed struct {
	Module string // the root of Sheaf's source
	GoRoot string
	// Programs holds sheaf, nfsload and guest. Every user can run them, and a
	// Guest finds them on its PATH.
	Programs string
	// Scratch is for data. It lies beside a Peer's, so both use the same disk.
	Scratch string
}

// Address returns the nth IPv4 address of Network. The bridge has 1 to 8.
func Address(n int) string { return fmt.Sprintf("198.18.0.%d", n) }

// Address6 returns the IPv6 address of node n, from 1 to 8.
func Address6(n int) string { return fmt.Sprintf("2001:2::%d", n) }

// The prefixes that hold every node and guest.
const (
	Network  = "198.18.0.0/24"
	Network6 = "2001:2::/64"
)

// Run calls main inside the private network and returns its exit status.
func Run(main func(*Bed) int) int {
	status, err := run(main)
	if err != nil {
		fmt.Fprintln(os.Stderr, "testbed:", err)
		return 1
	}
	return status
}

func run(main func(*Bed) int) (int, error) {
	var bed Bed
	if encoded := os.Getenv(bedVariable); encoded != "" {
		if err := json.Unmarshal([]byte(encoded), &bed); err != nil {
			return 0, err
		}
		// What root wrote here, the user outside may be unable to remove.
		defer os.RemoveAll(bed.Scratch)
		return main(&bed), nil
	}

	work, err := os.MkdirTemp(tempDir(), "sheaf-testbed.")
	if err != nil {
		return 0, err
	}
	defer os.RemoveAll(work)
	if err := bed.prepare(work); err != nil {
		return 0, err
	}
	return bed.enter()
}

// tempDir avoids /tmp, which is often in memory.
func tempDir() string {
	if dir := os.Getenv("TMPDIR"); dir != "" {
		return dir
	}
	return "/var/tmp"
}

func (b *Bed) prepare(work string) error {
	env, err := output(exec.Command("go", "env", "GOMOD", "GOROOT"))
	if err != nil {
		return err
	}
	goMod, goRoot, _ := strings.Cut(strings.TrimSpace(env), "\n")
	*b = Bed{
		Module:   filepath.Dir(goMod),
		GoRoot:   goRoot,
		Programs: filepath.Join(work, "programs"),
		Scratch:  filepath.Join(work, "scratch"),
	}
	// Tests run programs as other users.
	syscall.Umask(0o022)
	if err := errors.Join(os.Chmod(work, 0o755), os.Mkdir(b.Programs, 0o755), os.Mkdir(b.Scratch, 0o755)); err != nil {
		return err
	}
	return b.build()
}

// enter runs this program again under testnet.
func (b *Bed) enter() (int, error) {
	self, err := os.Executable()
	if err != nil {
		return 0, err
	}
	encoded, err := json.Marshal(b)
	if err != nil {
		return 0, err
	}
	cmd := exec.Command(b.script("testnet"), append([]string{self}, os.Args[1:]...)...)
	cmd.Env = append(os.Environ(), bedVariable+"="+string(encoded), b.NoService(), "SHEAF_SERVER=")
	cmd.Stdout, cmd.Stderr = os.Stdout, os.Stderr
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	if err := cmd.Start(); err != nil {
		return 0, err
	}

	// Outlive an interrupt, to remove gigabytes of scratch data.
	interrupts := make(chan os.Signal, 1)
	signal.Notify(interrupts, os.Interrupt, syscall.SIGTERM)
	go func() {
		<-interrupts
		_ = cmd.Process.Kill()
	}()

	err = cmd.Wait()
	if exit, ok := errors.AsType[*exec.ExitError](err); ok && exit.Exited() {
		return exit.ExitCode(), nil
	}
	return 0, err
}

// NoService is an entry for a command's environment. It keeps a `sheaf` that names no data folder from an installed service.
func (b *Bed) NoService() string { return "SHEAF_DATA=" + filepath.Join(b.Scratch, "no-node") }

func (b *Bed) script(name string) string { return filepath.Join(b.Module, "tools", "scripts", name) }

// output runs a command and returns what it printed. An error holds its complaints too.
func output(cmd *exec.Cmd) (string, error) {
	var stdout, stderr strings.Builder
	cmd.Stdout, cmd.Stderr = &stdout, &stderr
	if err := cmd.Run(); err != nil {
		return stdout.String(), fmt.Errorf("%s: %w\n%s%s", strings.Join(cmd.Args, " "), err, &stdout, &stderr)
	}
	return stdout.String(), nil
}
