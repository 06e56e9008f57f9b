package node

import (
	"context"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade"
	"github.com/sheafnas/sheaf/ontap/internal/admin"
	"github.com/sheafnas/sheaf/ontap/internal/config"
)

const askClients cf.Method[struct{}, []admin.ServedClient] = "node.clients"

func (c cluster) Clients(ctx context.Context, node cf.NodeID) ([]admin.ServedClient, error) {
	return askClients.Ask(ctx, c.control, node, reportTimeout, struct{}{})
}

func (n *Node) pnfs() nblade.PNFS {
	mode := n.settings.NFS4.PNFS
	if mode == config.PNFSOff {
		return nblade.PNFS{}
	}
	return nblade.PNFS{Control: n.control, Up: n.members.Up, OwnAddresses: mode == config.PNFSAny}
}

func (n *Node) clients() (served []admin.ServedClient) {
	if n.holders == nil {
		return nil
	}
	activities := map[cf.ClientID]admin.Activity{}
	for _, c := range n.nblade.Served() {
		activities[c.ID] = admin.Activity{
			Sessions: c.Sessions, Opens: c.Opens, Delegations: c.Delegations, Layouts: c.Layouts, Callback: string(c.Callback), SilentSeconds: int(c.SilentSeconds),
		}
	}
	for _, c := range n.holders.Clients() {
		served = append(served, admin.ServedClient{Holder: c.Holder(), Expired: c.Expired(), Activity: activities[c.Holder().Client]})
	}
	return served
}
