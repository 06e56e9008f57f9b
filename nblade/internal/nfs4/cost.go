package nfs4

import (
	"slices"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade/internal/rpc"
	"github.com/sheafnas/sheaf/nblade/internal/xdr"
	"github.com/sheafnas/sheaf/nblade/limit"
)

// A COMPOUND costs what the calls of NFSv3 would that do the same: one operation for each that does a
// piece of work, with the look at attributes that clients put beside it thrown in. What keeps or
// gives up state is free, so that a limit costs no client its locks and keeps no other waiting for them.

// glancesPerOperation is how many of GETATTR, ACCESS and the like come with one operation.
const glancesPerOperation = 2

// bill is what a COMPOUND does in one volume.
type bill struct {
	volume                     cf.VolumeID
	work, free, glances, bytes int
}

// place is where a filehandle lies. After LOOKUPP it may be in a volume or at the root.
type place struct {
	volume cf.VolumeID
	atRoot bool
}

// costing passes over a COMPOUND.
type costing struct {
	server         *Server
	call           *rpc.Call
	current, saved place
	bills          []bill
}

// cost implements rpc.Procedure.Cost.
func (s *Server) cost(call *rpc.Call, charges []limit.Charge) []limit.Charge {
	p, c := plan{args: call.Args}, costing{server: s, call: call}
	_, minor, count := p.args.OpaqueUpTo(maxTag), p.args.Uint32(), p.args.Uint32()
	for i := uint32(0); i < min(count, maxOperations) && minor < uint32(len(lastOpcode)) && !p.args.Failed(); i++ {
		code, op := s.operations.find(opcode(p.args.Uint32()), minor)
		if op.serve == nil {
			break
		}
		c.add(code, p.args)
		p.add(op)
	}
	for _, b := range c.bills {
		glances := (b.glances+glancesPerOperation-1)/glancesPerOperation - b.free
		if operations := max(b.work, glances); operations > 0 {
			charges = append(charges, limit.Charge{Volume: b.volume, Operations: operations, Bytes: b.bytes})
		}
	}
	return charges
}

func (c *costing) billOf(at place) *bill {
	i := slices.IndexFunc(c.bills, func(b bill) bool { return b.volume == at.volume })
	if i < 0 {
		i, c.bills = len(c.bills), append(c.bills, bill{volume: at.volume})
	}
	return &c.bills[i]
}

func (c *costing) add(code opcode, args xdr.Reader) {
	switch code {
	case opPutFH:
		handle, _ := splitHandle(args.Opaque())
		c.current = place{c.server.fs.PayerOf(c.call, handle), string(handle) == rootHandle}
	case opPutRootFH, opPutPubFH:
		c.current = place{atRoot: true}
	case opSaveFH:
		c.saved = c.current
	case opRestoreFH:
		c.current = c.saved
	case opLookupP:
		c.billOf(c.current).work++
		c.current.atRoot = true
	case opLookup:
		if c.current.atRoot {
			if named := c.server.fs.PayerNamed(c.call, string(args.Opaque())); named != 0 {
				c.current.volume = named
			}
		}
		c.billOf(c.current).work++
		c.current.atRoot = false
	case opGetAttr, opAccess, opVerify, opNVerify:
		c.billOf(c.current).glances++
	case opClose, opOpenDowngrade, opOpenConfirm, opLockU, opDelegReturn, opLayoutReturn, opLayoutCommit:
		c.billOf(c.current).free++
	case opOpen, opLock:
		if b := c.billOf(c.current); keepsState(code, args) {
			b.free++
		} else {
			b.work++
		}
	case opRead, opReadPlus, opWrite:
		c.addData(code, args)
	case opCopy:
		c.addCopy(args)
	case opSetAttr, opCommit, opReadLink, opReadDir, opCreate, opRemove, opRename, opLink, opLockT, opLayoutGet, opSecInfo,
		opSeek, opAllocate, opDeallocate, opClone, opGetXattr, opSetXattr, opListXattrs, opRemoveXattr:
		c.billOf(c.current).work++
	default:
	}
}

func (c *costing) addData(code opcode, args xdr.Reader) {
	args.Fixed(stateidSize + 8)
	if code == opWrite {
		args.Uint32() // how stable
	}
	b := c.billOf(c.current)
	b.work, b.bytes = b.work+1, b.bytes+int(min(args.Uint32(), cf.MaxIO))
}

// addCopy charges both volumes, or the one once. Under a limit a COPY moves at most cf.MaxIO.
func (c *costing) addCopy(args xdr.Reader) {
	args.Fixed(2*stateidSize + 16)
	length := args.Uint64()
	if length == 0 || length > cf.MaxIO {
		length = cf.MaxIO
	}
	for _, at := range slices.Compact([]place{{volume: c.saved.volume}, {volume: c.current.volume}}) {
		b := c.billOf(at)
		b.work, b.bytes = b.work+1, b.bytes+int(length)
	}
}

// keepsState reports whether an OPEN or LOCK reclaims, or turns a delegation that is being returned into an open.
func keepsState(code opcode, args xdr.Reader) bool {
	p := plan{args: args}
	if code == opLock {
		p.skip(aWord)
		return p.args.Bool()
	}
	p.skip(aWord, aWord, aWord, aHyper, anOpaque, anOpenHow)
	claim := p.args.Uint32()
	return claim == claimPrevious || claim == claimDelegateCur || claim == claimDelegateCurFH
}

// heldLeases is how many leases a client gets to return a delegation while a limit holds back its writes.
const heldLeases = 4

// isHeldBack reports whether calls from the client's address wait for a limit. Its renewal may then lie behind them.
func (cl *client) isHeldBack() bool { return cl.state.limiter.Holds(cl.address) }
