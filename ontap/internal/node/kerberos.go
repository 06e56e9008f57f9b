package node

import (
	"context"
	"os"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade"
)

const askKerberos cf.Method[int, nblade.KerberosStatus] = "node.kerberos"

// openKeytab comes before anything is started, so that a bad file changes nothing.
func (n *Node) openKeytab() (err error) {
	path := n.settings.Kerberos.Keytab
	if path == "" || !n.settings.Node.Role.HasNBlade() {
		return nil
	}
	if n.keytab, err = nblade.OpenKeytab(path); err != nil {
		return err
	}
	if info, err := os.Stat(path); err == nil && info.Mode()&0o004 != 0 {
		n.log.Warn("every user of this machine can read the keytab, and with it act as anybody: run chmod o-r on it", "path", path)
	}
	return nil
}

func (n *Node) answerAboutKerberos() {
	askKerberos.Handle(n.control, func(_ context.Context, _ cf.NodeID, contexts int) (nblade.KerberosStatus, error) {
		if n.nblade == nil {
			return nblade.KerberosStatus{}, nil
		}
		return n.nblade.Kerberos(contexts), nil
	})
	n.Admin.Kerberos = func(ctx context.Context, node cf.NodeID, contexts int) (nblade.KerberosStatus, error) {
		return askKerberos.Ask(ctx, n.control, node, reportTimeout, contexts)
	}
}
