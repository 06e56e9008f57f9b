package node

import (
	"errors"
	"fmt"
	"net/http"
)

// Health and readiness judge this node alone and ask no other, so that one node's
// death does not have a supervisor restart them all, or a load balancer drop them all.
// Anybody may ask, so the reasons name no path, node or volume.
var (
	errDatabase = errors.New("the volume database on this node has failed")
	errDisk     = errors.New("the disk of this node is out of service")
	errStarting = errors.New("the node is starting, or waits for other nodes")
	errNoQuorum = errors.New("the node has no quorum")
	errStopping = errors.New("the node is stopping")
)

// whole reports whether all of the node's parts exist, and none has begun to close.
func (n *Node) whole() bool { return n.answering.Load() == n.Admin && n.life.Err() == nil }

// health returns a fault that lasts until the node is restarted. Waiting for others is none,
// and neither is a copy that has stopped: it is fetched again, or would stop again.
func (n *Node) health() error {
	switch {
	case !n.whole():
	case n.db.Err() != nil:
		return errDatabase
	case n.dblade != nil && n.dblade.Fault() != nil:
		return errDisk
	}
	return nil
}

// readiness returns why clients should not be sent to the node now.
func (n *Node) readiness() error {
	switch {
	case n.life.Err() != nil:
		return errStopping
	case !n.started.Load():
		return errStarting
	}
	if err := n.health(); err != nil || n.members.Current() {
		return err
	}
	return errNoQuorum
}

func probe(check func() error) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		if err := check(); err != nil {
			http.Error(w, err.Error()+": `sheaf cluster status` on the node, or its log, says more", http.StatusServiceUnavailable)
			return
		}
		fmt.Fprintln(w, "ok")
	}
}
