package replica

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/sheafnas/sheaf/cf"
)

const (
	pieceBytes   = 1 << 20
	maxImage     = 256 << 20 // above what the database's bounds allow
	fetchTimeout = 10 * time.Second
)

const askFetch cf.Method[wantedPiece, piece] = "vldb.fetch"

// image is an encoded state.
type image struct {
	index uint64
	data  []byte
}

type wantedPiece struct {
	Index  uint64 `json:"index"` // zero for the newest image
	Offset int    `json:"offset"`
}

type piece struct {
	Index uint64 `json:"index"`
	Data  []byte `json:"data"`
	Last  bool   `json:"last"`
}

// answerFetch needs no lease, since all that is applied is committed. Nor may it
// wait for one: a new leader gets none before a majority has caught up.
func (r *Replica) answerFetch(_ context.Context, _ cf.NodeID, want wantedPiece) (piece, error) {
	im := r.image.Load()
	if im == nil || im.index != want.Index {
		now := r.machine.current.Load().state
		if want.Index != 0 && want.Index != now.Applied.Index {
			return piece{}, errors.New("the database changed meanwhile")
		}
		data, err := json.Marshal(now)
		if err != nil {
			return piece{}, err
		}
		im = &image{index: now.Applied.Index, data: data}
		r.image.Store(im)
	}
	rest := im.data[min(max(want.Offset, 0), len(im.data)):]
	if len(rest) > pieceBytes {
		return piece{Index: im.index, Data: rest[:pieceBytes]}, nil
	}
	r.image.CompareAndSwap(im, nil)
	return piece{Index: im.index, Data: rest, Last: true}, nil
}

func (r *Replica) fetch(from cf.NodeID) (next state, err error) {
	var data []byte
	for p := (piece{}); !p.Last; data = append(data, p.Data...) {
		if p, err = askFetch.Ask(r.ctx, r.control, from, fetchTimeout, wantedPiece{p.Index, len(data)}); err != nil {
			return next, err
		}
		if len(data) > maxImage {
			return next, fmt.Errorf("it takes more than %d bytes", maxImage)
		}
	}
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.DisallowUnknownFields() // a copy that skipped a part would differ from the others
	if err := decoder.Decode(&next); err != nil {
		return next, err
	}
	if next.Map == nil || next.Map.Cluster.ID != r.Identity().Cluster {
		return next, errors.New("it is not of this cluster")
	}
	return next, nil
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
