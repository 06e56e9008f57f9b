package route

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"

	"github.com/zeebo/xxh3"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/vldb"
)

const (
	// maxAllocation is the range of one step. Steps on different members at the same time can take a volume over its size.
	maxAllocation = 1 << 30
	// MaxHoles bounds the holes that Holes looks for.
	MaxHoles = 8
)

// Extent is a range of a file.
type Extent struct{ Offset, Length uint64 }

// End returns the offset after it.
func (e Extent) End() uint64 { return e.Offset + e.Length }

// Seek finds the next data or hole, with at most one call to each member.
func (r *Router) Seek(v *vldb.Volume, c *cf.Call, file cf.FileID, op cf.Sought, res *cf.Position) error {
	return r.seekBefore(v, c, file, op, cf.MaxFileSize, res)
}

// seekBefore may give any offset from end on, if there is none before.
func (r *Router) seekBefore(v *vldb.Volume, c *cf.Call, file cf.FileID, op cf.Sought, end uint64, res *cf.Position) error {
	if op.Offset = min(op.Offset, cf.MaxFileSize); c.NoWait {
		return cf.ErrWouldBlock
	}
	ask := func(m *vldb.Member, res *cf.Position) error {
		call := *c
		call.Member = m.ID
		return r.Try(m, func(b cf.Blade) error { return b.Seek(&call, file, op, res) })
	}
	return r.laidOut(v, c, file, func() error {
		first, err := locate(v, c, file, op.Offset)
		if err == nil {
			err = ask(first.Member, res)
		}
		if err != nil || res.Offset <= op.Offset {
			return err
		}
		members, err := holders(v, c, file, op.Offset, min(res.Offset, end)-op.Offset)
		if err != nil {
			return err
		}
		found, failures := make([]cf.Position, len(members)-1), make([]error, len(members)-1)
		sched.Each(r.sched, len(found), func(i int) { failures[i] = ask(members[i+1], &found[i]) })
		for _, p := range found {
			if p.Offset < res.Offset {
				*res = p
			}
		}
		res.Offset = min(res.Offset, res.Attr.Size)
		return cmp.Or(failures...)
	})
}

// Holes returns, in order, the first holes among bytes that were just read. It asks
// only about blocks of zeros, so it agrees with those bytes whatever has been written since.
func (r *Router) Holes(v *vldb.Volume, c *cf.Call, file cf.FileID, offset uint64, data []byte) (holes []Extent, err error) {
	end := offset + uint64(len(data))
	// skip passes the blocks that are, or are not, all zeros.
	skip := func(at uint64, zeros bool) uint64 {
		for at < end {
			block := data[at-offset : min(end, at-at%cf.BlockSize+cf.BlockSize)-offset]
			if bytes.Equal(block, zeroBlock[:len(block)]) != zeros {
				break
			}
			at += uint64(len(block))
		}
		return at
	}
	var found cf.Position
	for at, tries := skip(offset, false), 0; at < end && tries < MaxHoles; tries++ {
		if err := r.seekBefore(v, c, file, cf.Sought{Offset: at}, end, &found); err != nil {
			return nil, err
		}
		if at = max(at, found.Offset); at >= end {
			break
		}
		if err := r.seekBefore(v, c, file, cf.Sought{Offset: at, Data: true}, end, &found); err != nil {
			return nil, err
		}
		if past := min(skip(at, true), found.Offset); past > at {
			holes, at = append(holes, Extent{at, past - at}), past
		}
		at = skip(at, false)
	}
	return holes, nil
}

var zeroBlock [cf.BlockSize]byte

// step returns the call for a part of a request. Its identity follows from what it does, so a repeat finds the same.
func step(c *cf.Call, with cf.Filling, e Extent) *cf.Call {
	call := *c
	if call.Home = nil; c.Request != (cf.RequestID{}) {
		id := binary.LittleEndian.AppendUint64(append(call.Request.Client[:], byte(with)), e.Offset)
		call.Request.Client = xxh3.Hash128(binary.LittleEndian.AppendUint64(id, e.Length)).Bytes()
	}
	return &call
}

func (r *Router) fillAt(m *vldb.Member, c *cf.Call, op *cf.Fill) error {
	call := step(c, op.With, Extent{op.Offset, op.Length})
	call.Member = m.ID
	return r.Try(m, func(b cf.Blade) error { return b.Change(call, op, new(cf.Outcome)) })
}

// punch has all members that hold a part of a range make it a hole, each atomically.
func (r *Router) punch(v *vldb.Volume, c *cf.Call, file cf.FileID, with cf.Filling, e, within Extent) error {
	op := cf.Fill{File: file, Offset: e.Offset, Length: e.Length, With: with}
	return r.laidOut(v, c, file, func() error {
		members, err := holders(v, c, file, within.Offset, within.Length)
		failures := make([]error, len(members))
		sched.Each(r.sched, len(members), func(i int) { failures[i] = r.fillAt(members[i], c, &op) })
		return cmp.Or(err, worst(failures))
	})
}

// worst prefers an error after which all is sent again.
func worst(failures []error) error {
	for _, err := range failures {
		if errors.Is(err, cf.ErrUnavailable) {
			return err
		}
	}
	return cmp.Or(failures...)
}

// Deallocate makes a range read as zeros, and frees its whole blocks. The size stays.
func (r *Router) Deallocate(v *vldb.Volume, c *cf.Call, file cf.FileID, e Extent) error {
	attr, err := r.getAttr(v, c, file)
	if err != nil {
		return err
	}
	e.Offset = min(e.Offset, cf.MaxFileSize)
	e.Length = min(e.Length, cf.MaxFileSize-e.Offset)
	var within Extent // if all is past the end, the first stripe's member checks the permission and moves the times
	if e.Offset < attr.Size {
		within = Extent{e.Offset, min(e.Length, attr.Size-e.Offset)}
	}
	return r.punch(v, c, file, cf.Hole, e, within)
}

// Allocate makes all of a range count as used, and the file at least that long. It moves the
// range's start past what is done. Members go one after another, so that each sees what the last took.
func (r *Router) Allocate(v *vldb.Volume, c *cf.Call, file cf.FileID, e *Extent) error {
	if e.Length > cf.MaxFileSize || e.Offset > cf.MaxFileSize-e.Length {
		return cf.ErrTooBig
	}
	if err := r.checkRoom(v, c, file, *e); err != nil {
		return err
	}
	for size := uint64(maxAllocation); e.Length > 0; {
		op := cf.Fill{File: file, Offset: e.Offset, Length: min(e.Length, size-e.Offset%size), With: cf.Zeros}
		err := r.laidOut(v, c, file, func() error {
			members, err := holders(v, c, file, op.Offset, op.Length)
			for i := 0; i < len(members) && err == nil; i++ {
				err = r.fillAt(members[i], c, &op)
			}
			return err
		})
		switch {
		case errors.Is(err, cf.ErrTooMuch) && size > cf.BlockSize:
			size /= 4
		case err != nil:
			return err
		default:
			if e.Offset, e.Length = e.Offset+op.Length, e.Length-op.Length; e.Offset%(4*size) == 0 {
				size = min(4*size, maxAllocation)
			}
		}
	}
	return nil
}

// checkRoom refuses at once a range that cannot fit, which would otherwise fill the volume or a quota first.
// The members decide about what is not known here, and about a single block.
func (r *Router) checkRoom(v *vldb.Volume, c *cf.Call, file cf.FileID, e Extent) error {
	attr, err := r.getReadable(v, c, file)
	if errors.Is(err, cf.ErrLabel) {
		return nil // the members decide, since a refusal here would tell how much the file has
	}
	if err != nil || leastToAllocate(&attr, e) <= cf.BlockSize || attr.Type != cf.Regular {
		return err
	}
	var parts []cf.Usage
	_, _ = r.Usage(v, &parts)
	inVolume, inQuotas := v.Size, uint64(cf.Unlimited)
	for _, part := range parts {
		inVolume -= min(inVolume, part.Used)
	}
	if v.Quotas.Any() && !c.Caller.Admin {
		inQuotas = r.quotaRoom(v, attr.Owners())
	}
	if leastToAllocate(&attr, e) > min(inVolume, inQuotas) { // which may be because another call has allocated the same range meanwhile
		attr, err = r.getAttr(v, c, file)
	}
	switch needed := leastToAllocate(&attr, e); {
	case err != nil:
		return err
	case needed > inVolume:
		return cf.ErrNoSpace
	case needed > inQuotas:
		return cf.ErrQuota
	default:
		return nil
	}
}

// leastToAllocate returns how much of a range is holes, wherever the file has its blocks.
func leastToAllocate(file *cf.Attr, e Extent) uint64 {
	end := (file.Size + cf.BlockSize - 1) / cf.BlockSize * cf.BlockSize
	within := min(e.End(), end) - min(e.Offset, end)
	return e.Length - min(within, file.Used)
}

// quotaRoom returns the most bytes that a file may grow by. It sets no bound if a member does not answer.
func (r *Router) quotaRoom(v *vldb.Volume, owners cf.Owners) uint64 {
	var query cf.QuotaQuery
	for key := range owners.Keys {
		if soft, hard := v.Quotas.Limits(key).Of(cf.QuotaBytes); soft != 0 || hard != 0 {
			query.Keys = append(query.Keys, key)
		}
	}
	room := uint64(cf.Unlimited)
	if len(query.Keys) == 0 {
		return room
	}
	page, _ := r.QuotaUsage(v, query)
	for i := range page.Rows {
		room = min(room, v.Quotas.State(&page.Rows[i]).Bytes.Room(cf.Time(r.sched.Wall().UnixNano())))
	}
	return room
}
