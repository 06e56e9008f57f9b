package cf

import (
	"context"
	"sync"
	"sync/atomic"
)

// Fabric reaches the D-blades of a cluster.
type Fabric interface {
	// Blade returns ErrUnavailable for a node that cannot be reached.
	Blade(node NodeID) (Blade, error)
}

// Switch is the Fabric of one node. An operation on the node's own D-blade is a
// function call, and any other crosses the network.
type Switch struct {
	self    NodeID
	network Network
	control *Control
	local   atomic.Pointer[Blade]
	remotes sync.Map // of NodeID to *remote
}

// NewSwitch returns a fabric without a D-blade. The network is nil on a node that is alone.
func NewSwitch(self NodeID, network Network, control *Control) *Switch {
	return &Switch{self: self, network: network, control: control}
}

// Blade implements Fabric.
func (s *Switch) Blade(node NodeID) (Blade, error) {
	if local := s.local.Load(); node == s.self && local != nil {
		return *local, nil
	}
	if node == s.self || s.network == nil {
		return nil, ErrUnavailable
	}
	r, found := s.remotes.Load(node)
	if !found {
		r, _ = s.remotes.LoadOrStore(node, &remote{node: node, network: s.network, control: s.control})
	}
	return r.(*remote), nil
}

const (
	createMember  Method[MemberID, struct{}]    = "member.create"
	destroyMember Method[MemberID, struct{}]    = "member.destroy"
	checkMember   Method[MemberID, CheckReport] = "member.check"
	inspectMember Method[MemberID, CopyStatus]  = "member.inspect"
)

// Attach offers this node's D-blade to all nodes.
func (s *Switch) Attach(b Blade) {
	s.local.Store(&b)
	if s.network == nil {
		return
	}
	for _, service := range []Service{ServiceFiles, ServiceIntents, ServiceStripes} {
		s.network.Serve(service, func(_ context.Context, r *Request) bool { return serve(b, service, r) })
	}
	createMember.Handle(s.control, func(ctx context.Context, _ NodeID, id MemberID) (struct{}, error) {
		return struct{}{}, b.CreateMember(ctx, id)
	})
	destroyMember.Handle(s.control, func(ctx context.Context, _ NodeID, id MemberID) (struct{}, error) {
		return struct{}{}, b.DestroyMember(ctx, id)
	})
	checkMember.Handle(s.control, func(ctx context.Context, _ NodeID, id MemberID) (CheckReport, error) {
		return b.CheckMember(ctx, id)
	})
	inspectMember.Handle(s.control, func(ctx context.Context, _ NodeID, id MemberID) (CopyStatus, error) {
		return b.InspectMember(ctx, id)
	})
}
