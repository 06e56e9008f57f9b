package revive

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/bulk"
	"github.com/sheafnas/sheaf/dblade/internal/wafl"
)

// maxRounds bounds the pins of one Fetch. It takes another when an image of the last was deleted before its turn.
const maxRounds = 8

// Order says what to fetch.
type Order struct {
	Volume  *wafl.Volume
	Leader  cf.NodeID
	Whole   bool           // trust no pointer on this disk
	AtLeast uint64         // the index that the result must have reached
	Origin  wafl.VolumeKey // the image that a clone started from, which may be gone
}

// fetch is the receiving end of a transfer.
type fetch struct {
	*Service
	Order
	request request
	buf     []byte
	shelf   *shelf

	// What the leader has said of its pin.
	live   state
	images []state // in order of index
	atMost uint64  // bytes

	received int
	weighed  bool
	madeRoom bool
}

// Fetch brings the leader's images, and returns a finished draft of its state, which the caller
// installs or destroys. cf.ErrUnavailable means that the node is not far enough.
func (s *Service) Fetch(ctx context.Context, o Order) (draft *wafl.Volume, err error) {
	buf := bulk.Get(wafl.MaxChunk)
	defer buf.Release()
	f := &fetch{Service: s, Order: o, buf: buf.Data, shelf: newShelf(s.Aggregate, o)}
	for round := 0; round < maxRounds && draft == nil && err == nil; round++ {
		draft, err = f.round(ctx)
	}
	switch {
	case errors.Is(err, wafl.ErrNoSpace): // what it has brought must not keep the disk full
		applied := o.Volume.Applied().Index
		f.destroyImages(func(image state) bool { return image.index > applied })
	case errors.Is(err, wafl.ErrNoVolume), err == nil && draft == nil: // images went too fast, here or there
		err = cf.ErrUnavailable
	}
	return draft, err
}

// round returns no draft if the pin lists an image that could not be had.
func (f *fetch) round(ctx context.Context) (*wafl.Volume, error) {
	if err := f.list(ctx); err != nil {
		return nil, err
	}
	complete := true
	for missing := slices.DeleteFunc(slices.Clone(f.images), f.shelf.has); len(missing) > 0; {
		n, err := f.bring(ctx, plainRun(missing), f.shelf.keep)
		if err != nil {
			return nil, err
		}
		missing, complete = missing[max(n, 1):], complete && n > 0
	}
	if !complete {
		return nil, nil
	}
	if f.Volume.Applied().Index > f.live.index { // the log got there first
		return nil, cf.ErrUnavailable
	}
	var result *wafl.Volume
	_, err := f.bring(ctx, []state{f.live}, func(draft *wafl.Volume, _ state) error {
		result = draft
		return nil
	})
	return result, err
}

func (f *fetch) call(ctx context.Context, k kind) (reply, []byte, error) {
	f.request.kind = k
	res, data, err := f.ask(ctx, f.Leader, &f.request, chunkTimeout, f.buf)
	if err != nil {
		err = fmt.Errorf("asking node %d: %w", f.Leader, err)
	}
	return res, data, err
}

// list has the leader pin its state, and learns what that holds.
func (f *fetch) list(ctx context.Context) error {
	f.images, f.request = nil, request{
		member: cf.MemberID(f.Volume.Key().ID), transfer: uint64(f.Scheduler.Jitter(1<<62)) + 1, atLeast: max(f.AtLeast, f.Volume.Applied().Index),
	}
	for {
		res, _, err := f.call(ctx, askList)
		if err != nil {
			return err
		}
		if f.live, f.images, f.atMost = res.live, append(f.images, res.images...), res.size; len(res.images) < maxListed {
			slices.SortFunc(f.images, func(a, b state) int { return cmp.Compare(a.index, b.index) })
			return nil
		}
		f.request.snapshot = res.images[maxListed-1].snapshot + 1
	}
}

// plainRun returns the first images, as far as each can be built on the one before.
func plainRun(images []state) []state {
	n := 1
	for n < min(len(images), maxWants) && images[n].restoredAt <= images[n-1].index {
		n++
	}
	return images[:n]
}

// bring fills a draft for each of a plain run, and gives it to finish. It returns how many it
// got to before the leader ended a reply between two. That is none if the first is gone.
func (f *fetch) bring(ctx context.Context, run []state, finish func(*wafl.Volume, state) error) (n int, err error) {
	draft, err := f.shelf.draft(run[0])
	if err != nil {
		return 0, err
	}
	defer f.destroy(&draft)
	r := &f.request
	r.wants, r.from = []want{{run[0].snapshot, run[0].index, draft.Since()}}, wafl.Cursor{}
	for i, s := range run[1:] {
		r.wants = append(r.wants, want{s.snapshot, s.index, wafl.Since{Files: run[i].index}})
	}
	for draft != nil {
		res, data, err := f.call(ctx, askChunks)
		if err != nil || len(res.chunks) == 0 {
			return n, err
		}
		f.Received.Add(uint64(len(data)))
		if err := f.admit(ctx, &res, len(data)); err != nil {
			return n, err
		}
		for _, size := range res.chunks {
			if int(size) > len(data) || n == len(run) {
				return n, fmt.Errorf("node %d announced more chunks than it sent, or than were asked for", f.Leader)
			}
			if draft == nil {
				if draft, err = f.shelf.draft(run[n]); err != nil {
					return n, err
				}
			}
			if err := f.Mending(ctx, func() error { return draft.Absorb(data[:size]) }); err != nil {
				return n, err
			}
			if data = data[size:]; draft.Finished() {
				if err := finish(draft, run[n]); err != nil {
					return n, err
				}
				draft, r.wants, n = nil, r.wants[1:], n+1
			}
		}
		r.from = res.next
	}
	return n, nil
}
