// Sheaf is a NAS that serves volumes over NFS. See docs/commands.md.
package main

import (
	"os"

	"github.com/sheafnas/sheaf/ontap/internal/cli"
)

func main() { os.Exit(cli.Main(os.Args[1:])) }
