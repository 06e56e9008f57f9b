package nlm

import (
	"bytes"
	"errors"
	"log/slog"
	"net/netip"
	"sync"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade/holders"
	"github.com/sheafnas/sheaf/nblade/internal/rpc"
	"github.com/sheafnas/sheaf/vldb"
)

const (
	maxCached = 4096
	// maxLateness is how long after a reboot a call from before it is expected.
	maxLateness = time.Minute
)

var errLate = errors.New("the call is from before the host's last reboot")

// host is a machine at one of our addresses. Its name alone will not do, since many are
// called localhost, and Linux numbers its lock owners anew for each server address.
type host struct {
	client, server netip.Addr
	name           string
}

func hostAt(peer rpc.Peer, name string) host { return host{peer.Client, peer.Local, name} }

// key names one of a host's two records. What comes with no NSM state is kept
// apart, or the first call that has one would look like a reboot.
func (h host) key(monitored bool) vldb.ClientKey {
	name := h.name + "@" + h.client.WithZone("").String()
	if !monitored {
		name += " unmonitored"
	}
	short := cf.Shorten([]byte(name))
	// Enrol would shorten a name of the full length once more.
	return vldb.ClientKey{Protocol: vldb.NLM, Server: h.server, Name: short[:min(len(short), cf.MaxOwner-1)]}
}

// hosts finds and keeps the records of hosts.
type hosts struct {
	table   *holders.Table
	metrics *metrics
	log     *slog.Logger
	crowded chan struct{}

	mu     sync.Mutex
	cached map[cacheKey]cf.ClientID
}

type cacheKey struct {
	server netip.Addr
	name   string
}

func newHosts(table *holders.Table, m *metrics, log *slog.Logger) *hosts {
	return &hosts{table: table, metrics: m, log: log, crowded: make(chan struct{}, 1), cached: map[cacheKey]cf.ClientID{}}
}

// find returns a record as the newest map has it, or nil.
func (hs *hosts) find(h host, monitored bool) *vldb.Client {
	m, key := hs.table.Map(), h.key(monitored)
	slot := cacheKey{key.Server, string(key.Name)}
	hs.mu.Lock()
	id := hs.cached[slot]
	hs.mu.Unlock()
	if record := m.Client(id); record != nil {
		return record
	}
	record := m.ClientWith(&key)
	if record != nil {
		hs.mu.Lock()
		defer hs.mu.Unlock()
		if len(hs.cached) >= maxCached {
			clear(hs.cached)
		}
		hs.cached[slot] = record.ID
	}
	return record
}

// records returns those that a host has, the monitored one first.
func (hs *hosts) records(h host) (records []*vldb.Client) {
	for _, monitored := range [...]bool{true, false} {
		if record := hs.find(h, monitored); record != nil {
			records = append(records, record)
		}
	}
	return records
}

// admit returns the record under which a host in the given NSM state takes claims.
func (hs *hosts) admit(h host, state uint32) (*vldb.Client, error) {
	record := hs.find(h, state != 0)
	switch {
	case record == nil || record.Verifier < uint64(state):
		if _, err := hs.reboot(h, state, false); err != nil {
			return nil, err
		}
		return hs.enrol(h, state)
	case record.Verifier > uint64(state) && ageOf(record) < maxLateness:
		return nil, errLate
	default:
		// An older state that keeps coming is that of a host which has lost count. It is served, and voids nothing.
		return record, hs.confirm(record)
	}
}

func ageOf(record *vldb.Client) time.Duration {
	return time.Since(time.Unix(0, int64(record.Attached)))
}

func (hs *hosts) enrol(h host, state uint32) (*vldb.Client, error) {
	defer hs.checkRoom(h.client)
	return hs.table.Enrol(vldb.ClientProfile{ClientKey: h.key(state != 0), Verifier: uint64(state), Address: h.client})
}

// confirm saves a record from retirement, or returns cf.ErrFenced if it has gone.
// It follows every Take, which may have been parked while the members were searched.
func (hs *hosts) confirm(record *vldb.Client) error {
	now := hs.table.Map().Client(record.ID)
	if now != nil && now.Lapsed {
		var err error
		if now, err = hs.table.Enrol(now.ClientProfile); err != nil {
			return err
		}
	}
	if now == nil || now.ID != record.ID {
		return cf.ErrFenced
	}
	return nil
}

// recordsEverywhere returns the records of a machine at all of our addresses.
func (hs *hosts) recordsEverywhere(h host, monitored bool) (records []*vldb.Client) {
	name := h.key(monitored).Name
	for _, record := range hs.table.Map().Clients {
		if record.Protocol == vldb.NLM && bytes.Equal(record.Name, name) {
			records = append(records, record)
		}
	}
	return records
}

// reboot voids what a machine took in earlier states, and reports whether it had any such record.
// What it took with no state goes too, if the news is sure to be new: there was an earlier
// state and none as late as this, or the machine says so itself and no state was known.
func (hs *hosts) reboot(h host, state uint32, announced bool) (bool, error) {
	var void []*vldb.Client
	monitored := hs.recordsEverywhere(h, true)
	for _, record := range monitored {
		if record.Verifier < uint64(state) {
			void = append(void, record)
		}
	}
	if len(void) == len(monitored) && (announced || len(void) > 0) {
		void = append(void, hs.recordsEverywhere(h, false)...)
	}
	return len(void) > 0, hs.dismiss(h, void)
}

// free voids all that a machine has, but for what it took in a state later than the given one.
func (hs *hosts) free(h host, state uint32) error {
	void := hs.recordsEverywhere(h, false)
	for _, record := range hs.recordsEverywhere(h, true) {
		if state == 0 || record.Verifier <= uint64(state) {
			void = append(void, record)
		}
	}
	return hs.dismiss(h, void)
}

func (hs *hosts) dismiss(h host, records []*vldb.Client) error {
	if len(records) == 0 {
		return nil
	}
	if err := hs.table.Dismiss(holdersOf(records), false); err != nil {
		return err
	}
	hs.metrics.reboots.Inc()
	hs.log.Info("a client has rebooted, and its locks are free", "client", h.client, "host", h.name)
	return nil
}

func holdersOf(records []*vldb.Client) []cf.Holder {
	all := make([]cf.Holder, len(records))
	for i, record := range records {
		all[i] = record.Holder()
	}
	return all
}
