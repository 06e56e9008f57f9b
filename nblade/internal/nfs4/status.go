package nfs4

// status is an nfsstat4. Every one but statusOK is an error.
type status uint32

// The statuses of RFC 7530, 8881, 7862 and 8276.
const (
	statusOK                 status = 0
	errPerm                  status = 1
	errNoEnt                 status = 2
	errIO                    status = 5
	errNXIO                  status = 6
	errAccess                status = 13
	errExist                 status = 17
	errXDev                  status = 18
	errNotDir                status = 20
	errIsDir                 status = 21
	errInval                 status = 22
	errFBig                  status = 27
	errNoSpc                 status = 28
	errROFS                  status = 30
	errMLink                 status = 31
	errNameTooLong           status = 63
	errNotEmpty              status = 66
	errDQuot                 status = 69
	errStale                 status = 70
	errBadHandle             status = 10001
	errBadCookie             status = 10003
	errNotSupp               status = 10004
	errTooSmall              status = 10005
	errServerFault           status = 10006
	errBadType               status = 10007
	errDelay                 status = 10008
	errSame                  status = 10009
	errDenied                status = 10010
	errExpired               status = 10011
	errLocked                status = 10012
	errGrace                 status = 10013
	errFHExpired             status = 10014
	errShareDenied           status = 10015
	errWrongSec              status = 10016
	errClidInUse             status = 10017
	errResource              status = 10018
	errMoved                 status = 10019
	errNoFileHandle          status = 10020
	errMinorVersMismatch     status = 10021
	errStaleClientID         status = 10022
	errStaleStateid          status = 10023
	errOldStateid            status = 10024
	errBadStateid            status = 10025
	errBadSeqid              status = 10026
	errNotSame               status = 10027
	errLockRange             status = 10028
	errSymlink               status = 10029
	errRestoreFH             status = 10030
	errLeaseMoved            status = 10031
	errAttrNotSupp           status = 10032
	errNoGrace               status = 10033
	errReclaimBad            status = 10034
	errReclaimConflict       status = 10035
	errBadXDR                status = 10036
	errLocksHeld             status = 10037
	errOpenMode              status = 10038
	errBadOwner              status = 10039
	errBadChar               status = 10040
	errBadName               status = 10041
	errBadRange              status = 10042
	errLockNotSupp           status = 10043
	errOpIllegal             status = 10044
	errDeadlock              status = 10045
	errFileOpen              status = 10046
	errAdminRevoked          status = 10047
	errCBPathDown            status = 10048
	errBadIOMode             status = 10049
	errBadLayout             status = 10050
	errBadSessionDigest      status = 10051
	errBadSession            status = 10052
	errBadSlot               status = 10053
	errCompleteAlready       status = 10054
	errConnNotBoundToSession status = 10055
	errDelegAlreadyWanted    status = 10056
	errBackChanBusy          status = 10057
	errLayoutTryLater        status = 10058
	errLayoutUnavailable     status = 10059
	errNoMatchingLayout      status = 10060
	errRecallConflict        status = 10061
	errUnknownLayoutType     status = 10062
	errSeqMisordered         status = 10063
	errSequencePos           status = 10064
	errReqTooBig             status = 10065
	errRepTooBig             status = 10066
	errRepTooBigToCache      status = 10067
	errRetryUncachedRep      status = 10068
	errUnsafeCompound        status = 10069
	errTooManyOps            status = 10070
	errOpNotInSession        status = 10071
	errHashAlgUnsupp         status = 10072
	errClientIDBusy          status = 10074
	errPNFSIOHole            status = 10075
	errSeqFalseRetry         status = 10076
	errBadHighSlot           status = 10077
	errDeadSession           status = 10078
	errEncrAlgUnsupp         status = 10079
	errPNFSNoLayout          status = 10080
	errNotOnlyOp             status = 10081
	errWrongCred             status = 10082
	errWrongType             status = 10083
	errDirDelegUnavail       status = 10084
	errRejectDeleg           status = 10085
	errReturnConflict        status = 10086
	errDelegRevoked          status = 10087
	errPartnerNotSupp        status = 10088
	errPartnerNoAuth         status = 10089
	errUnionNotSupp          status = 10090
	errOffloadDenied         status = 10091
	errWrongLFS              status = 10092
	errBadLabel              status = 10093
	errOffloadNoReqs         status = 10094
	errNoXattr               status = 10095
	errXattrTooBig           status = 10096
)

var statusNames = map[status]string{
	statusOK:                 "OK",
	errPerm:                  "PERM",
	errNoEnt:                 "NOENT",
	errIO:                    "IO",
	errNXIO:                  "NXIO",
	errAccess:                "ACCESS",
	errExist:                 "EXIST",
	errXDev:                  "XDEV",
	errNotDir:                "NOTDIR",
	errIsDir:                 "ISDIR",
	errInval:                 "INVAL",
	errFBig:                  "FBIG",
	errNoSpc:                 "NOSPC",
	errROFS:                  "ROFS",
	errMLink:                 "MLINK",
	errNameTooLong:           "NAMETOOLONG",
	errNotEmpty:              "NOTEMPTY",
	errDQuot:                 "DQUOT",
	errStale:                 "STALE",
	errBadHandle:             "BADHANDLE",
	errBadCookie:             "BAD_COOKIE",
	errNotSupp:               "NOTSUPP",
	errTooSmall:              "TOOSMALL",
	errServerFault:           "SERVERFAULT",
	errBadType:               "BADTYPE",
	errDelay:                 "DELAY",
	errSame:                  "SAME",
	errDenied:                "DENIED",
	errExpired:               "EXPIRED",
	errLocked:                "LOCKED",
	errGrace:                 "GRACE",
	errFHExpired:             "FHEXPIRED",
	errShareDenied:           "SHARE_DENIED",
	errWrongSec:              "WRONGSEC",
	errClidInUse:             "CLID_INUSE",
	errResource:              "RESOURCE",
	errMoved:                 "MOVED",
	errNoFileHandle:          "NOFILEHANDLE",
	errMinorVersMismatch:     "MINOR_VERS_MISMATCH",
	errStaleClientID:         "STALE_CLIENTID",
	errStaleStateid:          "STALE_STATEID",
	errOldStateid:            "OLD_STATEID",
	errBadStateid:            "BAD_STATEID",
	errBadSeqid:              "BAD_SEQID",
	errNotSame:               "NOT_SAME",
	errLockRange:             "LOCK_RANGE",
	errSymlink:               "SYMLINK",
	errRestoreFH:             "RESTOREFH",
	errLeaseMoved:            "LEASE_MOVED",
	errAttrNotSupp:           "ATTRNOTSUPP",
	errNoGrace:               "NO_GRACE",
	errReclaimBad:            "RECLAIM_BAD",
	errReclaimConflict:       "RECLAIM_CONFLICT",
	errBadXDR:                "BADXDR",
	errLocksHeld:             "LOCKS_HELD",
	errOpenMode:              "OPENMODE",
	errBadOwner:              "BADOWNER",
	errBadChar:               "BADCHAR",
	errBadName:               "BADNAME",
	errBadRange:              "BAD_RANGE",
	errLockNotSupp:           "LOCK_NOTSUPP",
	errOpIllegal:             "OP_ILLEGAL",
	errDeadlock:              "DEADLOCK",
	errFileOpen:              "FILE_OPEN",
	errAdminRevoked:          "ADMIN_REVOKED",
	errCBPathDown:            "CB_PATH_DOWN",
	errBadIOMode:             "BADIOMODE",
	errBadLayout:             "BADLAYOUT",
	errBadSessionDigest:      "BAD_SESSION_DIGEST",
	errBadSession:            "BADSESSION",
	errBadSlot:               "BADSLOT",
	errCompleteAlready:       "COMPLETE_ALREADY",
	errConnNotBoundToSession: "CONN_NOT_BOUND_TO_SESSION",
	errDelegAlreadyWanted:    "DELEG_ALREADY_WANTED",
	errBackChanBusy:          "BACK_CHAN_BUSY",
	errLayoutTryLater:        "LAYOUTTRYLATER",
	errLayoutUnavailable:     "LAYOUTUNAVAILABLE",
	errNoMatchingLayout:      "NOMATCHING_LAYOUT",
	errRecallConflict:        "RECALLCONFLICT",
	errUnknownLayoutType:     "UNKNOWN_LAYOUTTYPE",
	errSeqMisordered:         "SEQ_MISORDERED",
	errSequencePos:           "SEQUENCE_POS",
	errReqTooBig:             "REQ_TOO_BIG",
	errRepTooBig:             "REP_TOO_BIG",
	errRepTooBigToCache:      "REP_TOO_BIG_TO_CACHE",
	errRetryUncachedRep:      "RETRY_UNCACHED_REP",
	errUnsafeCompound:        "UNSAFE_COMPOUND",
	errTooManyOps:            "TOO_MANY_OPS",
	errOpNotInSession:        "OP_NOT_IN_SESSION",
	errHashAlgUnsupp:         "HASH_ALG_UNSUPP",
	errClientIDBusy:          "CLIENTID_BUSY",
	errPNFSIOHole:            "PNFS_IO_HOLE",
	errSeqFalseRetry:         "SEQ_FALSE_RETRY",
	errBadHighSlot:           "BAD_HIGH_SLOT",
	errDeadSession:           "DEADSESSION",
	errEncrAlgUnsupp:         "ENCR_ALG_UNSUPP",
	errPNFSNoLayout:          "PNFS_NO_LAYOUT",
	errNotOnlyOp:             "NOT_ONLY_OP",
	errWrongCred:             "WRONG_CRED",
	errWrongType:             "WRONG_TYPE",
	errDirDelegUnavail:       "DIRDELEG_UNAVAIL",
	errRejectDeleg:           "REJECT_DELEG",
	errReturnConflict:        "RETURNCONFLICT",
	errDelegRevoked:          "DELEG_REVOKED",
	errPartnerNotSupp:        "PARTNER_NOTSUPP",
	errPartnerNoAuth:         "PARTNER_NO_AUTH",
	errUnionNotSupp:          "UNION_NOTSUPP",
	errOffloadDenied:         "OFFLOAD_DENIED",
	errWrongLFS:              "WRONG_LFS",
	errBadLabel:              "BADLABEL",
	errOffloadNoReqs:         "OFFLOAD_NO_REQS",
	errNoXattr:               "NOXATTR",
	errXattrTooBig:           "XATTR2BIG",
}

func (s status) Error() string { return statusNames[s] }
