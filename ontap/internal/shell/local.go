package shell

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"runtime"
	"syscall"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"
	"golang.org/x/term"

	"github.com/sheafnas/sheaf/ontap/internal/cli"
)

const historyVariable = "SHEAF_HISTORY"

// Command makes `sheaf shell`.
func Command(p *cli.Program) *cobra.Command {
	return &cobra.Command{
		Use: "shell", Short: "Type commands with completion, history and help, or read them from a script", Args: cli.NoArgs,
		RunE: func(c *cobra.Command, _ []string) error {
			runner, err := p.Connect()
			if err != nil {
				return err
			}
			s := &Shell{Program: *p}
			s.Program.Runner = runner
			if !isTerminal(os.Stdin) {
				return cli.Status(s.Run(c.Context()))
			}
			return s.runAtTerminal(c.Context())
		},
	}
}

func isTerminal(f *os.File) bool { return term.IsTerminal(int(f.Fd())) }

func (s *Shell) runAtTerminal(ctx context.Context) error {
	ctx, stop := signal.NotifyContext(ctx, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGINT)
	defer stop()
	signal.Ignore(syscall.SIGPIPE) // the terminal has to be given back, also after `sheaf shell | head`
	keyboard := int(os.Stdin.Fd())
	cooked, err := unix.IoctlGetTermios(keyboard, unix.TCGETS)
	if err != nil {
		return cli.Failure(fmt.Errorf("cannot use the terminal: %w: give the commands through a pipe", err))
	}
	// Unlike term.MakeRaw this leaves output as it is, for the sake of `sheaf shell | tee log`.
	raw := *cooked
	raw.Lflag &^= unix.ECHO | unix.ICANON | unix.ISIG | unix.IEXTEN
	raw.Iflag &^= unix.ICRNL
	raw.Cc[unix.VMIN], raw.Cc[unix.VTIME] = 1, 0
	set := func(mode *unix.Termios) { _ = unix.IoctlSetTermios(keyboard, unix.TCSETS, mode) } // it fails once the terminal is gone
	set(&raw)
	defer set(cooked)

	s.Terminal = &Terminal{Keys: os.Stdin, Screen: os.Stdout}
	if !isTerminal(os.Stdout) {
		s.Terminal.Screen = os.Stderr
	}
	s.Terminal.Size = func() (columns, lines int) {
		columns, lines, _ = term.GetSize(keyboard)
		return cmp.Or(max(columns, 0), 80), cmp.Or(max(lines, 0), 24)
	}
	s.Terminal.Suspend = func() {
		set(cooked)
		suspend()
		set(&raw)
	}
	if s.history.file = historyFile(); s.history.file != "" {
		if err := s.history.load(); err != nil {
			s.complain(err)
		}
	}
	return cli.Status(s.Run(ctx))
}

// suspend returns when the process goes on. A signal to the very thread acts before the call returns.
func suspend() {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	_ = unix.Tgkill(os.Getpid(), unix.Gettid(), syscall.SIGTSTP) // it cannot fail for the caller's own thread
}

// historyFile follows the XDG Base Directory Specification.
func historyFile() string {
	if file, set := os.LookupEnv(historyVariable); set {
		return file
	}
	if state := os.Getenv("XDG_STATE_HOME"); filepath.IsAbs(state) {
		return filepath.Join(state, "sheaf", "history")
	}
	if home, err := os.UserHomeDir(); err == nil {
		return filepath.Join(home, ".local", "state", "sheaf", "history")
	}
	return ""
}
