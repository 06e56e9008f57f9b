package cf

import (
	"context"
	"errors"
	"fmt"

	"github.com/sheafnas/sheaf/cf/wire"
)

// tokenOp is on the wire: add new ones at the end.
type tokenOp uint8

const (
	opRenew tokenOp = iota + 1
	opBequeath
	opRecall
	opGather
)

// AttachGrantor offers the tokens of this node's D-blade to all nodes.
func (s *Switch) AttachGrantor(g Grantor) {
	if s.grantor.Store(&g); s.network != nil {
		s.network.Serve(ServiceTokens, s.serveTokens)
	}
}

// AttachGrantee lets all nodes recall the tokens of this node's N-blade.
func (s *Switch) AttachGrantee(g Grantee) {
	if s.grantee.Store(&g); s.network != nil {
		s.network.Serve(ServiceTokens, s.serveTokens)
	}
}

// Grantor implements TokenFabric.
func (s *Switch) Grantor(node NodeID) Grantor {
	if local := s.grantor.Load(); node == s.self && local != nil {
		return *local
	}
	return remoteTokens{s, node}
}

// Grantee implements TokenFabric.
func (s *Switch) Grantee(node NodeID) Grantee {
	if local := s.grantee.Load(); node == s.self && local != nil {
		return *local
	}
	return remoteTokens{s, node}
}

type remoteTokens struct {
	*Switch
	node NodeID
}

type statements []Statement

func (r remoteTokens) Renew(ctx context.Context, renewal Renewal) (res []Statement, err error) {
	err = r.ask(ctx, opRenew, &renewal, (*statements)(&res))
	return res, err
}

func (r remoteTokens) Bequeath(ctx context.Context, heir Succession) (res Legacy, err error) {
	err = r.ask(ctx, opBequeath, &heir, &res)
	return res, err
}

func (r remoteTokens) Recall(ctx context.Context, statement Statement) (res Receipt, err error) {
	err = r.ask(ctx, opRecall, &statement, &res)
	return res, err
}

func (r remoteTokens) Gather(ctx context.Context, leader Succession) (res Holding, err error) {
	err = r.ask(ctx, opGather, &leader, &res)
	return res, err
}

// ask waits for a lease at most, after which no answer matters.
func (r remoteTokens) ask(ctx context.Context, op tokenOp, args, res result) error {
	if r.node == r.self || r.network == nil {
		return ErrUnavailable
	}
	c := wire.Writer([]byte{byte(op)})
	args.code(&c)
	x := Exchange{Timeout: TokenLease, Head: c.Written()}
	if err := r.network.Call(ctx, r.node, ServiceTokens, &x); err != nil {
		return err
	}
	var status Status
	c = wire.Reader(x.Reply)
	if wire.Number(&c, &status); status != OK {
		return status
	}
	if res.code(&c); c.Finish() != nil {
		return fmt.Errorf("the reply of node %d: %w", r.node, c.Finish())
	}
	return nil
}

func (s *Switch) serveTokens(ctx context.Context, r *Request) bool {
	res, err := s.answerTokens(ctx, r)
	if errors.Is(err, ErrWouldBlock) && r.NoWait {
		return false
	}
	c, status := wire.Writer(r.Reply), StatusOf(err)
	if wire.Number(&c, &status); err == nil {
		res.code(&c)
	}
	r.Reply = c.Written()
	return true
}

func (s *Switch) answerTokens(ctx context.Context, r *Request) (result, error) {
	var op tokenOp
	c, grantor, grantee := wire.Reader(r.Head), s.grantor.Load(), s.grantee.Load()
	switch wire.Number(&c, &op); {
	case r.NoWait && (op == opBequeath || op == opGather): // a whole table is too much to hold a connection up for
		return nil, ErrWouldBlock
	case op == opRenew && grantor != nil:
		res, err := answerDecoded(ctx, &c, (*grantor).Renew)
		return (*statements)(&res), err
	case op == opBequeath && grantor != nil:
		res, err := answerDecoded(ctx, &c, (*grantor).Bequeath)
		return &res, err
	case op == opRecall && grantee != nil:
		res, err := answerDecoded(ctx, &c, (*grantee).Recall)
		return &res, err
	case op == opGather && grantee != nil:
		res, err := answerDecoded(ctx, &c, (*grantee).Gather)
		return &res, err
	default:
		return nil, ErrUnavailable
	}
}

func answerDecoded[Args, Result any, Coded interface {
	*Args
	result
}](ctx context.Context, c *wire.Codec, answer func(context.Context, Args) (Result, error)) (res Result, err error) {
	var args Args
	if Coded(&args).code(c); c.Finish() != nil {
		return res, ErrInvalid
	}
	return answer(ctx, args)
}

// codeDealing codes the half of a Dealing that goes with a call. A reader keeps it in room.
func codeDealing(c *wire.Codec, call *Call, room *Dealing) {
	deals := call.Tokens != nil
	if c.Flag(&deals); c.Reading() {
		if call.Tokens = nil; deals {
			call.Tokens = room
			room.Statement.Reset()
		}
	}
	if deals {
		call.Tokens.Receipt.code(c)
	}
}

// codeStatement codes the half that goes with the reply, unless there is no dealing.
func (d *Dealing) codeStatement(c *wire.Codec) {
	if d != nil {
		d.Statement.code(c)
	}
}

// Reset empties a statement, and keeps its memory.
func (s *Statement) Reset() { *s = Statement{Recalled: s.Recalled[:0], Granted: s.Granted[:0]} }

func codeTokens(c *wire.Codec, list *[]Token, limit int) {
	for i := range wire.Sized(c, list, limit) {
		wire.Number(c, &(*list)[i].Key)
		wire.Number(c, &(*list)[i].Class)
	}
}

func (s *Standing) code(c *wire.Codec) {
	wire.Number(c, &s.Term)
	wire.Number(c, &s.Session)
	wire.Number(c, &s.Through)
}

func (r *Receipt) code(c *wire.Codec) {
	wire.Number(c, &r.Member)
	wire.Number(c, &r.Node)
	wire.Number(c, &r.Life)
	r.Standing.code(c)
}

func (s *Statement) code(c *wire.Codec) {
	const filesInAnAnswer = 2
	wire.Number(c, &s.Member)
	s.Standing.code(c)
	codeTokens(c, &s.Recalled, MaxRecalled)
	wire.Number(c, &s.Index)
	wire.Number(c, &s.Lease)
	wire.Numbers(c, &s.Granted, filesInAnAnswer)
	wire.Number(c, &s.Leader)
}

func (all *statements) code(c *wire.Codec) {
	for i := range wire.Sized(c, (*[]Statement)(all), MaxRenewals) {
		(*all)[i].code(c)
	}
}

func (r *Renewal) code(c *wire.Codec) {
	for i := range wire.Sized(c, &r.Receipts, MaxRenewals) {
		r.Receipts[i].code(c)
	}
	c.Flag(&r.Leaving)
}

func (s *Succession) code(c *wire.Codec) {
	wire.Number(c, &s.Member)
	wire.Number(c, &s.Term)
}

func (h *Holding) code(c *wire.Codec) {
	wire.Number(c, &h.Node)
	h.Standing.code(c)
	wire.Number(c, &h.Index)
	codeTokens(c, &h.Tokens, MaxTokens)
	codeTokens(c, &h.Recalled, MaxRecalled)
	wire.Number(c, &h.Lease)
	c.Flag(&h.Owing)
}

func (l *Legacy) code(c *wire.Codec) {
	for i := range wire.Sized(c, &l.Holdings, 2*MaxNodes) { // some may have been replaced
		l.Holdings[i].code(c)
	}
	for i := range wire.Sized(c, &l.Opens, MaxNodes) {
		wire.Number(c, &l.Opens[i].Node)
		wire.Numbers(c, &l.Opens[i].Inodes, MaxTokens)
	}
}
