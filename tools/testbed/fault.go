package testbed

import (
	"fmt"
	"syscall"
)

// Fault is a way for a cluster to lose a node.
type Fault string

// The faults.
const (
	Kill        Fault = "SIGKILL"
	Freeze      Fault = "SIGSTOP"
	PlannedStop Fault = "SIGTERM"
	// Partition cuts a node off from the other nodes. Clients still reach it.
	Partition Fault = "partition"
	// Isolation cuts a node off from everything. Its link stays up, so it is not told.
	Isolation Fault = "isolation"
	// Blackout kills every node at once, so clients wait until it is mended.
	Blackout Fault = "SIGKILL of all"
)

// Faults returns the faults of one node that a layout can have. Shared nodes have one
// interface among them, so none can be isolated.
func (l Layout) Faults() []Fault {
	faults := []Fault{Kill, Freeze, Partition, PlannedStop}
	if l == Apart {
		faults = append(faults, Isolation)
	}
	return faults
}

// Inflict begins a fault, and returns the function that ends it. That does not
// wait for the cluster to be healthy.
func (c *Cluster) Inflict(fault Fault, n *Node) (mend func() error, err error) {
	start := func() error {
		_, err := n.Start()
		return err
	}
	switch {
	case fault == Kill:
		return start, n.Kill()
	case fault == Blackout:
		return c.Start, Each(c.Nodes, (*Node).Kill)
	case fault == PlannedStop:
		return start, n.Stop()
	case fault == Freeze:
		process := n.process.cmd.Process
		return func() error { return process.Signal(syscall.SIGCONT) }, process.Signal(syscall.SIGSTOP)
	case fault == Partition:
		return func() error { return c.partitionRules("del", n) }, c.partitionRules("add", n)
	case fault == Isolation && c.layout == Apart:
		port := "link set " + n.namespace
		return func() error { return ip("", port+" master br0") }, ip("", port+" nomaster")
	}
	return nil, fmt.Errorf("%s nodes cannot have the fault %q", c.layout, fault)
}
