package cli

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/sheafnas/sheaf/ontap/internal/admin"
	"github.com/sheafnas/sheaf/ontap/internal/api"
	"github.com/sheafnas/sheaf/ontap/internal/value"
)

// command makes the command line of one row of the table.
func (p *Program) command(word string, c *admin.Command) *cobra.Command {
	request := c.NewRequest()
	command := &cobra.Command{Use: word, Short: c.Summary}
	if c.Example != "" {
		command.Example = "  sheaf " + c.Name + " " + c.Example
	}
	command.Flags().SortFlags = false
	var positional []admin.Param
	for _, param := range admin.Params(request) {
		if param.Arg == "" {
			addFlag(command, param)
			continue
		}
		positional = append(positional, param)
		command.Use += " " + param.Arg
	}
	command.Args = func(_ *cobra.Command, args []string) error { return setArgs(positional, args) }
	r := p.newReport(command, c)
	command.RunE = func(command *cobra.Command, _ []string) error {
		return r.end(p.run(r.follow(command.Context()), c, request, r.add))
	}
	return command
}

func (p *Program) run(ctx context.Context, c *admin.Command, request any, each func(admin.Result) error) error {
	if err := admin.ReadUploads(request, p.open); err != nil {
		return failure{err}
	}
	if c.Effect == admin.Offline {
		result, err := c.RunOffline(ctx, request)
		if err == nil {
			err = each(result)
		}
		return Failure(err)
	}
	client, err := p.Connect()
	if err != nil {
		return err
	}
	if p.Runner == nil {
		client = interruptible{client, &p.interrupted}
	}
	if err := p.preview(ctx, client, c, request); err != nil {
		return err
	}
	c = c.For(request)
	err = client.Run(ctx, c, request, each)
	if asking, ok := request.(interface{ Confirm() }); ok && err != nil && api.ErrorOf(err).Code == api.Unconfirmed {
		if err := p.ask(err.Error(), request); err != nil {
			return err
		}
		asking.Confirm()
		err = client.Run(ctx, c, request, each)
	}
	if err != nil && ctx.Err() != nil {
		err = interruption{c.Effect}
	}
	return Failure(err)
}

// interruption is the error of a command that its user did not wait for.
type interruption struct{ effect admin.Effect }

func (interruption) Unwrap() error { return context.Canceled }

func (i interruption) Error() string {
	if i.effect == admin.Changes {
		return "interrupted, but a change that had begun goes on: `sheaf job list` and `sheaf audit list` show what became of it"
	}
	return "interrupted"
}

// ask returns nil if the user agrees.
func (p *Program) ask(question string, request any) error {
	if p.Ask == nil {
		if routine, ok := request.(admin.Routine); ok && routine.Routine() {
			return nil
		}
		return fmt.Errorf("nothing was changed, because there is no terminal to ask %q: add --yes", question)
	}
	if yes, _ := value.ParseBool(p.Ask(question + " [y/N] ")); !yes {
		return failure{errors.New("nothing was changed")}
	}
	return nil
}
