package wafl

import "errors"

// inodesAhead is how many blocks of inodes are loaded together.
const inodesAhead = 32

// InodesFrom visits the inodes in use from a number on, its own and then foreign ones, until
// visit fails or says to stop. It reports whether it came to the end.
func (r *Reader) InodesFrom(first uint64, visit func(*Inode) (more bool, err error)) (end bool, err error) {
	var in Inode
	for _, base := range [...]uint64{0, Foreign} {
		file, _ := r.inodeFile(base)
		err := r.blocksFrom(file, 0, (max(first, base)-base)/inodesPerBlock, func(index uint64, data *block) error {
			for i := range uint64(inodesPerBlock) {
				if err := in.decode(base+index*inodesPerBlock+i, data[i*inodeSize:]); err != nil {
					return err
				}
				if !in.InUse || in.Number < first {
					continue
				}
				if more, err := visit(&in); err != nil {
					return err
				} else if !more {
					return errEnough
				}
			}
			return nil
		})
		if errors.Is(err, errEnough) {
			return false, nil
		} else if err != nil {
			return false, err
		}
	}
	return true, nil
}

// blocksFrom is eachBlock from one leaf on. With a leaf that it misses, it asks for the next few.
func (r *Reader) blocksFrom(p *pointer, base, first uint64, visit func(index uint64, data *block) error) error {
	if p.isHole() || first >= base && first-base >= span(p.level) {
		return nil
	}
	b, err := r.block(p)
	if err != nil {
		return err
	}
	defer r.release(b)
	if p.level == 0 {
		return visit(base, b.Data)
	}
	for i, at := range everySlot {
		child := loadPointer(b.Data[at:])
		if err = r.blocksFrom(&child, base+uint64(i)*span(p.level-1), first, visit); err == nil {
			continue
		}
		for next := i + 1; p.level == 1 && IsMiss(err) && next < min(i+inodesAhead, fanout); next++ {
			if ahead := loadPointer(b.Data[next*pointerSize:]); !ahead.isHole() {
				if cached, err := r.block(&ahead); err == nil {
					r.release(cached)
				}
			}
		}
		return err
	}
	return nil
}

// SameFiles is Reader.SameFiles at this moment, for two volumes that exist.
func (v *Volume) SameFiles(other *Volume) bool {
	v.agg.mu.Lock()
	defer v.agg.mu.Unlock()
	return !v.gone && !other.gone && (&Reader{root: &v.root}).SameFiles(&Reader{root: &other.root})
}
