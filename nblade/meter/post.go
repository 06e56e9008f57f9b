package meter

import (
	"net/netip"
	"sync"
)

// Post is where one worker shows the call that it serves. Samples are recorded at their
// end, so without it a call that is stuck would be the only one that a watcher misses.
// A nil Post shows nothing.
type Post struct {
	meter *Meter

	mu     sync.Mutex // only a watcher's report ever contends for it
	client netip.Addr
	sample Sample
}

// NewPost returns a post, which has to be closed.
func (m *Meter) NewPost() *Post {
	if m == nil {
		return nil
	}
	p := &Post{meter: m}
	m.postsMu.Lock()
	defer m.postsMu.Unlock()
	m.posts[p] = struct{}{}
	return p
}

// Close takes the post away.
func (p *Post) Close() {
	if p != nil {
		p.meter.postsMu.Lock()
		defer p.meter.postsMu.Unlock()
		delete(p.meter.posts, p)
	}
}

// Show replaces what the post shows.
func (p *Post) Show(client netip.Addr, sample *Sample) {
	if p != nil {
		p.mu.Lock()
		p.client, p.sample = client, *sample
		p.mu.Unlock()
	}
}

// Clear ends the call.
func (p *Post) Clear() { p.Show(netip.Addr{}, &Sample{}) }

type callInFlight struct {
	client netip.Addr
	Sample
}

// inFlight returns what the posts show.
func (m *Meter) inFlight() (calls []callInFlight) {
	m.postsMu.Lock()
	defer m.postsMu.Unlock()
	for p := range m.posts {
		p.mu.Lock()
		if p.sample.Op != 0 {
			calls = append(calls, callInFlight{p.client, p.sample})
		}
		p.mu.Unlock()
	}
	return calls
}
