package wafl

import "testing"

// Snapshots keep a few blocks alive in regions that are otherwise free.
func TestLargeWritesPassOverSprinkledRegions(t *testing.T) {
	const piece = minStagedBlocks * BlockSize
	r, data := newRig(t, 1, 256<<20), make([]byte, MaxWrite)
	for kept := range uint64(64) {
		r.write(MaxWrite+kept*piece, data[:piece])
		r.write(0, data[:7*piece])
	}
	r.reapAll()
	r.cold() // the search starts again at the first region

	const writes = 8
	runs := 0
	for range writes {
		staged, err := r.Stage(0, data)
		must(t, err)
		for rest := staged.blocks; len(rest) > 0; runs++ {
			rest = rest[firstRun(rest, writtenBlock.address):]
		}
		r.Unstage(staged)
	}
	if runs > writes+2 {
		t.Errorf("%d writes would take %d disk requests", writes, runs)
	}
}
