package nfs4

import (
	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade/internal/rpc"
	"github.com/sheafnas/sheaf/nblade/internal/xdr"
)

// The buffer of a reply is reserved before its call runs, so the operations are
// passed over once without being served.

// field is a part of an operation's arguments.
type field uint8

type fields []field

const (
	aWord field = iota
	aHyper
	aStateid // or the id of a session or a device, which is as long
	anOpaque
	aBitmap
	aFattr
	anAttrRequest     // a bitmap whose attributes are added to the results
	aReadCount        // a word that adds up to cf.MaxIO to the results
	aListCount        // a word that adds up to maxListing
	aStateids         // an array, each of which adds a word
	aCreateType       // createtype4
	anOpenHow         // openflag4
	anOpenClaim       // open_claim4
	aLocker           // locker4
	aNetlocs          // an array of netloc4
	aLayoutReturn     // layoutreturn4
	aNewOffset        // newoffset4
	aNewTime          // newtime4
	aProtection       // state_protect4_a
	anImplementation  // an optional nfs_impl_id4
	aChannel          // channel_attrs4
	aCallbackSecurity // an array of callback_sec_parms4
)

// maxListing bounds the results of READDIR and LISTXATTRS.
const maxListing = 64 << 10

// plan is what some operations will need.
type plan struct {
	args xdr.Reader
	size int // bounds their results
	// changes says that one of them may wait for a member's log, and firstChange is that one.
	changes     bool
	firstChange opcode
}

// resultSize bounds the results of a COMPOUND.
func (ops *operations) resultSize(args xdr.Reader) int {
	tag, minor, count := args.OpaqueUpTo(maxTag), args.Uint32(), args.Uint32()
	size := 12 + xdr.Padded(len(tag)) + failureRoom
	if minor < uint32(len(lastOpcode)) {
		size += ops.plan(args.Rest(), minor, int(min(count, maxOperations))).size
	}
	return min(size, rpc.MaxResults)
}

// plan passes over operations, up to the first that cannot succeed.
func (ops *operations) plan(args []byte, minor uint32, count int) plan {
	p := plan{args: xdr.NewReader(args)}
	for range min(count, maxOperations) {
		code, op := ops.find(opcode(p.args.Uint32()), minor)
		if p.add(op); p.changes && p.firstChange == 0 {
			p.firstChange = code
		}
		if op.serve == nil || p.args.Failed() {
			break
		}
	}
	return p
}

func (p *plan) add(op *operation) {
	p.size += resultHeader + op.results
	p.changes = p.changes || op.changes || op.stakes
	p.skip(op.args...)
}

func (p *plan) skip(parts ...field) {
	args := &p.args
	for _, part := range parts {
		switch part {
		case aWord:
			args.Uint32()
		case aHyper:
			args.Uint64()
		case aStateid:
			args.Fixed(stateidSize)
		case anOpaque:
			args.Opaque()
		case aBitmap:
			args.Fixed(4 * args.Count())
		case aFattr:
			p.skip(aBitmap, anOpaque)
		case anAttrRequest:
			p.size += attrsSize(readBitmap(args))
		case aReadCount:
			p.size += xdr.Padded(int(min(args.Uint32(), cf.MaxIO)))
		case aListCount:
			p.size += int(min(args.Uint32(), maxListing))
		case aStateids:
			p.size += len(args.Fixed(stateidSize*args.Count())) / stateidSize * 4
		case aChannel:
			p.skip(aHyper, aHyper, aHyper, aBitmap)
		default:
			p.skipUnion(part)
		}
	}
}

func (p *plan) skipUnion(part field) {
	switch args := &p.args; part {
	case aCreateType:
		switch args.Uint32() {
		case uint32(cf.Symlink):
			p.skip(anOpaque)
		case uint32(cf.BlockDevice), uint32(cf.CharDevice):
			p.skip(aWord, aWord)
		}
	case anOpenHow:
		if args.Bool() {
			p.changes = true
			p.skipOneOf(createHows)
		}
	case anOpenClaim:
		p.skipOneOf(openClaims)
	case aLocker:
		p.skipOneOf(lockers)
	case aLayoutReturn:
		p.skipOneOf(layoutReturns)
	case aNewOffset:
		p.skipOneOf(newOffsets)
	case aNewTime:
		p.skipOneOf(newTimes)
	case aNetlocs:
		for range args.Count() {
			p.skipOneOf(netlocs)
		}
	case aProtection:
		p.skipOneOf(protections)
	case anImplementation:
		p.skipOneOf(implementations)
	case aCallbackSecurity:
		for range args.Count() {
			p.skipOneOf(callbackFlavors)
		}
	}
}

// The arms of unions, by their discriminants.
var (
	createHows = []fields{{aFattr}, {aFattr}, {aHyper}, {aHyper, aFattr}}
	openClaims = []fields{{anOpaque}, {aWord}, {aStateid, anOpaque}, {anOpaque}, {}, {aStateid}, {}}
	lockers    = []fields{{aStateid, aWord}, {aWord, aStateid, aWord, aHyper, anOpaque}}
	netlocs    = []fields{1: {anOpaque}, 2: {anOpaque}, 3: {anOpaque, anOpaque}}

	layoutReturns = []fields{ofFile: {aHyper, aHyper, aStateid, anOpaque}, ofAll: {}}
	newOffsets    = []fields{{}, {aHyper}}
	newTimes      = []fields{{}, {aHyper, aWord}}

	// SP4_SSV is left out, since nothing is served after it.
	protections     = []fields{protectNone: {}, protectMachine: {aBitmap, aBitmap}}
	implementations = []fields{{}, {anOpaque, anOpaque, aHyper, aWord}}
	callbackFlavors = []fields{rpc.AuthSys: {aWord, anOpaque, aWord, aWord, aBitmap}, rpc.AuthGSS: {aWord, anOpaque, anOpaque}}
)

func (p *plan) skipOneOf(arms []fields) { p.skip(arms[p.args.Enum(uint32(len(arms)-1))]...) }
