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
	holders atomic.Pointer[Holders]
	grantor atomic.Pointer[Grantor]
	grantee atomic.Pointer[Grantee]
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
	createMember  Method[MemberID, struct{}]      = "member.create"
	destroyMember Method[MemberID, struct{}]      = "member.destroy"
	checkMember   Method[CheckOrder, CheckReport] = "member.check"
	inspectMember Method[MemberID, CopyStatus]    = "member.inspect"

	listClaims  Method[ClaimQuery, ClaimPage] = "claims.list"
	breakClaims Method[ClaimQuery, ClaimPage] = "claims.break"

	takeSnapshot  Method[SnapshotOrder, SnapshotTaken] = "snapshot.take"
	markMember    Method[Mark, Marked]                 = "snapshot.mark"
	awaitMember   Method[MemberGoal, struct{}]         = "snapshot.await"
	measureImages Method[Images, []uint64]             = "snapshot.measure"
	diffImages    Method[DiffQuery, DiffPage]          = "snapshot.diff"
	restoreFile   Method[RestoreFile, struct{}]        = "snapshot.restore-file"

	tracePaths Method[TraceQuery, Traces] = "paths.trace"
)

// Attach offers this node's D-blade to all nodes.
func (s *Switch) Attach(b Blade) {
	s.local.Store(&b)
	if s.network == nil {
		return
	}
	for _, service := range []Service{ServiceChanges, ServiceFiles, ServiceClaims, ServiceIntents, ServiceStripes, ServiceShares, ServiceReleases} {
		s.network.Serve(service, func(_ context.Context, r *Request) bool { return serve(b, service, r) })
	}
	offerAction(s.control, createMember, b.CreateMember)
	offerAction(s.control, destroyMember, b.DestroyMember)
	offer(s.control, checkMember, b.CheckMember)
	offer(s.control, inspectMember, b.InspectMember)
	offer(s.control, listClaims, b.ListClaims)
	offer(s.control, breakClaims, b.BreakClaims)
	offer(s.control, takeSnapshot, b.TakeSnapshot)
	offer(s.control, markMember, b.Mark)
	offerAction(s.control, awaitMember, b.AwaitMember)
	offer(s.control, measureImages, b.MeasureImages)
	offer(s.control, diffImages, b.Diff)
	offerAction(s.control, restoreFile, b.RestoreFile)
	offer(s.control, inquire, b.Inquire)
	offerAction(s.control, coordinate, b.Coordinate)
	offer(s.control, stepEpoch, b.Step)
	offer(s.control, countRecords, b.Count)
	offerAction(s.control, tendPin, b.TendPin)
	offer(s.control, setTree, b.SetTree)
	offer(s.control, tracePaths, b.Trace)
}

func offer[Request, Result any](c *Control, m Method[Request, Result], answer func(context.Context, Request) (Result, error)) {
	m.Handle(c, func(ctx context.Context, _ NodeID, r Request) (Result, error) { return answer(ctx, r) })
}

func offerAction[Request any](c *Control, m Method[Request, struct{}], act func(context.Context, Request) error) {
	m.Handle(c, func(ctx context.Context, _ NodeID, r Request) (struct{}, error) { return struct{}{}, act(ctx, r) })
}
