package snmp

import (
	"context"
	"maps"
	"net/netip"
	"sync"
	"time"

	"github.com/sheafnas/sheaf/ontap/internal/admin"
)

const (
	// A request has a survey made if the last is older than restFactor times what it took,
	// within these bounds. The upper is low, since a survey is slowest just as nodes fail.
	restFactor = 20
	minRest    = time.Second
	maxRest    = 5 * time.Second
	// idleRest is when one is made unasked, for a request that cannot wait for the next.
	idleRest = 30 * time.Second
	// patience is how long after its start requests wait for a survey. Managers commonly give up after 1 s.
	patience = 400 * time.Millisecond
	// maxAge is when a survey is no longer shown.
	maxAge = 2 * time.Minute

	maxWalks  = 64
	walkPause = 5 * time.Second // the longest between two steps of one walk
)

// view is the tree of one survey.
type view struct {
	tree
	ended, due time.Time
}

// views keeps the latest view, and those that are being walked.
type views struct {
	survey func(context.Context) *admin.Survey
	now    func() time.Time
	build  func(s *admin.Survey, age func() time.Duration) tree
	blank  *view // of no survey
	wake   chan struct{}

	walks map[netip.AddrPort]walk // under the agent's lock

	mu     sync.Mutex
	latest *view
	asked  time.Time     // when the survey under way was begun or called for; zero if there is none
	done   chan struct{} // closed at its end
}

type walk struct {
	*view
	stepped time.Time
}

func newViews(survey func(context.Context) *admin.Survey, now func() time.Time, build func(*admin.Survey, func() time.Duration) tree) *views {
	blank := &view{tree: build(nil, nil)}
	return &views{
		survey: survey, now: now, build: build, blank: blank, latest: blank,
		wake: make(chan struct{}, 1), walks: map[netip.AddrPort]walk{}, done: make(chan struct{}),
	}
}

// run makes the surveys, one at a time.
func (v *views) run(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-time.After(idleRest):
			v.ask()
		case <-v.wake:
			v.refresh(ctx)
		}
	}
}

// ask has a survey made unless the latest will do, and says how long to wait for it.
func (v *views) ask() (done <-chan struct{}, wait time.Duration) {
	v.mu.Lock()
	defer v.mu.Unlock()
	now := v.now()
	if now.Before(v.latest.due) {
		return nil, 0
	}
	if v.asked.IsZero() {
		v.asked = now
		v.wake <- struct{}{} // there is room: the last was taken before asked was cleared
	}
	return v.done, patience - now.Sub(v.asked)
}

func (v *views) refresh(ctx context.Context) {
	began := v.now()
	survey := v.survey(ctx)
	ended := v.now()
	fresh := &view{
		tree:  v.build(survey, func() time.Duration { return v.now().Sub(ended) }),
		ended: ended, due: ended.Add(min(max(restFactor*ended.Sub(began), minRest), maxRest)),
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	close(v.done)
	v.latest, v.asked, v.done = fresh, time.Time{}, make(chan struct{})
}

func (v *views) current() *view {
	if done, wait := v.ask(); wait > 0 {
		select {
		case <-done:
		case <-time.After(wait):
		}
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.now().Sub(v.latest.ended) > maxAge {
		return v.blank
	}
	return v.latest
}

// treeFor picks the tree for a request. A walk starts from a branch, and goes on from instances.
func (v *views) treeFor(request *pdu, from netip.AddrPort) tree {
	if request.kind == getRequest || len(request.bindings) == 0 {
		return v.current().tree
	}
	now := v.now()
	maps.DeleteFunc(v.walks, func(_ netip.AddrPort, w walk) bool {
		return now.Sub(w.stepped) > walkPause || now.Sub(w.ended) > maxAge
	})
	w, known := v.walks[from]
	if !known || !w.has(request.bindings[len(request.bindings)-1].name) {
		w.view = v.current()
	}
	if known || len(v.walks) < maxWalks {
		v.walks[from] = walk{w.view, now}
	}
	return w.tree
}
