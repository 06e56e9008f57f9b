package replica

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/cf/consensus"
	"github.com/sheafnas/sheaf/vldb"
)

const (
	pieceBytes   = 1 << 20   // a piece ends with the record that passes this
	maxImage     = 256 << 20 // above what the database's bounds allow
	fetchTimeout = 10 * time.Second
)

const askFetch cf.Method[wantedPiece, piece] = "vldb.fetch"

// image is the state that one node is fetching. It shares its records with the
// map that it was, so the database goes on changing, and a piece is encoded only when asked for.
type image struct {
	state
	records []record
	expiry  *time.Timer
}

type wantedPiece struct {
	Index  uint64 `json:"index"`  // of the image
	Offset int    `json:"offset"` // in records; zero asks for a new image
}

type piece struct {
	Applied consensus.Position `json:"applied"`
	Peers   consensus.Peers    `json:"peers"`
	Keys    []string           `json:"keys"`
	Values  []json.RawMessage  `json:"values"`
	Last    bool               `json:"last"`
}

// answerFetch needs no lease, since all that is applied is committed. Nor may it
// wait for one: a new leader gets none before a majority has caught up.
func (r *Replica) answerFetch(_ context.Context, from cf.NodeID, want wantedPiece) (piece, error) {
	held, _ := r.images.Load(from)
	im, _ := held.(*image)
	if want.Offset <= 0 {
		im = &image{state: r.machine.current.Load().state}
		im.records = changes(new(vldb.Map), im.Map)
		im.expiry = time.AfterFunc(fetchTimeout, func() { r.images.CompareAndDelete(from, im) })
		r.images.Store(from, im)
	} else if im == nil || im.Applied.Index != want.Index {
		return piece{}, errors.New("the fetch took too long")
	}
	im.expiry.Reset(fetchTimeout)
	p, rest := piece{Applied: im.Applied, Peers: im.Peers}, im.records[min(max(want.Offset, 0), len(im.records)):]
	for size := 0; len(rest) > 0 && size < pieceBytes; rest = rest[1:] {
		value, err := json.Marshal(rest[0].value)
		if err != nil {
			return piece{}, err
		}
		p.Keys, p.Values, size = append(p.Keys, rest[0].key), append(p.Values, value), size+len(rest[0].key)+len(value)
	}
	if p.Last = len(rest) == 0; p.Last {
		im.expiry.Reset(0)
	}
	return p, nil
}

func (r *Replica) fetch(from cf.NodeID) (_ state, err error) {
	var all contents
	var p piece
	for count, size := 0, 0; !p.Last; count += len(p.Keys) {
		if p, err = askFetch.Ask(r.ctx, r.control, from, fetchTimeout, wantedPiece{p.Applied.Index, count}); err != nil {
			return state{}, err
		}
		if len(p.Keys) != len(p.Values) || len(p.Keys) == 0 && !p.Last {
			return state{}, errors.New("a piece of it is malformed")
		}
		for i, key := range p.Keys {
			if size += len(p.Values[i]); size > maxImage {
				return state{}, fmt.Errorf("it takes more than %d bytes", maxImage)
			}
			if err := all.decode(key, p.Values[i]); err != nil {
				return state{}, fmt.Errorf("record %q: %w", key, err)
			}
		}
	}
	if all.state.Cluster.ID != r.Identity().Cluster {
		return state{}, errors.New("it is not of this cluster")
	}
	all.index()
	return state{Map: &all.state, Applied: p.Applied, Peers: p.Peers}, nil
}

// catchUp replaces the state with the leader's, if that is newer.
func (r *Replica) catchUp(leader cf.NodeID) error {
	next, err := r.fetch(leader)
	if err != nil || next.Applied.Index <= r.machine.current.Load().Applied.Index {
		return err
	}
	saved := r.group.Load().Stop()
	if next.Applied.Index > saved.Applied.Index {
		newer, obsolete := saved.From(next.Applied, next.Peers)
		b := r.machine.store.newBatch()
		for _, e := range obsolete {
			b.remove(logKey(e.Index))
		}
		if err = r.machine.advance(b, next); err == nil {
			saved = newer
		}
	}
	r.startGroup(saved)
	select {
	case <-r.machine.behind: // it was said of the old state
	default:
	}
	return err
}
