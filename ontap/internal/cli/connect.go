package cli

import (
	"cmp"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/sheafnas/sheaf/ontap/internal/access"
	"github.com/sheafnas/sheaf/ontap/internal/admin"
	"github.com/sheafnas/sheaf/ontap/internal/api"
	"github.com/sheafnas/sheaf/ontap/internal/datadir"
)

// maxTrustFile bounds what is read of --token-file and --ca-file. A system's bundle of authorities fits.
const maxTrustFile = 4 << 20

func (p *Program) addConnectionFlags(root *cobra.Command) {
	flags := root.PersistentFlags()
	flags.StringVar(&p.Data, "data", "", "the node's data folder `DIR` (default $SHEAF_DATA, or ./"+datadir.Default+"; commands also try "+datadir.Service+")")
	flags.StringVar(&p.Server, "server", "", "reach a node at `URL`, such as https://HOST:9423 (default $SHEAF_SERVER)")
	flags.StringVar(&p.TokenFile, "token-file", "", "read the server's token from `FILE` (default: the token in $SHEAF_TOKEN)")
	flags.StringVar(&p.CAFile, "ca-file", "", "trust the authorities in `FILE` (default $SHEAF_CA_FILE, or the one that the token pins)")
}

// DataDir returns the data folder that the flags or the environment name.
func (p *Program) DataDir() string { return cmp.Or(p.Data, os.Getenv("SHEAF_DATA"), datadir.Default) }

// Connect returns the way to the node. A flag wins over the environment. Its error is one of usage.
func (p *Program) Connect() (admin.Runner, error) {
	server := p.Server
	switch {
	case p.Runner != nil:
		return p.Runner, nil
	case p.Data != "" && server != "":
		return nil, errors.New("give either --data or --server")
	case p.Data == "":
		server = cmp.Or(server, os.Getenv("SHEAF_SERVER"))
	}
	client, err := p.clientOf(server)
	switch {
	case err != nil:
		return nil, err
	case client.Remote != nil:
		return client, errors.Join(p.readToken(client.Remote), p.readRoots(client.Remote))
	case p.TokenFile != "" || p.CAFile != "":
		return nil, errors.New("--token-file and --ca-file are for a node that is reached over HTTPS: add --server https://HOST:9423")
	}
	return client, nil
}

func (p *Program) clientOf(server string) (api.Client, error) {
	if server != "" {
		return api.ClientFor(server)
	}
	dir := cmp.Or(p.Data, os.Getenv("SHEAF_DATA"))
	if dir == "" {
		dir = datadir.Find(datadir.Default, datadir.Service)
	}
	return api.Client{Socket: datadir.Socket(dir)}, nil
}

func (p *Program) readToken(remote *api.Remote) (err error) {
	source, text := "SHEAF_TOKEN", []byte(os.Getenv("SHEAF_TOKEN"))
	switch {
	case p.TokenFile != "":
		source = fmt.Sprintf("--token-file %q", p.TokenFile)
		if access.Resembles(p.TokenFile) {
			return errors.New("--token-file takes the name of a file: put the token itself in SHEAF_TOKEN")
		}
		if text, err = readSmall(p.TokenFile); err != nil {
			return fmt.Errorf("--token-file: %w: name a file that holds the token", err)
		}
	case remote.Token != "":
		return nil
	case len(text) == 0:
		return errors.New("a server needs a token: make one on a node with `sheaf token create NAME --role admin`, " +
			"and put it in SHEAF_TOKEN or in a file for --token-file")
	}
	if remote.Token, err = access.ParseToken(string(text)); err != nil {
		return fmt.Errorf("%s: %w", source, err)
	}
	return nil
}

func (p *Program) readRoots(remote *api.Remote) error {
	const remedy = "`sheaf certificate show --pem` on a node prints what it should hold"
	name := cmp.Or(p.CAFile, os.Getenv("SHEAF_CA_FILE"))
	if name == "" {
		return nil
	}
	text, err := readSmall(name)
	if err != nil {
		return fmt.Errorf("the file of authorities: %w: %s", err, remedy)
	}
	if remote.Roots = x509.NewCertPool(); !remote.Roots.AppendCertsFromPEM(text) {
		return fmt.Errorf("%q holds no certificate in PEM form: %s", name, remedy)
	}
	return nil
}

func readSmall(name string) ([]byte, error) {
	f, err := os.Open(name)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return io.ReadAll(io.LimitReader(f, maxTrustFile))
}
