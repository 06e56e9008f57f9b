package cli

import (
	"context"
	"os"
	"os/signal"

	"github.com/sheafnas/sheaf/ontap/internal/admin"
)

// interruptible is the Runner of a process that runs one command. Ctrl-C ends the wait for the
// node, so that the bar is wiped and the user told what goes on. At any other time it ends the process.
type interruptible struct{ admin.Runner }

func (i interruptible) Run(ctx context.Context, c *admin.Command, request any, each func(admin.Result) error) error {
	ctx, stop := signal.NotifyContext(ctx, os.Interrupt)
	defer stop()
	defer context.AfterFunc(ctx, stop)() // a second one is for output that is stuck
	err := i.Runner.Run(ctx, c, request, each)
	if err != nil && ctx.Err() != nil {
		return interruption{c.Effect}
	}
	return err
}
