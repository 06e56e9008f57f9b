// Sheaf is a NAS that serves volumes over NFS. See docs/commands.md.
package main

import (
	"context"
	"os"

	"github.com/sheafnas/sheaf/ontap/internal/cli"
	"github.com/sheafnas/sheaf/ontap/internal/daemon"
	"github.com/sheafnas/sheaf/ontap/internal/manual"
	"github.com/sheafnas/sheaf/ontap/internal/shell"
)

func main() {
	p := cli.Process()
	p.Extras = append(p.Extras, daemon.Command, manual.Command, shell.Command, cli.CompletionCommand)
	p.Exit(p.Run(context.Background(), os.Args[1:]))
}
