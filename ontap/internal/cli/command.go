package cli

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/sheafnas/sheaf/ontap/internal/admin"
	"github.com/sheafnas/sheaf/ontap/internal/api"
	"github.com/sheafnas/sheaf/ontap/internal/datadir"
	"github.com/sheafnas/sheaf/ontap/internal/plain"
	"github.com/sheafnas/sheaf/ontap/internal/value"
)

// command makes the command line of one row of the table.
func (p *program) command(word string, c *admin.Command) *cobra.Command {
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
	command.RunE = func(command *cobra.Command, _ []string) error {
		r := report{program: p}
		return r.end(p.run(command.Context(), c, request, r.add))
	}
	return command
}

func (p *program) run(ctx context.Context, c *admin.Command, request any, each func(admin.Result) error) error {
	if c.Effect == admin.Offline {
		result, err := c.RunOffline(ctx, request)
		if err == nil {
			err = each(result)
		}
		return orFailure(err)
	}
	client, err := p.client()
	if err != nil {
		return err
	}
	err = client.Run(ctx, c, request, each)
	refusal, _ := errors.AsType[*api.Error](err)
	if asking, ok := request.(interface{ Confirm() }); ok && refusal != nil && refusal.Code == api.Unconfirmed {
		if err := p.ask(refusal.Message, request); err != nil {
			return err
		}
		asking.Confirm()
		err = client.Run(ctx, c, request, each)
	}
	return orFailure(err)
}

func orFailure(err error) error {
	if err != nil {
		return failure{err}
	}
	return nil
}

func (p *program) client() (api.Client, error) {
	switch {
	case p.server == "":
		return api.Client{Socket: datadir.Socket(p.dataDir())}, nil
	case p.data != "":
		return api.Client{}, errors.New("give either --data or --server")
	}
	return api.ClientFor(p.server)
}

// maxAnswer bounds the bytes read in answer to a question.
const maxAnswer = 256

// ask returns nil if the user agrees. A script's input is never taken for an answer.
func (p *program) ask(question string, request any) error {
	if !term.IsTerminal(int(p.stdin.Fd())) {
		if routine, ok := request.(admin.Routine); ok && routine.Routine() {
			return nil
		}
		return fmt.Errorf("nothing was changed, because there is no terminal to ask %q: add --yes", question)
	}
	if err := plain.Print(p.stderr, question+" [y/N] "); err != nil {
		return failure{err}
	}
	answer, _ := bufio.NewReader(io.LimitReader(p.stdin, maxAnswer)).ReadString('\n')
	if yes, _ := value.ParseBool(answer); !yes {
		return failure{errors.New("nothing was changed")}
	}
	return nil
}
