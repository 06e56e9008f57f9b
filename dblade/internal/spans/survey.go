package spans

import (
	"cmp"
	"errors"
	"slices"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/sched"
)

// A survey reads the facts one after another, and holds nothing. If they allow the operation, the shares
// show that they were all true at once. If they refuse it, that takes a second survey that finds the same.

// ancestorsPerCheck is how far a walk to the root goes before it looks whether directories have moved under it.
const ancestorsPerCheck = 256

type surveyor struct {
	*operation
	span cf.Span
}

// survey returns the span, with its refusal if it has one.
func (op *operation) survey() (*cf.Span, error) {
	s := &surveyor{operation: op, span: cf.Span{Change: op.change}}
	var err error
	switch change := op.change.(type) {
	case *cf.Create:
		err = s.ownName(change.Dir, change.Name)
	case *cf.Remove:
		if err = s.ownName(change.Dir, change.Name); err == nil {
			err = s.victim(s.span.Name)
		}
	case *cf.Link:
		if err = s.ownName(change.Dir, change.Name); err == nil {
			_, err = s.file(change.File, nil)
		}
	case *cf.Rename:
		err = s.rename(change)
	case *cf.SetAttr:
		err = s.setAttr(change)
	default:
		err = cf.ErrInvalid
	}
	if err == nil {
		err = op.member.Judge(op.call.Caller, &s.span)
	}
	switch status := cf.StatusOf(err); {
	case errors.Is(err, errNoFile):
		s.span.Refusal = cf.ErrIO
	case status == cf.ErrUnavailable, status == cf.ErrMisrouted, status == cf.ErrOutdated, status == cf.ErrIO:
		return nil, err
	default:
		s.span.Refusal = status
	}
	return &s.span, nil
}

// errNoFile is a name whose file is gone. That is a fault only if the name is still there afterwards.
var errNoFile = errors.New("a name leads to no file")

// isSteady reports whether two surveys found the same. With strict, no file may have changed
// and changed back. That is not asked for ever, of files that others write all the time.
func isSteady(a, b *cf.Span, strict bool) bool {
	named, victim := a.Files()
	return a.Refusal == b.Refusal && a.Era == b.Era && a.Name == b.Name && a.ToName == b.ToName && (a.Moves == b.Moves || !a.Inside) &&
		slices.EqualFunc(a.Facts, b.Facts, func(x, y cf.Fact) bool {
			if !strict || x.Attr.ID != named && x.Attr.ID != victim {
				y.Attr.Change = x.Attr.Change
			}
			return x.Attr.ID == y.Attr.ID && x.Attr.Change == y.Attr.Change && x.Empty == y.Empty && x.Attr.SameRules(&y.Attr)
		})
}

// add takes a fact. Only that of a directory which is to go says that it is empty.
func (s *surveyor) add(seen *cf.Observation, isVictim bool) error {
	if seen.Member == 0 { // the zero id has led to the MDV's count
		return cf.ErrStale
	}
	if len(s.span.Facts) == 0 {
		s.span.Era = seen.Era
	} else if seen.Era != s.span.Era {
		return cf.ErrUnavailable
	}
	fact := seen.Fact
	fact.Empty = fact.Empty && isVictim
	if !slices.ContainsFunc(s.span.Facts, func(f cf.Fact) bool { return f.Attr.ID == fact.Attr.ID && f.Member == fact.Member }) {
		s.span.Facts = append(s.span.Facts, fact)
	}
	return nil
}

func (s *surveyor) ownName(dir cf.FileID, name []byte) error {
	var seen cf.Observation
	if err := s.member.Observe(&cf.Call{Part: s.call.Part}, dir, name, &seen); err != nil {
		return err
	}
	s.span.Name = seen.Slot
	return s.add(&seen, false)
}

func (s *surveyor) observe(file cf.FileID, name []byte) (seen cf.Observation, err error) {
	err = cf.StatusOf(s.Router.Observe(s.volume, file, name, &seen)).Err() // as in ask
	return seen, err
}

func (s *surveyor) file(file cf.FileID, name []byte) (cf.Observation, error) {
	if file == (cf.FileID{}) { // which would be taken for the count of moves
		return cf.Observation{}, cf.ErrStale
	}
	seen, err := s.observe(file, name)
	if err != nil {
		return seen, err
	}
	return seen, s.add(&seen, false)
}

func unlessStale(err, instead error) error {
	if errors.Is(err, cf.ErrStale) {
		return instead
	}
	return err
}

func (s *surveyor) victim(slot cf.Slot) error {
	if slot.Type == 0 {
		return nil
	}
	_, err := s.whole(slot.File, true)
	return unlessStale(err, errNoFile)
}

// whole adds a file with all its parts, and returns their sum.
func (s *surveyor) whole(file cf.FileID, isVictim bool) (sum cf.Attr, err error) {
	home, err := s.observe(file, nil)
	if err == nil {
		err = s.add(&home, isVictim)
	}
	sum, split := home.Attr, home.Attr.Split
	if err != nil || split.Parts == 0 {
		return sum, err
	}
	first := split.RangeOf(split.Frontier)
	parts, failures := make([]cf.Observation, split.Parts-first), make([]error, split.Parts-first)
	sched.Each(s.Scheduler, len(parts), func(i int) {
		call := cf.Call{Member: s.volume.Part(file.Inode, split, first+uint32(i)).ID, Part: true}
		failures[i] = s.ask(s.volume, call.Member, func(b cf.Blade) error { return b.Observe(&call, file, nil, &parts[i]) })
	})
	for i := range parts {
		if errors.Is(failures[i], cf.ErrMisrouted) {
			return sum, cf.ErrOutdated
		}
		if err := cmp.Or(failures[i], s.add(&parts[i], isVictim)); err != nil {
			return sum, err
		}
		sum.AddPart(&parts[i].Attr)
	}
	sum.Summed()
	return sum, nil
}

func (s *surveyor) setAttr(op *cf.SetAttr) error {
	sum, err := s.whole(op.File, false)
	if err != nil || !op.Guarded {
		return err
	}
	if sum.Ctime != op.Ctime {
		return cf.ErrGuardFailed
	}
	for i := range s.span.Facts {
		s.span.Facts[i].Unchanged = true
	}
	return nil
}

func (s *surveyor) rename(op *cf.Rename) error {
	if err := s.ownName(op.Dir, op.Name); err != nil {
		return err
	}
	to, err := s.file(op.ToDir, append([]byte{}, op.ToName...))
	from := s.span.Name
	if s.span.ToName = to.Slot; err != nil || from.Type == 0 || from.File == to.Slot.File {
		return err
	}
	if _, err := s.file(from.File, nil); err != nil {
		return unlessStale(err, errNoFile)
	}
	if err := s.victim(to.Slot); err != nil || from.Type != cf.Directory || op.Dir == op.ToDir || to.Attr.Type != cf.Directory {
		return err
	}
	return s.ancestors(op.ToDir, from.File)
}

// ancestors looks for a directory above another. No other directory can change its parent
// between that and the commit, since each such span counts one on at the MDV.
func (s *surveyor) ancestors(dir, moved cf.FileID) error {
	for steps := 0; ; steps++ {
		if steps%ancestorsPerCheck == 0 {
			count, err := s.observe(cf.FileID{}, nil)
			if err != nil || steps > 0 && count.Attr.Change != s.span.Moves {
				return cmp.Or(err, error(cf.ErrOutdated))
			}
			if s.span.Moves = count.Attr.Change; steps > maxDepth {
				return cf.ErrNameTooLong
			}
		}
		if s.span.Inside = dir == moved; s.span.Inside || dir == cf.Root {
			return nil
		}
		seen, err := s.observe(dir, nil)
		if err != nil {
			return unlessStale(err, cf.ErrOutdated)
		}
		dir = seen.Parent
	}
}

// maxDepth bounds how deep in a volume with several members a directory can be moved to.
const maxDepth = 1 << 16
