package holders

import (
	"context"
	"slices"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
)

// Contest implements cf.Holders.
func (t *Table) Contest(_ context.Context, holders []cf.Holder) ([]bool, error) {
	err := t.expel(holders)
	m, void := t.Map(), make([]bool, len(holders))
	for i, h := range holders {
		void[i] = m.Voids(h)
	}
	return void, err
}

// expel dismisses those of some clients that have expired here, or have lapsed.
func (t *Table) expel(holders []cf.Holder) error {
	m, named := t.Map(), map[cf.ClientID]bool{}
	var expired, lapsed []cf.Holder
	for _, h := range holders {
		record := m.Client(h.Client)
		if record != nil && record.Lapsed && record.Protocol != vldb.NLM {
			lapsed = append(lapsed, record.Holder())
		} else if c := t.serving(h); c != nil && c.Expired() {
			named[h.Client] = true
		}
	}
	if len(named) > 0 {
		for _, c := range t.end(func(c *Client) Ending {
			if named[c.record.ID] && c.silentFor(t.config.Lease) {
				return Expired
			}
			return 0
		}) {
			t.config.Log.Info("a client's lease has run out, and it has lost its state", "client", c.record.ID, "address", c.record.Address)
			expired = append(expired, c.Holder())
		}
	}
	if err := t.Dismiss(expired, false); err != nil {
		return err
	}
	return t.Dismiss(lapsed, true)
}

// Recall implements cf.Holders. A client that is away, or may yet reclaim the delegation, has not released it.
func (t *Table) Recall(_ context.Context, held cf.Held) (released bool, err error) {
	h := held.Claim.Holder
	if err := t.expel([]cf.Holder{h}); err != nil {
		return false, err
	}
	if c := t.serving(h); c != nil && c.Holder() == h {
		return c.agent.Recall(held.FileRef), nil
	}
	return t.Map().Voids(h), nil
}

// Peek implements cf.Holders.
func (t *Table) Peek(ctx context.Context, held cf.Held) (cf.Peeked, error) {
	if c := t.serving(held.Claim.Holder); c != nil && c.Holder() == held.Claim.Holder {
		return c.agent.Peek(ctx, held.FileRef)
	}
	return cf.Peeked{}, cf.ErrUnavailable
}

// Broken implements cf.Holders.
func (t *Table) Broken(_ context.Context, held cf.Held) error {
	if c := t.serving(held.Claim.Holder); c != nil {
		c.agent.Broken(held)
	}
	return nil
}

type watcher struct{ wake func() }

// Watch has wake, which must not wait, called whenever a home says that a lock on the
// file may have become free: see cf.Stake.Watcher. The caller bounds its watches.
func (t *Table) Watch(file cf.FileRef, wake func()) (stop func()) {
	w := &watcher{wake}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.watchers[file] = append(t.watchers[file], w)
	return func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		if t.watchers[file] = slices.DeleteFunc(t.watchers[file], func(other *watcher) bool { return other == w }); len(t.watchers[file]) == 0 {
			delete(t.watchers, file)
		}
	}
}

// Freed implements cf.Holders.
func (t *Table) Freed(_ context.Context, file cf.FileRef) error {
	t.mu.Lock()
	watchers := slices.Clone(t.watchers[file])
	t.mu.Unlock()
	for _, w := range watchers {
		w.wake()
	}
	return nil
}
