package nfs4

import (
	"fmt"

	"github.com/sheafnas/sheaf/nblade/meter"
)

// A client waits for a whole COMPOUND, so that is one sample. It is named by its main
// operation: of those that began, the first of the highest rank.
type rank uint8

const (
	rankSequence rank = 1 + iota
	rankHandle
	rankAttributes
	rankLookup
	rankOther
	rankData
)

func rankOf(code opcode) rank {
	switch code {
	case opSequence:
		return rankSequence
	case opPutFH, opPutPubFH, opPutRootFH, opGetFH, opSaveFH, opRestoreFH:
		return rankHandle
	case opGetAttr, opVerify, opNVerify:
		return rankAttributes
	case opLookup, opLookupP, opAccess:
		return rankLookup
	case opRead, opReadPlus, opWrite:
		return rankData
	default:
		return rankOther
	}
}

// defineIn gives each operation its rank and its Ops. Those that are not served share one.
func (ops *operations) defineIn(m *meter.Meter) {
	for code := range ops {
		op := &ops[code]
		op.rank = rankOf(opcode(code))
		for minor, last := range lastOpcode {
			name := op.name
			if op.serve == nil || op.only40 && minor > 0 || opcode(code) > last {
				name = "UNSUPPORTED"
			}
			op.metered[minor] = m.Define(fmt.Sprint("nfs4.", minor), name)
		}
	}
}

// measure comes before each operation.
func (c *compound) measure(op *operation) {
	if op.rank > c.rank {
		c.rank, c.call.Sample.Op = op.rank, op.metered[c.minor]
		c.call.Sample.File = c.current.file.Metered()
		c.call.Show()
	}
}

// countRead comes once the data is in the reply.
func (c *compound) countRead(bytes int) {
	if !c.isOverLimit() {
		c.call.Sample.Read += uint32(bytes)
	}
}

// isFailure tells trouble from the answers that programs and clients get in the ordinary course of things.
func (s status) isFailure() bool {
	switch s {
	case statusOK, errPerm, errNoEnt, errNXIO, errAccess, errExist, errXDev, errNotDir, errIsDir, errInval, errFBig, errROFS,
		errMLink, errNameTooLong, errNotEmpty, errNotSupp, errTooSmall, errBadType, errSame, errNotSame, errSymlink, errWrongType,
		errAttrNotSupp, errBadOwner, errBadChar, errBadName, errNoXattr, errXattrTooBig,
		errDenied, errLocked, errShareDenied, errDeadlock, errLocksHeld, errOldStateid, errCompleteAlready, errClientIDBusy,
		errLayoutUnavailable, errRecallConflict, errPNFSNoLayout:
		return false
	default:
		return true
	}
}
