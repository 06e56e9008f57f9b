package node

import (
	"net"
	"time"

	"github.com/sheafnas/sheaf/ontap/internal/admin"
	"github.com/sheafnas/sheaf/ontap/internal/config"
	"github.com/sheafnas/sheaf/ontap/internal/datadir"
	"github.com/sheafnas/sheaf/ontap/internal/sshd"
)

func (n *Node) serveSSH(remembered datadir.Ports) error {
	if n.settings.Admin.NoSSH {
		return nil
	}
	server, err := sshd.New(sshd.Config{
		DB: n.db, Current: n.members.Current, Logins: n.logins, Now: time.Now, Log: n.log, Metrics: n.metrics,
		Runner: func(caller admin.Caller) admin.Runner { return admin.Local{Service: n.answering.Load, Caller: caller} },
	})
	if err != nil {
		return err
	}
	listeners, port, err := n.listenTCP("SSH", n.settings.Node.Ports.SSH, remembered.SSH, config.StandardSSHPort)
	if err != nil {
		return err
	}
	n.Admin.Host.Ports.SSH, n.closers = port, append(n.closers, server.Close)
	for _, l := range listeners {
		server.Serve(l)
	}
	n.serveFloating("SSH", port, func(l net.Listener) func() error {
		server.Serve(l)
		return l.Close
	})
	return nil
}
