package testbed

import (
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/sheafnas/sheaf/tools/testbed/agent"
)

const (
	guestLifetime = 2 * time.Hour
	// scriptLimit ends the wait for a script that hangs on a hard mount.
	scriptLimit = 5 * time.Minute
)

// Guest is a Linux kernel that runs scripts for the host. It sees the host's
// files read-only, and Bed.Programs at /run/out.
type Guest struct {
	Address string

	kernel *process
}

var agentListens = regexp.MustCompile(`agent listens`)

// Boot starts guest n, from 1 to 99.
func (b *Bed) Boot(n int) (*Guest, error) {
	cmd := exec.Command(b.script("linux-client"), "-n", strconv.Itoa(n), "PATH=/run/out:$PATH exec guest agent")
	cmd.Env = append(os.Environ(), "OUT="+b.Programs, "TMPDIR="+b.Scratch, fmt.Sprint("LIMIT=", guestLifetime.Seconds()))
	kernel, err := startProcess(cmd)
	if err != nil {
		return nil, err
	}
	g := &Guest{Address: Address(100 + n), kernel: kernel}
	if _, err := kernel.await(agentListens); err != nil {
		g.PowerOff()
		return nil, err
	}
	return g, nil
}

// PowerOff ends the guest, whatever it is waiting for.
func (g *Guest) PowerOff() { _ = g.kernel.end(syscall.SIGTERM) }

// Script is a bash script at work in a guest. It ends at its first failing
// command. At the command `pause` it waits for the host to call Resume.
type Script struct {
	conn    net.Conn
	events  *json.Decoder
	printed []string
}

// Start starts a script as root.
func (g *Guest) Start(script string) (*Script, error) {
	conn, err := net.DialTimeout("tcp", net.JoinHostPort(g.Address, agent.Port), patience)
	if err != nil {
		return nil, fmt.Errorf("%w\n%s", err, g.kernel.output())
	}
	if err := errors.Join(conn.SetDeadline(time.Now().Add(scriptLimit)), json.NewEncoder(conn).Encode(script)); err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	return &Script{conn: conn, events: json.NewDecoder(conn)}, nil
}

// Next waits until the script pauses or ends.
func (s *Script) Next() (paused bool, err error) {
	for {
		var event agent.Event
		err := s.events.Decode(&event)
		switch {
		case err != nil:
			return false, errors.Join(fmt.Errorf("the script did not end: %w", err), s.conn.Close())
		case event.Error != "":
			return false, errors.Join(errors.New(event.Error), s.conn.Close())
		case event.Ended:
			return false, s.conn.Close()
		case event.Line == agent.PauseLine:
			return true, nil
		}
		s.printed = append(s.printed, event.Line)
	}
}

// Resume lets a paused script go on.
func (s *Script) Resume() error { return s.answer("") }

func (s *Script) answer(line string) error {
	if err := s.conn.SetDeadline(time.Now().Add(scriptLimit)); err != nil {
		return err
	}
	_, err := s.conn.Write([]byte(line + "\n"))
	return err
}

// Output returns what the script has printed, up to the last call of Next.
func (s *Script) Output() string { return strings.Join(s.printed, "\n") }
