package cli

import (
	"context"

	"github.com/sheafnas/sheaf/ontap/internal/admin"
	"github.com/sheafnas/sheaf/ontap/internal/plain"
)

// preview shows a person what a request would do, and returns nil if it is to be done.
func (p *Program) preview(ctx context.Context, client admin.Runner, c *admin.Command, request any) error {
	previewed, ok := request.(admin.Previewed)
	if !ok || p.Ask == nil || previewed.Preview() == nil {
		return nil
	}
	var shown admin.Result
	dry := previewed.Preview()
	if err := client.Run(ctx, c.For(dry), dry, func(result admin.Result) error { shown = result; return nil }); err != nil {
		return failure{err}
	}
	question := previewed.Accept(shown)
	if question == "" {
		return nil
	}
	if err := plain.Print(p.Stderr, textOf(shown)); err != nil { // beside the question, and apart from the result
		return failure{err}
	}
	return p.ask(question, request)
}
