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
	volume        cf.VolumeID
	work, glances int
	// The bytes that it asks to read, and those that it writes or copies.
	read, changed int
	// keepsState makes one operation's glances free. More would be a way round the limit, since such an operation may fail.
	keepsState bool
}

// place is where a filehandle may lie. After LOOKUPP that is in its volume or at the root, so the
// next LOOKUP may be of a file or of a volume with that name. Both then pay.
type place struct {
	volumes []cf.VolumeID
	atRoot  bool
}

// or returns the volumes of the place and some more. Zero stands for none.
func (p place) or(more ...cf.VolumeID) place {
	all := place{volumes: slices.Clip(p.volumes)}
	for _, volume := range more {
		if volume != 0 && !slices.Contains(all.volumes, volume) {
			all.volumes = append(all.volumes, volume)
		}
	}
	return all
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
		glances := (b.glances + glancesPerOperation - 1) / glancesPerOperation
		if b.keepsState {
			glances--
		}
		if operations := max(b.work, glances); operations > 0 {
			charges = append(charges, limit.Charge{Volume: b.volume, Operations: operations, Bytes: min(b.read, rpc.MaxResults) + b.changed})
		}
	}
	return charges
}

// charge adds to the bills of a place.
func (c *costing) charge(at place, more bill) {
	for _, volume := range at.volumes {
		i := slices.IndexFunc(c.bills, func(b bill) bool { return b.volume == volume })
		if i < 0 {
			i, c.bills = len(c.bills), append(c.bills, bill{})
		}
		b := &c.bills[i]
		*b = bill{volume, b.work + more.work, b.glances + more.glances, b.read + more.read, b.changed + more.changed, b.keepsState || more.keepsState}
	}
}

func (c *costing) add(code opcode, args xdr.Reader) {
	switch code {
	case opPutFH:
		handle, _ := splitHandle(args.Opaque())
		c.current = place{}.or(c.server.fs.PayerOf(c.call, handle))
		c.current.atRoot = string(handle) == rootHandle
	case opPutRootFH, opPutPubFH:
		c.current = place{atRoot: true}
	case opSaveFH:
		c.saved = c.current
	case opRestoreFH:
		c.current = c.saved
	case opLookupP:
		c.charge(c.current, bill{work: 1})
		c.current.atRoot = true
	case opLookup:
		if c.current.atRoot {
			c.current = c.current.or(c.server.fs.PayerNamed(c.call, string(args.Opaque())))
		}
		c.charge(c.current, bill{work: 1})
	case opGetAttr, opAccess, opVerify, opNVerify:
		c.charge(c.current, bill{glances: 1})
	case opClose, opOpenDowngrade, opOpenConfirm, opLockU, opDelegReturn, opLayoutReturn, opLayoutCommit:
		c.charge(c.current, bill{keepsState: true})
	case opOpen, opLock:
		if keepsState(code, args) {
			c.charge(c.current, bill{keepsState: true})
		} else {
			c.charge(c.current, bill{work: 1})
		}
	case opRead, opReadPlus:
		args.Fixed(stateidSize + 8)
		c.charge(c.current, bill{work: 1, read: int(min(args.Uint32(), cf.MaxIO))})
	case opWrite:
		args.Fixed(stateidSize + 12)
		c.charge(c.current, bill{work: 1, changed: len(args.Opaque())})
	case opCopy, opClone:
		c.addCopy(args)
	case opSetAttr, opCommit, opReadLink, opReadDir, opCreate, opRemove, opRename, opLink, opLockT, opLayoutGet, opSecInfo,
		opSeek, opAllocate, opDeallocate, opGetXattr, opSetXattr, opListXattrs, opRemoveXattr:
		c.charge(c.current, bill{work: 1})
	default:
	}
}

// addCopy charges both volumes, or the one once. Under a limit a COPY moves at most cf.MaxIO. A CLONE pays for more afterwards.
func (c *costing) addCopy(args xdr.Reader) {
	args.Fixed(2*stateidSize + 16)
	length := args.Uint64()
	if length == 0 || length > cf.MaxIO {
		length = cf.MaxIO
	}
	c.charge(c.saved.or(c.current.volumes...), bill{work: 1, changed: int(length)})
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
