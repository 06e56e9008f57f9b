package nfs4

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade/meter"
)

// operation is a row of the table.
type operation struct {
	name string
	// serve reads the arguments and writes what follows the status, which its error
	// becomes. An operation without it is NOTSUPP.
	serve func(*compound) error
	args  fields
	// results bounds what serve writes, but for what the arguments add.
	results int
	// changes says that it always waits for a member's log, so it never runs on the reader.
	// One that stakes may do so, and is charged like a change if it has to wait.
	changes, stakes bool
	only40          bool // later versions have withdrawn it

	served  prometheus.Counter
	rank    rank
	metered [len(lastOpcode)]meter.Op // by minor version
}

// operations is indexed by opcode. The first row stands for every illegal one.
type operations [opRemoveXattr + 1]operation

func (ops *operations) find(code opcode, minor uint32) (opcode, *operation) {
	if code < opAccess || code > lastOpcode[minor] {
		return opIllegal, &ops[0]
	}
	return code, &ops[code]
}

const (
	// deniedSize bounds a LOCK4denied.
	deniedSize = 32 + cf.MaxOwner
	// openSize bounds an OPEN4resok, with a write delegation.
	openSize = 160
	// greetingSize bounds the results of the operations that set up a client or a session.
	greetingSize = 512
)

func allOperations() operations {
	return operations{
		0: {name: "ILLEGAL"},

		// Handles.
		opPutFH:         {name: "PUTFH", serve: (*compound).putFH, args: fields{anOpaque}},
		opPutPubFH:      {name: "PUTPUBFH", serve: (*compound).putRootFH},
		opPutRootFH:     {name: "PUTROOTFH", serve: (*compound).putRootFH},
		opGetFH:         {name: "GETFH", serve: (*compound).getFH, results: 4 + maxHandle},
		opSaveFH:        {name: "SAVEFH", serve: (*compound).saveFH},
		opRestoreFH:     {name: "RESTOREFH", serve: (*compound).restoreFH},
		opLookup:        {name: "LOOKUP", serve: (*compound).lookup, args: fields{anOpaque}},
		opLookupP:       {name: "LOOKUPP", serve: (*compound).lookupParent},
		opSecInfo:       {name: "SECINFO", serve: (*compound).secInfo, args: fields{anOpaque}, results: flavorsSize},
		opSecInfoNoName: {name: "SECINFO_NO_NAME", serve: (*compound).secInfoNoName, args: fields{aWord}, results: flavorsSize},

		// Attributes and contents.
		opAccess:   {name: "ACCESS", serve: (*compound).access, args: fields{aWord}, results: 8},
		opGetAttr:  {name: "GETATTR", serve: (*compound).getAttr, args: fields{anAttrRequest}},
		opVerify:   {name: "VERIFY", serve: (*compound).verify, args: fields{anAttrRequest, anOpaque}},
		opNVerify:  {name: "NVERIFY", serve: (*compound).nverify, args: fields{anAttrRequest, anOpaque}},
		opSetAttr:  {name: "SETATTR", serve: (*compound).setAttr, args: fields{aStateid, aFattr}, results: bitmapSize, changes: true},
		opRead:     {name: "READ", serve: (*compound).read, args: fields{aStateid, aHyper, aReadCount}, results: 8},
		opWrite:    {name: "WRITE", serve: (*compound).write, args: fields{aStateid, aHyper, aWord, anOpaque}, results: 16, changes: true},
		opCommit:   {name: "COMMIT", serve: (*compound).commit, args: fields{aHyper, aWord}, results: 8},
		opReadLink: {name: "READLINK", serve: (*compound).readLink, results: 8 + cf.MaxSymlink},

		// Names.
		opReadDir: {name: "READDIR", serve: (*compound).readDir, args: fields{aHyper, aHyper, aWord, aListCount, aBitmap}},
		opCreate:  {name: "CREATE", serve: (*compound).create, args: fields{aCreateType, anOpaque, aFattr}, results: changeInfoSize + bitmapSize, changes: true},
		opRemove:  {name: "REMOVE", serve: (*compound).remove, args: fields{anOpaque}, results: changeInfoSize, changes: true},
		opRename:  {name: "RENAME", serve: (*compound).rename, args: fields{anOpaque, anOpaque}, results: 2 * changeInfoSize, changes: true},
		opLink:    {name: "LINK", serve: (*compound).link, args: fields{anOpaque}, results: changeInfoSize, changes: true},

		// Clients and sessions.
		opSetClientID:        {name: "SETCLIENTID", serve: (*compound).setClientID, args: fields{aHyper, anOpaque, aWord, anOpaque, anOpaque, aWord}, results: greetingSize, only40: true},
		opSetClientIDConfirm: {name: "SETCLIENTID_CONFIRM", serve: (*compound).setClientIDConfirm, args: fields{aHyper, aHyper}, only40: true},
		opRenew:              {name: "RENEW", serve: (*compound).renew, args: fields{aHyper}, only40: true},
		opExchangeID:         {name: "EXCHANGE_ID", serve: (*compound).exchangeID, args: fields{aHyper, anOpaque, aWord, aProtection, anImplementation}, results: greetingSize},
		opCreateSession:      {name: "CREATE_SESSION", serve: (*compound).createSession, args: fields{aHyper, aWord, aWord, aChannel, aChannel, aWord, aCallbackSecurity}, results: greetingSize},
		opBackchannelCtl:     {name: "BACKCHANNEL_CTL", serve: (*compound).backchannelCtl, args: fields{aWord, aCallbackSecurity}},
		opBindConnToSession:  {name: "BIND_CONN_TO_SESSION", serve: (*compound).bindConnToSession, args: fields{aStateid, aWord, aWord}, results: sessionIDSize + 8},
		opSequence:           {name: "SEQUENCE", serve: (*compound).sequence, args: fields{aStateid, aWord, aWord, aWord, aWord}, results: sessionIDSize + 20},
		opDestroySession:     {name: "DESTROY_SESSION", serve: (*compound).destroySession, args: fields{aStateid}},
		opDestroyClientID:    {name: "DESTROY_CLIENTID", serve: (*compound).destroyClientID, args: fields{aHyper}},
		opReclaimComplete:    {name: "RECLAIM_COMPLETE", serve: once((*compound).reclaimComplete), args: fields{aWord}},
		opSetSSV:             {name: "SET_SSV", serve: (*compound).setSSV, args: fields{anOpaque, anOpaque}},

		// Opens, locks and delegations.
		opOpen:             {name: "OPEN", serve: once((*compound).open), args: fields{aWord, aWord, aWord, aHyper, anOpaque, anOpenHow, anOpenClaim}, results: openSize},
		opOpenConfirm:      {name: "OPEN_CONFIRM", serve: (*compound).openConfirm, args: fields{aStateid, aWord}, results: stateidSize, only40: true},
		opOpenDowngrade:    {name: "OPEN_DOWNGRADE", serve: once((*compound).openDowngrade), args: fields{aStateid, aWord, aWord, aWord}, results: stateidSize, stakes: true},
		opClose:            {name: "CLOSE", serve: once((*compound).close), args: fields{aWord, aStateid}, results: stateidSize, stakes: true},
		opLock:             {name: "LOCK", serve: once((*compound).lock), args: fields{aWord, aWord, aHyper, aHyper, aLocker}, results: deniedSize, stakes: true},
		opLockT:            {name: "LOCKT", serve: (*compound).lockTest, args: fields{aWord, aHyper, aHyper, aHyper, anOpaque}, results: deniedSize},
		opLockU:            {name: "LOCKU", serve: once((*compound).unlock), args: fields{aWord, aWord, aStateid, aHyper, aHyper}, results: stateidSize, stakes: true},
		opReleaseLockOwner: {name: "RELEASE_LOCKOWNER", serve: (*compound).releaseLockOwner, args: fields{aHyper, anOpaque}, only40: true},
		opDelegReturn:      {name: "DELEGRETURN", serve: once((*compound).delegReturn), args: fields{aStateid}, stakes: true},
		opDelegPurge:       {name: "DELEGPURGE", args: fields{aHyper}},
		opFreeStateid:      {name: "FREE_STATEID", serve: once((*compound).freeStateid), args: fields{aStateid}},
		opTestStateid:      {name: "TEST_STATEID", serve: (*compound).testStateid, args: fields{aStateids}, results: 4},

		// Layouts.
		opLayoutGet:     {name: "LAYOUTGET", serve: (*compound).layoutGet, args: fields{aWord, aWord, aWord, aHyper, aHyper, aHyper, aStateid, aWord}, results: layoutGetSize},
		opLayoutReturn:  {name: "LAYOUTRETURN", serve: once((*compound).layoutReturn), args: fields{aWord, aWord, aWord, aLayoutReturn}, results: 4 + stateidSize},
		opLayoutCommit:  {name: "LAYOUTCOMMIT", serve: (*compound).layoutCommit, args: fields{aHyper, aHyper, aWord, aStateid, aNewOffset, aNewTime, aWord, anOpaque}, results: 4},
		opGetDeviceInfo: {name: "GETDEVICEINFO", serve: (*compound).getDeviceInfo, args: fields{aStateid, aWord, aWord, aBitmap}, results: deviceInfoSize},

		// Holes and copies.
		opSeek:       {name: "SEEK", serve: (*compound).seek, args: fields{aStateid, aHyper, aWord}, results: 12},
		opReadPlus:   {name: "READ_PLUS", serve: (*compound).readPlus, args: fields{aStateid, aHyper, aReadCount}, results: readPlusSize},
		opAllocate:   {name: "ALLOCATE", serve: (*compound).allocate, args: fields{aStateid, aHyper, aHyper}, changes: true},
		opDeallocate: {name: "DEALLOCATE", serve: (*compound).deallocate, args: fields{aStateid, aHyper, aHyper}, changes: true},
		opCopy:       {name: "COPY", serve: (*compound).copy, args: fields{aStateid, aStateid, aHyper, aHyper, aHyper, aWord, aWord, aNetlocs}, results: 32, changes: true},
		opClone:      {name: "CLONE", serve: (*compound).clone, args: fields{aStateid, aStateid, aHyper, aHyper, aHyper}, changes: true},

		// Extended attributes.
		opGetXattr:    {name: "GETXATTR", serve: (*compound).getXattr, args: fields{anOpaque}, results: 4 + cf.MaxXattrValue},
		opSetXattr:    {name: "SETXATTR", serve: (*compound).setXattr, args: fields{aWord, anOpaque, anOpaque}, results: changeInfoSize, changes: true},
		opListXattrs:  {name: "LISTXATTRS", serve: (*compound).listXattrs, args: fields{aHyper, aListCount}},
		opRemoveXattr: {name: "REMOVEXATTR", serve: (*compound).removeXattr, args: fields{anOpaque}, results: changeInfoSize, changes: true},

		// Optional, and not served.
		opOpenAttr:         {name: "OPENATTR"},
		opGetDirDelegation: {name: "GET_DIR_DELEGATION"},
		opWantDelegation:   {name: "WANT_DELEGATION"},
		opGetDeviceList:    {name: "GETDEVICELIST"},
		opLayoutError:      {name: "LAYOUTERROR"},
		opLayoutStats:      {name: "LAYOUTSTATS"},
		opCopyNotify:       {name: "COPY_NOTIFY"},
		opOffloadCancel:    {name: "OFFLOAD_CANCEL"},
		opOffloadStatus:    {name: "OFFLOAD_STATUS"},
		opIOAdvise:         {name: "IO_ADVISE"},
		opWriteSame:        {name: "WRITE_SAME"},
	}
}
