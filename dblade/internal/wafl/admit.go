package wafl

import (
	"errors"
	"math"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// changeBlocks is what one change may need beside its data: a copy of each
	// path that it touches, in the volume and in the block map.
	changeBlocks = 96
	// maxSqueezes bounds the consistency points that one change waits for to get space.
	maxSqueezes = 4
	// checkpointBlocks are the last ones, which only a consistency point may take.
	checkpointBlocks = 48
	// The reserve is a 32nd of the aggregate within these bounds. Its last eighth
	// is for consistency points and the delete queue.
	minReserve = 4 << 20 / BlockSize
	maxReserve = 256 << 20 / BlockSize

	// maxReplayCost bounds the log records between two consistency points, and so
	// the time that a restart takes.
	maxReplayCost = 1 << 16
	// Pressure is the fullest of the dirty blocks, the log and the replay cost, as a
	// share of its bound. A consistency point starts at the first mark. From the
	// second on each change is delayed, by up to maxDelay, and at 1 changes wait.
	checkpointPressure = 0.4
	delayPressure      = 0.8
	maxDelay           = 2 * time.Millisecond
	// maxIdle is the freed blocks at which a consistency point starts, so that they can be reused.
	maxIdle = growthSlack / 2
)

// Purpose says how many eighths of the reserve a change may use.
type Purpose int64

// The purposes.
const (
	Grows Purpose = 0
	// Tidies is for a change that may be needed on the way to a delete, and may take a little space.
	Tidies Purpose = 4
	Frees  Purpose = 6
	// Releases is for deleting a snapshot, which must work after deletes that freed nothing.
	Releases Purpose = 7
	// Rescues is for the same change on a copy that must follow its leader. It leaves only the room for a replay.
	Rescues Purpose = 8
)

// admission promises space to changes before they are logged, because a logged
// change must not fail for the lack of it.
type admission struct {
	// Each claim holds the read side. Whoever finds space short takes the write
	// side, and so learns what is really left.
	claims interface {
		sync.Locker
		RLock()
		RUnlock()
	}
	claimed atomic.Int64
	full    bool // the last search for room found none

	// Copies of what Aggregate.mu guards.
	free, reserve atomic.Int64
	dirty         atomic.Uint64
	pressure      atomic.Uint64 // the bits of a float64
}

// Claim is space promised to one change.
type Claim struct {
	admission *admission
	blocks    int64
	// FromReserve means that the aggregate is full.
	FromReserve bool
}

// Admit promises the space for a change that writes the given bytes, or fails
// with ErrNoSpace. It also slows writers down while the disk is behind.
func (a *Aggregate) Admit(bytes int, purpose Purpose) (Claim, error) {
	if err := a.Fault(); err != nil {
		return Claim{}, err
	}
	a.pace()
	// Each overwritten block may also dirty a leaf of the block map.
	ad := &a.admission
	c := Claim{admission: ad, blocks: changeBlocks + 2*int64(bytes/BlockSize)}
	ad.claims.RLock()
	claimed := ad.claimed.Add(c.blocks)
	if claimed <= ad.spare(Grows) || !ad.full && a.growForClaims() {
		return c, nil
	}
	if c.FromReserve = ad.full && claimed <= ad.spare(purpose); c.FromReserve {
		return c, nil
	}
	c.Release()

	ad.claims.Lock()
	err := a.makeRoom(c.blocks, Grows)
	ad.full = errors.Is(err, ErrNoSpace)
	if c.FromReserve = ad.full && purpose != Grows; c.FromReserve {
		err = a.makeRoom(c.blocks, purpose)
	}
	if err == nil {
		ad.claimed.Add(c.blocks)
	}
	ad.claims.Unlock()
	if err != nil {
		return Claim{}, err
	}
	ad.claims.RLock()
	return c, nil
}

func (a *Aggregate) pace() {
	if p := a.Pressure(); p > delayPressure && a.background.started.Load() {
		share := (min(p, 1) - delayPressure) / (1 - delayPressure)
		time.Sleep(time.Duration(share * share * float64(maxDelay)))
	}
}

// Accept makes room for bytes that another copy has admitted, from the reserve if
// its purpose allows. It promises nothing, and never waits for a Claim, whose holder may be waiting
// for this very node.
func (a *Aggregate) Accept(bytes int, purpose Purpose) error {
	if err := a.Fault(); err != nil {
		return err
	}
	a.pace()
	blocks := changeBlocks + 2*int64(bytes/BlockSize)
	err := a.makeRoom(blocks, Grows)
	if errors.Is(err, ErrNoSpace) && purpose != Grows {
		err = a.makeRoom(blocks, purpose)
	}
	return err
}

// Release ends the promise, once the change is applied or given up.
func (c Claim) Release() {
	c.admission.claimed.Add(-c.blocks)
	c.admission.claims.RUnlock()
}

func (ad *admission) spare(purpose Purpose) int64 {
	return ad.free.Load() - ad.reserve.Load()*(8-int64(purpose))/8
}

// growForClaims makes room for all claims at once. Waiting for the others to end
// would find room too, but would let changes through one by one.
func (a *Aggregate) growForClaims() bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	short := func() int64 { return a.admission.claimed.Load() - a.admission.spare(Grows) }
	if n := short(); n > 0 && !a.roomy() && a.grow(uint64(n)) {
		a.publish()
	}
	return short() <= 0
}

// makeRoom tries all that can yield space, the cheapest first.
func (a *Aggregate) makeRoom(blocks int64, purpose Purpose) error {
	for checkpoints := 0; ; {
		short := blocks + a.admission.claimed.Load() - a.admission.spare(purpose)
		if short <= 0 {
			return nil
		}
		a.mu.Lock()
		queued, image := a.trees.queue.count > 0, a.space.image
		idle := int64(a.open.idle+a.frozen.idle+a.trees.carried.count) >= short && checkpoints < maxSqueezes
		grew := (!a.roomy() || !idle && !queued) && a.grow(uint64(short))
		a.publish()
		a.mu.Unlock()

		var err error
		switch {
		case grew:
		case idle:
			checkpoints++
			err = a.Checkpoint()
		case queued:
			_, err = a.Reap()
		case image != nil && image.surrender():
		default:
			err = ErrNoSpace
		}
		if err != nil {
			return err
		}
	}
}

func (a *Aggregate) reserve() uint64 { return min(max(a.space.blocks/32, minReserve), maxReserve) }

// carryRoom is kept free for the records that a consistency point may have to
// carry: those that the last one did or, during a replay, the whole log.
func (a *Aggregate) carryRoom() uint64 { return max(a.trees.carried.count, a.label.logBlocks) }

func (a *Aggregate) dirtyBlocks() uint64 { return uint64(len(a.open.dirty) + len(a.frozen.dirty)) }

// Pressure returns how near the aggregate is to making changes wait for a
// consistency point, which they do at 1.
func (a *Aggregate) Pressure() float64 { return math.Float64frombits(a.admission.pressure.Load()) }

func (a *Aggregate) tooDirty() bool { return a.admission.dirty.Load() >= a.dirtyLimit }

// publish brings the figures that are read without Aggregate.mu up to date, and
// wakes the background work that they call for.
func (a *Aggregate) publish() {
	ad := &a.admission
	ad.free.Store(a.freeBlocks() - int64(a.carryRoom()))
	ad.reserve.Store(int64(a.reserve()))
	ad.dirty.Store(a.dirtyBlocks())
	pressure := max(
		float64(a.dirtyBlocks())/float64(a.dirtyLimit),
		float64(a.log.head-a.durable.tail)/float64(a.label.logBlocks),
		float64(a.open.replayCost+a.frozen.replayCost)/maxReplayCost,
	)
	ad.pressure.Store(math.Float64bits(pressure))
	due := pressure >= checkpointPressure || a.open.idle >= maxIdle
	if a.background.checkpointDue.Store(due); due {
		signal(a.background.wantCheckpoint)
	}
	if a.trees.queue.count > 0 {
		signal(a.background.wantReap)
	}
}
