package cli

import (
	"cmp"
	"errors"
	"os"

	"github.com/spf13/cobra"

	"github.com/sheafnas/sheaf/ontap/internal/admin"
	"github.com/sheafnas/sheaf/ontap/internal/api"
	"github.com/sheafnas/sheaf/ontap/internal/datadir"
)

func (p *Program) addConnectionFlags(root *cobra.Command) {
	flags := root.PersistentFlags()
	flags.StringVar(&p.Data, "data", "", "the node's data folder `DIR` (default $SHEAF_DATA, or ./"+datadir.Default+")")
	flags.StringVar(&p.Server, "server", "", "reach the node at `URL`, which is unix:///DIR/admin.sock")
}

// DataDir returns the data folder that the flags or the environment name.
func (p *Program) DataDir() string { return cmp.Or(p.Data, os.Getenv("SHEAF_DATA"), datadir.Default) }

// Connect returns the way to the node. Its error is one of usage.
func (p *Program) Connect() (admin.Runner, error) {
	switch {
	case p.Runner != nil:
		return p.Runner, nil
	case p.Server == "":
		return api.Client{Socket: datadir.Socket(p.DataDir())}, nil
	case p.Data != "":
		return nil, errors.New("give either --data or --server")
	}
	return api.ClientFor(p.Server)
}
