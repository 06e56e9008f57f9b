package route

import (
	"cmp"
	"errors"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
	"github.com/sheafnas/sheaf/vldb"
)

const (
	// piecesAtOnce bounds the memory of a copy, at cf.MaxIO for each.
	piecesAtOnce = 4
	// maxRounds of so many pieces end a copy that may be short.
	maxRounds = 16
)

// Place is an offset in a file, and a call for it that lacks only its member.
type Place struct {
	Volume *vldb.Volume
	Call   *cf.Call
	File   cf.FileID
	Offset uint64
}

// Copying is a copy or a clone of a range. After cf.ErrUnavailable it goes on where it was.
type Copying struct {
	Length uint64 // zero for all up to the source's end
	// Clone asks for all of the range, from and to the start of a block, and for a whole file at one instant.
	Clone bool
	// Brief ends a copy after one piece.
	Brief bool
	Done  uint64
	Moved uint64 // the bytes that have passed through this node
	// piecewise says that the range is settled. It also rules out another try at the whole file, whose stages would hold up the pieces again.
	piecewise bool
}

// Copy shares blocks where the two files have them on one member, keeps holes, and moves
// the rest through this node. It is atomic for a whole file that it can clone, and otherwise for each stripe.
func (r *Router) Copy(from, to Place, op *Copying) error {
	sameVolume := from.Volume.ID == to.Volume.ID
	sameFile := sameVolume && from.File == to.File && from.Call.Snapshot == 0
	if op.Clone && !sameVolume {
		return cf.ErrCrossVolume
	}
	if sameVolume && !sameFile && from.Offset == 0 && to.Offset == 0 && !op.piecewise {
		if err := r.cloneWhole(from, to, op); !errors.Is(err, cf.ErrCannotShare) && (op.Clone || !errors.Is(err, cf.ErrRestless)) {
			return err
		}
	}
	source, err := r.getReadable(from.Volume, from.Call, from.File)
	if err != nil {
		return err
	}
	target, err := r.getAttr(to.Volume, to.Call, to.File)
	if err != nil {
		return err
	}
	length := cmp.Or(op.Length, source.Size-from.Offset)
	// RFC 7862, 15.2.3 and 15.13.3.
	switch {
	case source.Type == cf.Directory || target.Type == cf.Directory:
		return cf.ErrIsDir
	case source.Type != cf.Regular || target.Type != cf.Regular, from.Offset > source.Size, length > source.Size-from.Offset,
		op.Clone && !op.piecewise && ((from.Offset|to.Offset)%cf.BlockSize != 0 || length%cf.BlockSize != 0 && from.Offset+length != source.Size),
		sameFile && (!op.Clone || max(from.Offset, to.Offset)-min(from.Offset, to.Offset) < length):
		return cf.ErrInvalid
	case to.Offset > cf.MaxFileSize-length:
		return cf.ErrTooBig
	}
	op.Length, op.piecewise = length, true // the source's end moves if it is the target too
	rounds, atOnce := maxRounds, piecesAtOnce
	if op.Brief {
		rounds, atOnce = 1, 1
	}
	for round := 0; op.Done < length && (op.Clone || round < rounds) && err == nil; round++ {
		err = r.copyRound(from, to, length, atOnce, op)
	}
	if !op.Clone && op.Done > 0 && !errors.Is(err, cf.ErrUnavailable) {
		return nil // the next call meets the error
	}
	return err
}

func (r *Router) cloneWhole(from, to Place, op *Copying) error {
	var res cf.Outcome
	home, call := to.Volume.Home(to.File.Inode), *to.Call
	call.Member = home.ID
	clone := cf.Clone{File: to.File, Original: cf.Original{Snapshot: from.Call.Snapshot, File: from.File}, Length: op.Length}
	err := r.Try(home, func(b cf.Blade) error { return b.Change(&call, &clone, &res) })
	if err == nil && !res.File.After.Valid() && op.Length == 0 { // the caller may write the file, and not read it
		res.File.After, err = r.getReadable(from.Volume, from.Call, from.File)
	}
	if err == nil {
		op.Done = cmp.Or(op.Length, res.File.After.Size)
	}
	return err
}

// after returns a later place, with a call of its own.
func (p Place) after(n uint64) Place { return Place{p.Volume, new(*p.Call), p.File, p.Offset + n} }

// copyRound passes a hole of any length, and then copies the next few pieces at the same time.
func (r *Router) copyRound(from, to Place, length uint64, atOnce int, op *Copying) error {
	var data cf.Position
	at := from.Offset + op.Done
	if err := r.seekBefore(from.Volume, from.Call, from.File, cf.Sought{Offset: at, Data: true}, from.Offset+length, &data); err != nil {
		return err
	}
	if data.Attr.Size <= at {
		return cf.ErrInvalid // it has been cut meanwhile
	}
	if n := min(data.Offset-at, length-op.Done); n > 0 {
		if err := r.growHole(to.after(op.Done), n); err != nil {
			return err
		}
		op.Done += n
	}
	var pieces []Extent
	for next := op.Done; next < length && len(pieces) < atOnce; {
		here, err := locate(from.Volume, from.Call, from.File, from.Offset+next)
		there, other := locate(to.Volume, to.Call, to.File, to.Offset+next)
		if err != nil || other != nil {
			return cmp.Or(err, other)
		}
		pieces = append(pieces, Extent{next, min(length-next, here.Length, there.Length, cf.MaxIO-(to.Offset+next)%cf.MaxIO)})
		next = pieces[len(pieces)-1].End()
	}
	failures, moved := make([]error, len(pieces)), make([]uint64, len(pieces))
	sched.Each(r.sched, len(pieces), func(i int) {
		source, target, n := from.after(pieces[i].Offset), to.after(pieces[i].Offset), pieces[i].Length
		if failures[i] = r.sharePiece(source, target, n); errors.Is(failures[i], cf.ErrCannotShare) {
			failures[i], moved[i] = r.copyPiece(source, target, n), n
		}
	})
	for i := 0; i < len(pieces) && failures[i] == nil; i++ {
		op.Done, op.Moved = pieces[i].End(), op.Moved+moved[i]
	}
	return worst(failures)
}

func (r *Router) growHole(to Place, length uint64) error {
	e := Extent{to.Offset, length}
	return r.punch(to.Volume, to.Call, to.File, cf.GrowingHole, e, e)
}

func (r *Router) copyPiece(from, to Place, length uint64) error {
	var read cf.Data
	data := make([]byte, length)
	if err := r.Read(from.Volume, from.Call, from.File, from.Offset, data, &read); err != nil || read.Count < len(data) {
		return cmp.Or(err, error(cf.ErrInvalid))
	}
	holes, err := r.Holes(from.Volume, from.Call, from.File, from.Offset, data)
	var at uint64
	for _, hole := range append(holes, Extent{Offset: from.Offset + length}) {
		for start := hole.Offset - from.Offset; at < start && err == nil; {
			write := cf.Write{File: to.File, Offset: to.Offset + at, Data: data[at:start]}
			err = r.Write(to.Volume, step(to.Call, 0, Extent{write.Offset, start - at}), &write, new(cf.Outcome))
			at += uint64(len(write.Data))
		}
		if hole.Length > 0 && err == nil {
			err = r.growHole(to.after(at), hole.Length)
			at += hole.Length
		}
	}
	return err
}

func (r *Router) sharePiece(from, to Place, length uint64) error {
	if from.Volume.ID != to.Volume.ID || (from.Offset|to.Offset)%cf.BlockSize != 0 {
		return cf.ErrCannotShare
	}
	original := cf.Original{Snapshot: from.Call.Snapshot, File: from.File}
	op := cf.Fill{File: to.File, Offset: to.Offset, Length: length, With: cf.Shared, Original: original, At: from.Offset}
	return r.laidOut(to.Volume, to.Call, to.File, func() error {
		here, err := locate(from.Volume, from.Call, from.File, from.Offset)
		there, other := locate(to.Volume, to.Call, to.File, to.Offset)
		if err != nil || other != nil || here.Member.ID != there.Member.ID {
			return cmp.Or(err, other, error(cf.ErrCannotShare))
		}
		return r.fillAt(there.Member, to.Call, &op)
	})
}
