package cli

import (
	"context"
	"os"
	"os/signal"
	"runtime"

	"golang.org/x/sys/unix"

	"github.com/sheafnas/sheaf/ontap/internal/admin"
)

// interruptible is the Runner of a process that runs one command. Ctrl-C ends the wait for the
// node, so that the bar is wiped and the user told what goes on. At any other time it ends the process.
type interruptible struct {
	admin.Runner
	caught *bool
}

func (i interruptible) Run(ctx context.Context, c *admin.Command, request any, each func(admin.Result) error) error {
	if signal.Ignored(os.Interrupt) { // as in a script's background
		return i.Runner.Run(ctx, c, request, each)
	}
	ctx, stop := signal.NotifyContext(ctx, os.Interrupt)
	defer stop()
	defer context.AfterFunc(ctx, stop)() // a second one is for output that is stuck
	err := i.Runner.Run(ctx, c, request, each)
	if *i.caught = ctx.Err() != nil; *i.caught && err != nil {
		return interruption{c.Effect}
	}
	return err
}

// Exit ends the process with a status from Run. If Ctrl-C cut its command short it dies
// of that signal, since after any other end bash goes on with a script or a loop.
func (p *Program) Exit(status int) {
	if p.interrupted && status != exitDone {
		signal.Reset(os.Interrupt)
		runtime.LockOSThread()
		_ = unix.Tgkill(os.Getpid(), unix.Gettid(), unix.SIGINT) // it acts before the call returns
	}
	os.Exit(status)
}
