package nfs4

// opcode is an nfs_opnum4.
type opcode uint32

// The operations of RFC 7530, 8881, 7862 and 8276.
const (
	opAccess             opcode = 3
	opClose              opcode = 4
	opCommit             opcode = 5
	opCreate             opcode = 6
	opDelegPurge         opcode = 7
	opDelegReturn        opcode = 8
	opGetAttr            opcode = 9
	opGetFH              opcode = 10
	opLink               opcode = 11
	opLock               opcode = 12
	opLockT              opcode = 13
	opLockU              opcode = 14
	opLookup             opcode = 15
	opLookupP            opcode = 16
	opNVerify            opcode = 17
	opOpen               opcode = 18
	opOpenAttr           opcode = 19
	opOpenConfirm        opcode = 20
	opOpenDowngrade      opcode = 21
	opPutFH              opcode = 22
	opPutPubFH           opcode = 23
	opPutRootFH          opcode = 24
	opRead               opcode = 25
	opReadDir            opcode = 26
	opReadLink           opcode = 27
	opRemove             opcode = 28
	opRename             opcode = 29
	opRenew              opcode = 30
	opRestoreFH          opcode = 31
	opSaveFH             opcode = 32
	opSecInfo            opcode = 33
	opSetAttr            opcode = 34
	opSetClientID        opcode = 35
	opSetClientIDConfirm opcode = 36
	opVerify             opcode = 37
	opWrite              opcode = 38
	opReleaseLockOwner   opcode = 39
	opBackchannelCtl     opcode = 40
	opBindConnToSession  opcode = 41
	opExchangeID         opcode = 42
	opCreateSession      opcode = 43
	opDestroySession     opcode = 44
	opFreeStateid        opcode = 45
	opGetDirDelegation   opcode = 46
	opGetDeviceInfo      opcode = 47
	opGetDeviceList      opcode = 48
	opLayoutCommit       opcode = 49
	opLayoutGet          opcode = 50
	opLayoutReturn       opcode = 51
	opSecInfoNoName      opcode = 52
	opSequence           opcode = 53
	opSetSSV             opcode = 54
	opTestStateid        opcode = 55
	opWantDelegation     opcode = 56
	opDestroyClientID    opcode = 57
	opReclaimComplete    opcode = 58
	opAllocate           opcode = 59
	opCopy               opcode = 60
	opCopyNotify         opcode = 61
	opDeallocate         opcode = 62
	opIOAdvise           opcode = 63
	opLayoutError        opcode = 64
	opLayoutStats        opcode = 65
	opOffloadCancel      opcode = 66
	opOffloadStatus      opcode = 67
	opReadPlus           opcode = 68
	opSeek               opcode = 69
	opWriteSame          opcode = 70
	opClone              opcode = 71
	opGetXattr           opcode = 72
	opSetXattr           opcode = 73
	opListXattrs         opcode = 74
	opRemoveXattr        opcode = 75
	opIllegal            opcode = 10044
)

// lastOpcode is that of each minor version.
var lastOpcode = [...]opcode{opReleaseLockOwner, opReclaimComplete, opRemoveXattr}
