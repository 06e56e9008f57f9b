package nlm

import (
	"context"
	"net/netip"
	"slices"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/vldb"
)

const (
	// The table is crowded from these numbers of records on.
	crowd        = vldb.MaxClients / 8
	addressCrowd = vldb.MaxAddressHosts / 2

	// lapseNotice is well over the time for which an N-blade serves from a map that is behind.
	lapseNotice = 15 * time.Second
	// A record that is enrolled again during a search cannot lapse again, at another
	// N-blade's word, before that search has ended: minAge is well over maxSearch.
	minAge    = 10 * time.Minute
	maxSearch = 2 * time.Minute
	restFor   = time.Minute
)

// claimants returns the clients that have a claim in any member.
type claimants func(context.Context) (map[cf.ClientID]bool, error)

// checkRoom asks for a retirement if the table is crowded, in all or at one address.
func (hs *hosts) checkRoom(client netip.Addr) {
	all, neighbours := 0, 0
	for _, record := range hs.table.Map().Clients {
		if record.Protocol != vldb.NLM {
			continue
		}
		if all++; record.Address == client {
			neighbours++
		}
	}
	if all >= crowd || neighbours >= addressCrowd {
		select {
		case hs.crowded <- struct{}{}:
		default:
		}
	}
}

func (hs *hosts) retireWhenCrowded(ctx context.Context, search claimants) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-hs.crowded:
		}
		if err := hs.retire(ctx, search); err != nil && ctx.Err() == nil {
			hs.log.Warn("cannot retire the NLM hosts that hold no locks", "error", err)
		}
		_ = sleep(ctx, restFor) // the loop sees the end too
	}
}

// retire removes records that have no claims. They lapse first, and whoever takes a claim under a
// lapsed record enrols it again before answering. So a claim is seen by the search, or saves its record.
func (hs *hosts) retire(ctx context.Context, search claimants) error {
	idle := slices.DeleteFunc(slices.Clone(hs.table.Map().Clients), func(record *vldb.Client) bool {
		return record.Protocol != vldb.NLM || ageOf(record) < minAge
	})
	if len(idle) == 0 {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, maxSearch)
	defer cancel()
	if err := hs.table.Lapse(holdersOf(idle)); err != nil {
		return err
	}
	if err := sleep(ctx, lapseNotice); err != nil {
		return err
	}
	holding, err := search(ctx)
	if err != nil {
		return err
	}
	m := hs.table.Map()
	idle = slices.DeleteFunc(idle, func(record *vldb.Client) bool {
		now := m.Client(record.ID)
		return holding[record.ID] || now == nil || now.Attached != record.Attached
	})
	if err := ctx.Err(); err != nil {
		return err
	}
	if err := hs.table.Dismiss(holdersOf(idle), true); err != nil {
		return err
	}
	hs.metrics.retired.Add(float64(len(idle)))
	return nil
}

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
	return ctx.Err()
}
