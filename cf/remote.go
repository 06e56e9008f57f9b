package cf

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/sheafnas/sheaf/cf/wire"
)

// Deadlines. A dead or frozen node is noticed long before these.
const (
	operationTimeout = 10 * time.Second
	inspectTimeout   = 3 * time.Second
	lifecycleTimeout = time.Minute
)

// remote is the D-blade of another node.
type remote struct {
	node    NodeID
	network Network
	control *Control
}

// asking is the reusable memory of an operation on another node.
type asking struct {
	arguments
	codec    wire.Codec
	exchange Exchange
}

var askings = sync.Pool{New: func() any { return new(asking) }}

func (r *remote) ask(c *Call, args arguments, data, into []byte, res result) error {
	if c.NoWait {
		return ErrWouldBlock
	}
	a := askings.Get().(*asking)
	x := &a.exchange
	defer func() {
		a.arguments, x.Data, x.Into = arguments{}, nil, nil
		askings.Put(a)
	}()
	a.arguments, a.codec = args, wire.Writer(x.Head[:0])
	a.call = *c
	a.code(&a.codec)
	*x = Exchange{Timeout: operationTimeout, Head: a.codec.Written(), Data: data, Into: into, Reply: x.Reply[:0]}
	if err := r.network.Call(context.Background(), r.node, args.op.service(), x); err != nil {
		return err
	}
	var v verdict
	a.codec = wire.Reader(x.Reply)
	v.code(&a.codec)
	res.code(&a.codec)
	c.Tokens.codeStatement(&a.codec)
	if read, ok := res.(*Data); ok && v.status == OK && read.Count != len(x.Into) {
		a.codec.Fail()
	}
	if err := a.codec.Finish(); err != nil {
		if c.Tokens != nil {
			c.Tokens.Statement.Reset()
		}
		return fmt.Errorf("the reply of node %d: %w", r.node, err)
	}
	return v.err()
}

func (r *remote) GetAttr(c *Call, file FileID, res *Attr) error {
	return r.ask(c, arguments{op: opGetAttr, file: file}, nil, nil, res)
}

func (r *remote) GetAttrs(c *Call, files *Attrs) error {
	return r.ask(c, arguments{op: opGetAttrs, attrs: *files}, nil, nil, files)
}

func (r *remote) Lookup(c *Call, dir FileID, name []byte, res *Found) error {
	return r.ask(c, arguments{op: opLookup, file: dir, name: name}, nil, nil, res)
}

func (r *remote) Access(c *Call, file FileID, res *Granted) error {
	return r.ask(c, arguments{op: opAccess, file: file}, nil, nil, res)
}

func (r *remote) ReadLink(c *Call, file FileID, res *Target) error {
	return r.ask(c, arguments{op: opReadLink, file: file}, nil, nil, res)
}

func (r *remote) Read(c *Call, file FileID, offset uint64, buf []byte, res *Data) error {
	buf = buf[:min(len(buf), MaxIO)]
	return r.ask(c, arguments{op: opRead, file: file, offset: offset, count: uint32(len(buf))}, nil, buf, res)
}

func (r *remote) ReadDir(c *Call, dir FileID, page Page, res *Listing) error {
	return r.ask(c, arguments{op: opReadDir, file: dir, page: page}, nil, nil, res)
}

func (r *remote) Usage(c *Call, res *Usage) error {
	return r.ask(c, arguments{op: opUsage}, nil, nil, res)
}

func (r *remote) Change(c *Call, change Change, res *Outcome) error {
	var data []byte
	if write, ok := change.(*Write); ok {
		data = write.Data
	}
	if *res = (Outcome{}); len(data) > MaxIO || len(c.Caller.Groups) > MaxGroups {
		return ErrInvalid
	}
	return r.ask(c, arguments{op: opChange, change: change}, data, nil, res)
}

func (r *remote) Report(c *Call, report *Report, res *Home) error {
	return r.ask(c, arguments{op: opReport, change: report}, nil, nil, res)
}

func (r *remote) Seek(c *Call, file FileID, op Sought, res *Position) error {
	return r.ask(c, arguments{op: opSeek, file: file, sought: op}, nil, nil, res)
}

func (r *remote) Stage(c *Call, op *Stage) error {
	return r.ask(c, arguments{op: opStage, change: op}, nil, nil, nothing{})
}

func (r *remote) Obey(c *Call, file FileID) error {
	return r.ask(c, arguments{op: opObey, file: file}, nil, nil, nothing{})
}

func (r *remote) Open(c *Call, file FileID, op Opening, res *Attr) error {
	return r.ask(c, arguments{op: opOpen, file: file, open: op}, nil, nil, res)
}

func (r *remote) Stake(c *Call, op *Stake, res *Claim) error {
	*res = Claim{}
	return r.ask(c, arguments{op: opStake, change: op}, nil, nil, res)
}

func (r *remote) ListClaims(ctx context.Context, query ClaimQuery) (ClaimPage, error) {
	return listClaims.Ask(ctx, r.control, r.node, operationTimeout, query)
}

func (r *remote) BreakClaims(ctx context.Context, query ClaimQuery) (ClaimPage, error) {
	return breakClaims.Ask(ctx, r.control, r.node, lifecycleTimeout, query)
}

func (r *remote) CreateMember(ctx context.Context, id MemberID) error {
	_, err := createMember.Ask(ctx, r.control, r.node, lifecycleTimeout, id)
	return err
}

func (r *remote) DestroyMember(ctx context.Context, id MemberID) error {
	_, err := destroyMember.Ask(ctx, r.control, r.node, lifecycleTimeout, id)
	return err
}

func (r *remote) CheckMember(ctx context.Context, order CheckOrder) (CheckReport, error) {
	return checkMember.Ask(ctx, r.control, r.node, 0, order)
}

func (r *remote) InspectMember(ctx context.Context, id MemberID) (CopyStatus, error) {
	return inspectMember.Ask(ctx, r.control, r.node, inspectTimeout, id)
}

func (r *remote) TakeSnapshot(ctx context.Context, order SnapshotOrder) (SnapshotTaken, error) {
	return takeSnapshot.Ask(ctx, r.control, r.node, lifecycleTimeout, order)
}

func (r *remote) Mark(ctx context.Context, mark Mark) (Marked, error) {
	return markMember.Ask(ctx, r.control, r.node, operationTimeout, mark)
}

func (r *remote) AwaitMember(ctx context.Context, goal MemberGoal) error {
	_, err := awaitMember.Ask(ctx, r.control, r.node, lifecycleTimeout, goal)
	return err
}

func (r *remote) MeasureImages(ctx context.Context, images Images) ([]uint64, error) {
	return measureImages.Ask(ctx, r.control, r.node, 0, images)
}

func (r *remote) Diff(ctx context.Context, query DiffQuery) (DiffPage, error) {
	return diffImages.Ask(ctx, r.control, r.node, 0, query)
}

func (r *remote) RestoreFile(ctx context.Context, op RestoreFile) error {
	_, err := restoreFile.Ask(ctx, r.control, r.node, lifecycleTimeout, op)
	return err
}

func (r *remote) Trace(ctx context.Context, query TraceQuery) (Traces, error) {
	return tracePaths.Ask(ctx, r.control, r.node, lifecycleTimeout, query)
}
