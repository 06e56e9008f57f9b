package wafl

// Weigh returns the bytes of the leaves that were born in a pin or a snapshot after an index,
// but for private ones and those that a restore or a clone put there. Each block that it
// reads takes one from the budget. If that runs out, the result is too small.
func (v *Volume) Weigh(since uint64, budget *int) (bytes uint64, err error) {
	var root volumeRoot
	load := func(r *Reader) error {
		root = *r.root
		_, bytes = r.Usage()
		return nil
	}
	if err := v.View(true, load); err != nil || since == 0 {
		return bytes, err
	}
	if root.inodes.pending || root.foreign.pending { // the walk keeps pointers without a lock
		if err := v.agg.Checkpoint(); err != nil {
			return 0, err
		}
		if err := v.View(true, load); err != nil {
			return 0, err
		}
	}
	s := scale{volume: v, since: max(since, root.restored.Index), budget: budget}
	if err = s.add(&root.inodes); err == nil {
		err = s.add(&root.foreign)
	}
	return s.leaves * BlockSize, err
}

// Overcount returns by how many bytes the usage of all live volumes exceeds what the disk
// holds. At least that much of it is blocks that clones and allocations share.
func (a *Aggregate) Overcount() uint64 {
	a.mu.Lock()
	defer a.mu.Unlock()
	var blocks uint64
	for key, v := range a.volumes {
		if key.Snapshot == 0 {
			blocks += v.root.blocks
		}
	}
	return (blocks - min(blocks, a.trees.parents.count)) * BlockSize
}

type scale struct {
	volume        *Volume
	since, leaves uint64
	budget        *int
}

func (s *scale) add(p *pointer) error {
	if p.isHole() || p.birth <= s.since || p.grafted {
		return nil
	}
	if p.level == 0 {
		s.leaves++
	}
	if p.isContent() || *s.budget == 0 {
		return nil
	}
	*s.budget--
	var data block
	err := s.volume.View(true, func(r *Reader) error {
		b, err := r.block(p)
		if err == nil {
			data = *b.Data
			r.release(b)
		}
		return err
	})
	for _, at := range p.slots() {
		if err == nil {
			err = s.add(new(loadPointer(data[at:])))
		}
	}
	return err
}
