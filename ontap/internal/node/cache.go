package node

import (
	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/nblade/cache"
)

// nbladeCacheBytes returns the part of the node's cache that is for other nodes' members.
func (n *Node) nbladeCacheBytes() int64 {
	switch node := &n.settings.Node; {
	case !node.Role.HasNBlade() || n.members.Network() == nil:
		return 0
	case node.Role.HasDBlade():
		return int64(node.Cache) / 4
	default:
		return int64(node.Cache)
	}
}

// attachNBlade offers the N-blade to the members, and returns its way to them.
func (n *Node) attachNBlade() (_ cf.Fabric, err error) {
	bytes := n.nbladeCacheBytes()
	if bytes == 0 {
		n.fabric.AttachHolders(n.holders)
		return n.fabric, nil
	}
	if n.cache, err = cache.New(cache.Config{Node: n.id, Bytes: bytes, Volumes: n.db, Fabric: n.fabric, Scheduler: sched.System{}}); err != nil {
		return nil, err
	}
	n.closers = append(n.closers, func() error { n.cache.Close(); return nil })
	n.fabric.AttachGrantee(n.cache)
	n.fabric.AttachHolders(n.cache.Guard(n.holders))
	return n.cache, n.metrics.Register(n.cache)
}
