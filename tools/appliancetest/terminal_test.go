package appliancetest

import (
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// terminal is a program on a pseudo-terminal, at which a test types.
type terminal struct {
	t       *testing.T
	program *exec.Cmd
	master  *os.File
	unread  []byte
}

func startTerminal(t *testing.T, program *exec.Cmd) *terminal {
	t.Helper()
	fd, err := unix.Open("/dev/ptmx", unix.O_RDWR|unix.O_NOCTTY|unix.O_CLOEXEC|unix.O_NONBLOCK, 0)
	must(t, err)
	term := &terminal{t: t, program: program, master: os.NewFile(uintptr(fd), "ptmx")}
	must(t, unix.IoctlSetPointerInt(fd, unix.TIOCSPTLCK, 0))
	number, err := unix.IoctlGetInt(fd, unix.TIOCGPTN)
	must(t, err)
	slave, err := os.OpenFile(fmt.Sprint("/dev/pts/", number), os.O_RDWR|syscall.O_NOCTTY, 0)
	must(t, err)
	defer slave.Close()
	term.resize(200, 50)
	program.Stdin, program.Stdout, program.Stderr = slave, slave, slave
	program.SysProcAttr = &syscall.SysProcAttr{Setsid: true, Setctty: true}
	must(t, program.Start())
	t.Cleanup(func() {
		_ = program.Process.Kill() // unless it has ended
		_ = program.Wait()
		_ = term.master.Close()
	})
	return term
}

func (term *terminal) control(do func(fd int) error) {
	conn, err := term.master.SyscallConn()
	must(term.t, err)
	must(term.t, conn.Control(func(fd uintptr) { err = do(int(fd)) }))
	must(term.t, err)
}

func (term *terminal) resize(columns, lines uint16) {
	term.control(func(fd int) error {
		return unix.IoctlSetWinsize(fd, unix.TIOCSWINSZ, &unix.Winsize{Col: columns, Row: lines})
	})
}

func (term *terminal) echoes() (on bool) {
	term.control(func(fd int) error {
		mode, err := unix.IoctlGetTermios(fd, unix.TCGETS)
		on = err == nil && mode.Lflag&unix.ECHO != 0
		return err
	})
	return on
}

// press types some keys, and returns what is printed up to the end of a pattern.
func (term *terminal) press(keys, pattern string) string {
	term.t.Helper()
	if keys != "" {
		_, err := term.master.WriteString(keys)
		must(term.t, err)
	}
	must(term.t, term.master.SetReadDeadline(time.Now().Add(time.Minute)))
	for want, buffer := regexp.MustCompile("(?s)"+pattern), make([]byte, 4096); ; {
		if at := want.FindIndex(term.unread); at != nil {
			printed := string(term.unread[:at[1]])
			term.unread = term.unread[at[1]:]
			return printed
		}
		n, err := term.master.Read(buffer)
		if term.unread = append(term.unread, buffer[:n]...); err != nil {
			term.t.Fatalf("after %q, no %q (%v) in:\n%q", keys, pattern, err, term.unread)
		}
	}
}

func (term *terminal) wantStatus(want int) {
	term.t.Helper()
	defer time.AfterFunc(time.Minute, func() { _ = term.program.Process.Kill() }).Stop()
	if err := term.program.Wait(); term.program.ProcessState.ExitCode() != want {
		term.t.Errorf("%s ended with %v, want status %d", term.program.Path, err, want)
	}
}
