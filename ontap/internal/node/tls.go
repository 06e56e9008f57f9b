package node

import (
	"github.com/sheafnas/sheaf/nblade"
	"github.com/sheafnas/sheaf/ontap/internal/access"
)

// keysOfRPC returns nil unless the node offers RPC over TLS. A file that cannot be used fails the start.
func (n *Node) keysOfRPC() (nblade.Keys, error) {
	settings := n.settings.TLS
	if settings == nil {
		return nil, nil
	}
	identity, err := n.identityFrom("tls", settings.Certificate, settings.Key, "sheaf_rpc_tls_certificate_expiry_timestamp_seconds", "to NFS clients")
	if err != nil {
		return nil, err
	}
	n.rpcKeys = &access.RPCKeys{Identity: identity, ClientCA: settings.ClientCA}
	_, _, _, err = n.rpcKeys.Authorities()
	return n.rpcKeys, err
}
