package nfs4

import (
	"context"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade/internal/routing"
)

// iomode is a layoutiomode4, and also a set of the first two.
type iomode uint32

const (
	modeRead iomode = 1 + iota
	modeReadWrite
	modeAny
)

// The values of layoutreturn_type4, which layoutrecall_type4 shares.
const (
	ofFile = 1 + iota
	ofFileSystem
	ofAll
)

// layoutGetSize bounds a LAYOUTGET4resok.
const layoutGetSize = 4 + stateidSize + layoutsHeader + fileLayoutHeader + cf.MaxNodes*(4+maxDirectHandle)

const (
	// layoutsHeader is an array of one layout4, up to its body.
	layoutsHeader = 4 + 8 + 8 + 4 + 4 + 4
	// fileLayoutHeader is an nfsv4_1_file_layout4 up to its handles.
	fileLayoutHeader = len(deviceID{}) + 4 + 4 + 8 + 4
)

// layout covers a whole file, and ends with the client's last open or delegation of it.
type layout struct {
	grant
	modes  iomode
	of     cf.Layout // the file's, which a clone to it changes
	device *device
	got    uint32   // the seqid of the last LAYOUTGET
	origin referral // which was this request
	// stopRecall is nil unless the layout has been recalled.
	stopRecall context.CancelFunc
}

func (cl *client) addLayout(f *heldFile, of cf.Layout, d *device) *layout {
	if cl.devices[d.id] == nil {
		cl.devices[d.id] = d
	}
	l := &layout{of: of, device: cl.devices[d.id]}
	cl.addGrant(l, f)
	l.device.layouts++
	f.layout, cl.layouts[l] = l, true
	cl.countLayouts(1)
	return l
}

func (cl *client) dropLayout(l *layout) {
	if l.stopRecall != nil {
		l.stopRecall()
	}
	if l.device.layouts--; l.device.layouts == 0 {
		delete(cl.devices, l.device.id)
	}
	l.file.layout = nil
	delete(cl.layouts, l)
	cl.countLayouts(-1)
	cl.dropGrant(&l.grant)
}

func (cl *client) countLayouts(n int) {
	if !cl.ended {
		cl.state.layouts.Add(int64(n))
	}
}

// layoutWish is a LAYOUTGET4args.
type layoutWish struct {
	mode     iomode
	id       stateid
	maxCount uint32
	// onSpec is set for a whole file along with its OPEN, as Linux asks whether or not it will do any I/O.
	onSpec bool
}

func (c *compound) readLayoutWish() (w layoutWish) {
	c.args.Bool() // whether to say when a layout can be had, which we never do
	kind := c.args.Uint32()
	w.mode = iomode(c.args.Uint32())
	offset, length, least := c.args.Uint64(), c.args.Uint64(), c.args.Uint64()
	w.id, w.maxCount = c.stateid(), c.args.Uint32()
	w.onSpec = w.id == currentStateid && length == cf.ToTheEnd
	switch {
	case kind != filesLayout:
		c.reject(errUnknownLayoutType)
	case w.mode != modeRead && w.mode != modeReadWrite:
		c.reject(errBadIOMode)
	case length < least, length == 0, passesTheEnd(offset, length), passesTheEnd(offset, least):
		c.reject(errInval)
	}
	return w
}

func passesTheEnd(offset, length uint64) bool {
	return length != cf.ToTheEnd && length > cf.ToTheEnd-offset
}

// layoutGet implements LAYOUTGET (RFC 8881, 18.43).
func (c *compound) layoutGet() error {
	wish := c.readLayoutWish()
	file, err := c.fileWithLayouts()
	if err != nil {
		return err
	}
	d, err := c.planLayout(file, &wish)
	if err != nil {
		return err
	}
	cl, err := c.lockHolder(&wish.id)
	if err != nil {
		return err
	}
	defer cl.mu.Unlock()
	f, err := cl.fileToLayOut(file, &wish)
	if err != nil {
		return err
	}
	of := c.current.attr.Layout
	if d, err = cl.reconcile(f.layout, wish.id, of, d); err != nil {
		return err
	}
	l := f.layout
	switch {
	case d == nil:
		return errLayoutUnavailable
	case uint32(layoutsHeader+fileLayoutSize(d, file)) > wish.maxCount:
		return errTooSmall
	case 4+stateidSize+layoutsHeader+fileLayoutSize(d, file) > c.room():
		return c.overLimit // now, because a layout that is granted has to be reported
	case l != nil:
	case !c.state.roomFor(len(cl.layouts), maxClientLayouts) || c.state.layouts.Load() >= maxLayouts:
		return c.tooMany(errLayoutUnavailable)
	default:
		l = cl.addLayout(f, of, d)
	}
	c.out.Bool(true) // return it on close
	c.advance(&l.grant)
	l.modes, l.got, l.origin = l.modes|wish.mode, l.id.seqid, c.referral()
	c.putLayout(l, wish.mode, file)
	c.state.layoutMetrics.granted.Inc()
	return nil
}

// reconcile deals with a layout that the client has, if any, when it asks with a stateid and would be given
// d. It returns the device to grant: all modes of a layout have the same one.
func (cl *client) reconcile(l *layout, id stateid, of cf.Layout, d *device) (*device, error) {
	if l == nil {
		return d, nil
	}
	// One who has a layout names it, so any other client has forgotten this one.
	named := l.id.other == id.other
	switch fits := l.stopRecall == nil && l.of == of && (d == nil && named || d != nil && d.id == l.device.id); {
	case fits:
		return l.device, nil
	case !named:
		cl.takeBack(l, modeAny)
		return d, nil
	case l.stopRecall == nil:
		cl.recallLayout(l)
	}
	return nil, errRecallConflict
}

// fileWithLayouts is regular for the operations on layouts, which have one error for all other types.
func (c *compound) fileWithLayouts() (routing.File, error) {
	file, err := c.fileOf(&c.current, errWrongType)
	if err == nil {
		err = c.stat(&c.current)
	}
	if err == nil && c.current.attr.Type != cf.Regular {
		err = errWrongType
	}
	return file, err
}

// planLayout returns no device if a layout would gain nothing.
func (c *compound) planLayout(file routing.File, wish *layoutWish) (*device, error) {
	s, attr := c.state, &c.current.attr
	// One who asks in earnest to write a small file may have written past mdsthreshold, which only it knows.
	if attr.Size < smallBelow(file, attr) && (wish.mode == modeRead || wish.onSpec) || !c.offersLayouts() {
		return nil, nil
	}
	members, err := file.Members(attr.Layout)
	if err != nil || len(members) > cf.MaxNodes {
		return nil, err
	}
	if nodes := s.ungreeted(s.table.Map(), members); len(nodes) > 0 && c.caller.NoWait {
		return nil, cf.ErrWouldBlock
	} else if len(nodes) > 0 {
		s.greetAll(nodes)
	}
	return s.deviceFor(s.table.Map(), members, c.call.Local), nil
}

// fileToLayOut judges the stateid and the mode of a LAYOUTGET.
func (cl *client) fileToLayOut(file routing.File, wish *layoutWish) (*heldFile, error) {
	to, err := lookUp[granted](cl, wish.id)
	if l, isLayout := to.(*layout); err == nil && isLayout {
		err = l.check(wish.id, file, 1)
	} else if err == nil {
		err = cl.check(to, wish.id, keyOf(file))
	}
	if err != nil {
		return nil, err
	}
	f := to.base().file
	if wish.mode == modeReadWrite && f.uses()&cf.Writing == 0 {
		return nil, errOpenMode
	}
	return f, nil
}

// check judges a layout's stateid. Requests for one layout may overtake each other, so any seqid from oldest on will do (RFC 8881, 12.5.5.2).
func (l *layout) check(id stateid, file routing.File, oldest uint32) error {
	switch {
	case l.file.key != keyOf(file) || id.seqid == 0 || int32(id.seqid-l.id.seqid) > 0:
		return errBadStateid
	case int32(id.seqid-oldest) < 0:
		return errOldStateid
	default:
		return nil
	}
}

// putLayout writes an array of one layout4, with an nfsv4_1_file_layout4 (RFC 8881, 13.3).
func (c *compound) putLayout(l *layout, mode iomode, file routing.File) {
	c.out.Uint32(1)
	c.out.Uint64(0)
	c.out.Uint64(cf.ToTheEnd)
	c.out.Uint32(uint32(mode))
	c.out.Uint32(filesLayout)
	c.out.Uint32(uint32(fileLayoutSize(l.device, file)))
	c.out.Fixed(l.device.id[:])
	c.out.Uint32(uint32(file.Width(l.of))) // its low bits are flags: sparse, and no commit through us
	c.out.Uint32(0)                        // the pattern starts with the first stripe
	c.out.Uint64(0)                        // and the first byte
	// One handle would do for all, but Linux 6.1 then takes the file for unstriped, and does not cut its I/O at the ends of stripes.
	c.out.Uint32(uint32(len(l.device.servers)))
	for range l.device.servers {
		c.putDirectHandle(file)
	}
}

func fileLayoutSize(d *device, file routing.File) int {
	return fileLayoutHeader + len(d.servers)*(4+directHandleSize(file))
}

// layoutReturn implements LAYOUTRETURN (RFC 8881, 18.44).
func (c *compound) layoutReturn() error {
	reclaim, kind, mode, scope := c.args.Bool(), c.args.Uint32(), iomode(c.args.Uint32()), c.args.Enum(ofAll)
	var offset, length uint64
	var id stateid
	if scope == ofFile {
		offset, length, id = c.args.Uint64(), c.args.Uint64(), c.stateid()
		c.args.Opaque()
	}
	switch {
	case scope == 0:
		c.args.Fail()
	case kind != filesLayout:
		c.reject(errUnknownLayoutType)
	case mode < modeRead || mode > modeAny:
		c.reject(errBadIOMode)
	case scope == ofFile && passesTheEnd(offset, length), reclaim && scope != ofFile:
		c.reject(errInval)
	}
	var file routing.File
	err := c.decoded()
	if err == nil && scope != ofAll {
		file, err = c.fileOf(&c.current, errInval)
	}
	if err != nil {
		return err
	}
	if scope == ofFile && !reclaim {
		return c.returnFile(file, id, mode, offset == 0 && length > cf.MaxFileSize)
	}
	cl, err := c.lockClient(0)
	if err != nil {
		return err
	}
	defer cl.mu.Unlock()
	if reclaim && cl.reclaimComplete {
		return errNoGrace
	}
	for l := range cl.layouts {
		if scope == ofAll || scope == ofFileSystem && l.file.key.Volume == file.Volume() {
			cl.takeBack(l, mode)
		}
	}
	c.out.Bool(false) // no stateid
	return nil
}

// returnFile keeps a layout of which only a part comes back.
func (c *compound) returnFile(file routing.File, id stateid, mode iomode, whole bool) error {
	cl, err := c.lockHolder(&id)
	if err != nil {
		return err
	}
	defer cl.mu.Unlock()
	l, err := lookUp[*layout](cl, id)
	if err == nil {
		err = l.check(id, file, l.got)
	}
	if err != nil {
		return err
	}
	if whole {
		cl.takeBack(l, mode)
	}
	if c.out.Bool(l.modes != 0); l.modes != 0 {
		c.advance(&l.grant)
	}
	return nil
}

func (cl *client) takeBack(l *layout, mode iomode) {
	if l.modes &^= mode; l.modes == 0 {
		cl.dropLayout(l)
		cl.state.layoutMetrics.returned.Inc()
	}
}

// layoutCommit implements LAYOUTCOMMIT (RFC 8881, 18.42). The writes have set the size and the times, and a
// truncation may have followed, so what the client says of them is older than what the file has.
func (c *compound) layoutCommit() error {
	offset, length, reclaim, id := c.args.Uint64(), c.args.Uint64(), c.args.Bool(), c.stateid()
	if c.args.Bool() {
		if last := c.args.Uint64(); last < offset || last-offset >= length {
			c.reject(errInval)
		}
	}
	if c.args.Bool() {
		c.args.Fixed(12) // a time
	}
	if kind, _ := c.args.Uint32(), c.args.Opaque(); kind != filesLayout {
		c.reject(errUnknownLayoutType)
	} else if passesTheEnd(offset, length) {
		c.reject(errInval)
	}
	file, err := c.fileWithLayouts()
	if err != nil {
		return err
	}
	if err = c.checkCommit(file, id, reclaim); err == nil {
		c.out.Bool(false) // no new size
	}
	return err
}

func (c *compound) checkCommit(file routing.File, id stateid, reclaim bool) error {
	cl, err := c.lockClient(0)
	if err != nil {
		return err
	}
	defer cl.mu.Unlock()
	if reclaim && cl.reclaimComplete {
		return errNoGrace
	} else if reclaim {
		return nil
	}
	if id == currentStateid {
		id = c.current.stateid
	}
	l, err := lookUp[*layout](cl, id)
	if err == nil {
		err = l.check(id, file, 1)
	}
	if err == nil && l.modes&modeReadWrite == 0 {
		return errBadLayout
	}
	return err
}
