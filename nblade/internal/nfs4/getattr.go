package nfs4

import (
	"math/bits"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade/internal/xdr"
)

var (
	// writeOnly attributes can be set and not read.
	writeOnly = bitmapOf(attrTimeAccessSet, attrTimeModifySet, attrLayoutHint, attrRetentionSet, attrRetentEvtSet, attrModeSetMasked, attrModeUmask)
	settable  = bitmapOf(attrSize, attrACL, attrMode, attrOwner, attrOwnerGroup, attrTimeAccessSet, attrTimeModifySet, attrSecLabel, attrModeUmask)
	// ofUsage are asked of every member.
	ofUsage = bitmapOf(attrFilesAvail, attrFilesFree, attrFilesTotal, attrSpaceAvail, attrSpaceFree, attrSpaceTotal)
	// delegated are those that the holder of a write delegation knows better (RFC 8881, 10.4.3).
	delegated = bitmapOf(attrChange, attrSize)
	// named may be long, if there is a domain.
	named = bitmapOf(attrOwner, attrOwnerGroup)

	supported40 = ofUsage.or(ofQuotas).or(delegated).or(named).or(bitmapOf(
		attrSupportedAttrs, attrType, attrFHExpireType, attrLinkSupport, attrSymlinkSupport, attrNamedAttr, attrFSID,
		attrUniqueHandles, attrLeaseTime, attrReadDirError, attrACL, attrACLSupport, attrCanSetTime, attrCaseInsensitive,
		attrCasePreserving, attrChownRestricted, attrFileHandle, attrFileID, attrHomogeneous, attrMaxFileSize, attrMaxLink,
		attrMaxName, attrMaxRead, attrMaxWrite, attrMode, attrNoTrunc, attrNumLinks, attrRawDev, attrSpaceUsed, attrTimeAccess,
		attrTimeAccessSet, attrTimeCreate, attrTimeDelta, attrTimeMetadata, attrTimeModify, attrTimeModifySet, attrMountedOnFileID,
	))
	supported41 = supported40.or(bitmapOf(attrSuppAttrExclCreat, attrFSCharsetCap))
	supported42 = supported41.or(bitmapOf(attrCloneBlockSize, attrChangeAttrType, attrModeUmask, attrXattrSupport, attrOpenArguments))
	// supported is indexed by minor version.
	supported = [...]bitmap{supported40, supported41, supported42}
)

const (
	// containsNonUTF8 is FSCHARSET_CAP4_CONTAINS_NON_UTF8.
	containsNonUTF8 = 1
	// changeIsMonotonic is NFS4_CHANGE_TYPE_IS_MONOTONIC_INCR.
	changeIsMonotonic = 0
)

// attrsSize bounds a fattr4. Only a few attributes are longer than a bitmap.
func attrsSize(asked bitmap) int {
	asked = asked.and(supported42.or(ofLayouts).or(ofLabels))
	size := bitmapSize + 4 + bitmapSize*(bits.OnesCount32(asked[0])+bits.OnesCount32(asked[1])+bits.OnesCount32(asked[2]))
	if asked.has(attrFileHandle) {
		size += maxHandle
	}
	if asked.has(attrOpenArguments) {
		size += 8 * len(openArguments)
	}
	if asked.has(attrSecLabel) {
		size += secLabelSize
	}
	if asked.has(attrMDSThreshold) {
		size += thresholdSize
	}
	if asked.has(attrACL) {
		size += aclSize
	}
	if asked.meets(named) {
		size += 2 * maxOwnerName
	}
	return size
}

// getAttr implements GETATTR (RFC 8881, 18.7).
func (c *compound) getAttr() error {
	asked := c.attrRequest()
	if err := c.learn(asked); err != nil {
		return err
	}
	return c.putAttrs(&c.current, asked)
}

// attrRequest reads which attributes are wanted, and returns those of them that are supported.
func (c *compound) attrRequest() bitmap {
	asked := readBitmap(c.args).and(c.supported())
	if asked.meets(writeOnly) {
		c.reject(errInval)
	}
	return asked
}

// learn fetches what putAttrs needs for the current object.
func (c *compound) learn(asked bitmap) error {
	o := &c.current
	if _, err := c.fileOf(o, nil); err != nil {
		return err
	}
	if o.acl = ""; o.kind == pseudoRoot {
		return c.fs.StatExports(&c.caller, &o.attr)
	}
	if err := c.learnUsage(o, asked); err != nil {
		return err
	}
	c.caller.Peek = asked.meets(delegated) && !c.isAboutToLetGo()
	if err := c.stat(o); err != nil {
		return err
	}
	return c.learnACL(o, asked)
}

// isAboutToLetGo reports whether a client of NFSv4.0, which has not named itself yet, goes on to return
// its delegation or to close. Then a write delegation is its own. Linux refuses CB_GETATTR for one that
// it is returning, so the GETATTR that it puts before DELEGRETURN would wait for that DELEGRETURN.
func (c *compound) isAboutToLetGo() bool {
	if c.minor > 0 {
		return false
	}
	rest := xdr.NewReader(c.args.Rest())
	next := opcode(rest.Uint32())
	return next == opDelegReturn || next == opClose
}

func (c *compound) learnUsage(o *object, asked bitmap) error {
	if asked.meets(ofQuotas) {
		if err := c.fs.Room(&c.caller, o.file, &c.quota); err != nil {
			return err
		}
	}
	if !asked.meets(ofUsage) {
		return nil
	}
	return c.fs.Usage(&c.caller, o.file, &c.usage)
}

// putAttrs writes the fattr4 of an object, from its attr and c.usage.
func (c *compound) putAttrs(o *object, asked bitmap) error {
	c.putBitmap(asked)
	c.out.Uint32(0)
	start := c.out.Len()
	err := c.putValues(o, asked)
	c.out.SetUint32(start-4, uint32(c.out.Len()-start))
	return err
}

func (c *compound) putValues(o *object, asked bitmap) error {
	for i, word := range asked {
		for ; word != 0; word &= word - 1 {
			var err error
			switch a := attribute(32*i + bits.TrailingZeros32(word)); a {
			case attrACL:
				err = c.putACL(o)
			case attrOwner:
				err = c.putOwner(&c.server.ids.users, o.attr.UID)
			case attrSecLabel:
				err = c.putSecLabel(o)
			case attrOwnerGroup:
				err = c.putOwner(&c.server.ids.groups, o.attr.GID)
			default:
				c.putValue(o, a)
			}
			if err != nil {
				return err
			}
		}
	}
	return nil
}

func (c *compound) putValue(o *object, a attribute) {
	switch w, attr := c.out, &o.attr; a {
	case attrType:
		w.Uint32(uint32(attr.Type))
	case attrChange:
		w.Uint64(attr.Change)
	case attrSize:
		w.Uint64(attr.Size)
	case attrFSID:
		w.Uint64(o.fsid())
		w.Uint64(0)
	case attrFileHandle:
		c.putHandleOf(o)
	case attrFileID:
		w.Uint64(o.fileID())
	case attrMountedOnFileID:
		w.Uint64(o.mountedOnFileID())
	case attrMode:
		w.Uint32(uint32(attr.Mode))
	case attrNumLinks:
		w.Uint32(attr.Links)
	case attrRawDev:
		w.Uint32(attr.Device.Major)
		w.Uint32(attr.Device.Minor)
	case attrSpaceUsed:
		w.Uint64(attr.Used)
	case attrTimeAccess:
		c.putTime(attr.Atime)
	case attrTimeCreate:
		c.putTime(attr.Btime)
	case attrTimeMetadata:
		c.putTime(attr.Ctime)
	case attrTimeModify:
		c.putTime(attr.Mtime)
	case attrReadDirError:
		w.Uint32(uint32(o.failure))
	default:
		c.putValueOfVolume(o, a)
	}
}

func (c *compound) putValueOfVolume(o *object, a attribute) {
	usage := &c.usage
	if o.kind == pseudoRoot {
		usage = &cf.Usage{}
	}
	switch w := c.out; a {
	case attrSupportedAttrs:
		c.putBitmap(c.supported())
	case attrFSLayoutType, attrLayoutType, attrLayoutBlockSize, attrMDSThreshold:
		c.putValueOfLayouts(o, a)
	case attrQuotaAvailHard, attrQuotaAvailSoft, attrQuotaUsed:
		c.putValueOfQuotas(o, a)
	case attrSuppAttrExclCreat:
		c.putBitmap(settable.and(c.supported())) // the verifier has a place of its own
	case attrLinkSupport, attrSymlinkSupport, attrCanSetTime, attrCasePreserving, attrChownRestricted, attrHomogeneous, attrNoTrunc:
		w.Bool(true)
	case attrNamedAttr, attrCaseInsensitive:
		w.Bool(false)
	case attrUniqueHandles:
		w.Bool(false) // a directory in a snapshot has one for each way to it
	case attrXattrSupport:
		w.Bool(c.hasXattrs())
	case attrFHExpireType:
		w.Uint32(0) // handles are persistent
	case attrACLSupport:
		w.Uint32(aclSupport)
	case attrLeaseTime:
		w.Uint32(uint32(c.server.holders.Lease() / time.Second))
	case attrFilesAvail, attrFilesFree:
		w.Uint64(usage.FreeFiles)
	case attrFilesTotal:
		w.Uint64(usage.Files + usage.FreeFiles)
	case attrSpaceAvail, attrSpaceFree:
		w.Uint64(usage.Free)
	case attrSpaceTotal:
		w.Uint64(usage.Used + usage.Free) // a client takes this less free for what is used
	case attrMaxFileSize:
		w.Uint64(cf.MaxFileSize)
	case attrMaxLink:
		w.Uint32(cf.MaxLinks)
	case attrMaxName:
		w.Uint32(cf.MaxName)
	case attrMaxRead, attrMaxWrite:
		w.Uint64(cf.MaxIO)
	case attrTimeDelta:
		c.putTime(1)
	case attrOpenArguments:
		for _, values := range openArguments {
			c.putBitmap(bitmap{values})
		}
	case attrFSCharsetCap:
		w.Uint32(containsNonUTF8)
	case attrCloneBlockSize:
		w.Uint32(cf.BlockSize)
	case attrChangeAttrType:
		w.Uint32(changeIsMonotonic)
	}
}

func (c *compound) hasXattrs() bool {
	_, op := c.server.operations.find(opGetXattr, c.minor)
	return op.serve != nil
}
