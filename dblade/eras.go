package dblade

import "github.com/sheafnas/sheaf/cf"

// Members log the restore of a volume one after another. One that has logged it shows nobody
// its live files until the map says that all have. So whoever sees the restore finds it on
// every member, and whatever a member of the old era answered counts as done before it.

// onMember runs an operation on this node's copy, once every member has reached that copy's era.
func (b *Blade) onMember(c *cf.Call, operation func(*run) error) error {
	if c.Snapshot != 0 {
		return b.onCopy(c, operation)
	}
	return b.onCopy(c, func(r *run) error {
		if b.isAhead(r) {
			return cf.ErrUnavailable
		}
		err := operation(r)
		if b.isAhead(r) {
			return cf.ErrUnavailable // the restore was logged meanwhile; the repeat of a change gets its answer
		}
		return err
	})
}

// isAhead reports whether a copy is in an era that some member may not have reached.
func (b *Blade) isAhead(r *run) bool {
	era := r.member.NewestEra()
	if era == 0 {
		return false
	}
	v := b.config.Volumes.Map().Volume(r.member.ID().Volume())
	return v == nil || !v.Restored.AllHave(era)
}
