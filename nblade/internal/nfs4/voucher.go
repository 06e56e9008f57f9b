package nfs4

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/nblade/internal/routing"
	"github.com/sheafnas/sheaf/vldb"
)

// Only the N-blade that has made a stateid knows it. So a data server asks that one, and
// believes the answer for voucherLife. The question renews the client's lease, which therefore
// outlasts the answer. A client that is evicted or moves is refused by the members, by its turn.

const (
	vouch cf.Method[voucherQuery, voucher] = "pnfs.vouch"

	voucherLife = time.Second
)

// voucherKey is what a client has presented.
type voucherKey struct {
	Seqid uint32     `json:"seqid"`
	Other [12]byte   `json:"other"`
	File  cf.FileRef `json:"file"`
	Tree  uint64     `json:"tree"`
	Use   cf.Use     `json:"use"`
	// Grantor is whom the handle names, since one node's answer is not another's.
	Grantor cf.NodeID `json:"grantor"`
}

type voucherQuery struct {
	voucherKey
	// These are the client's, which it gives to all servers alike (RFC 8881, 13.1).
	Owner     []byte `json:"owner"`
	Verifier  uint64 `json:"verifier"`
	Principal string `json:"principal"`
}

// voucher is what the metadata server would have sent to the member.
type voucher struct {
	Refusal status    `json:"refusal"`
	Holder  cf.Holder `json:"holder"`
	// Opened is set only for a client whose own deny mode would be in its way, and then the voucher is not kept. For
	// any other the home looks at the claims of each moment, so a voucher that has outlived its open passes none.
	Opened bool      `json:"opened"`
	Layout cf.Layout `json:"layout"`

	asked time.Time
}

// serves reports whether the N-blade is in touch with its cluster.
func (s *state) serves() bool { return s.fs.AwaitQuorum(&routing.Caller{NoWait: true}) == nil }

func (s *state) answerVoucher(_ context.Context, _ cf.NodeID, q voucherQuery) (voucher, error) {
	id := stateid{q.Seqid, q.Other}
	s.mu.RLock()
	cl := s.clients[id.client()]
	s.mu.RUnlock()
	if cl == nil || cl.minor == 0 || cl.name.protection != vldb.InTheClear || cl.name.owner != string(q.Owner) || cl.verifier != q.Verifier || cl.principal != q.Principal {
		return voucher{Refusal: errBadStateid}, nil
	}
	if !s.serves() || !cl.lease.Renew() {
		return voucher{}, cf.ErrUnavailable
	}
	cl.mu.Lock()
	defer cl.mu.Unlock()
	f, opened, err := cl.judgeIO(id, fileKey{q.File, q.Tree}, q.Use)
	if err == nil && (f.layout == nil || q.Use == cf.Writing && f.layout.modes&modeReadWrite == 0) {
		err = errPNFSNoLayout
	}
	if err != nil {
		return voucher{Refusal: statusOf(err)}, nil
	}
	denies := slices.ContainsFunc(f.opens, func(o *open) bool { return o.deny&q.Use != 0 })
	return voucher{Holder: cl.lease.Holder(), Opened: opened && denies, Layout: f.layout.of}, nil
}

// voucherFor has the grantor of the current handle judge a stateid. Refusals are not kept.
func (c *compound) voucherFor(cl *client, id stateid, file routing.File, use cf.Use) (voucher, error) {
	s, grantor, ref := c.state, c.current.grantor, keyOf(file)
	key := voucherKey{id.seqid, id.other, ref.FileRef, ref.tree, use, grantor}
	cl.mu.Lock()
	v := cl.vouchers[key]
	cl.mu.Unlock()
	switch {
	case time.Since(v.asked) < voucherLife:
		return v, nil
	case s.pnfs.Control == nil || !s.isPeer(s.table.Map(), grantor):
		return v, errPNFSNoLayout
	case c.caller.NoWait:
		return v, cf.ErrWouldBlock
	}
	asked := time.Now()
	v, err := vouch.Ask(cl.ctx, s.pnfs.Control, grantor, peerTimeout, voucherQuery{key, []byte(cl.name.owner), cl.verifier, cl.principal})
	switch {
	case err != nil:
		return v, errPNFSNoLayout
	case v.Refusal != statusOK:
		return v, v.Refusal
	case v.Opened:
		return v, nil
	}
	v.asked = asked
	cl.mu.Lock()
	defer cl.mu.Unlock()
	if _, renews := cl.vouchers[key]; renews || s.roomFor(len(cl.vouchers), maxClientVouchers) {
		if cl.vouchers[key] = v; !renews {
			cl.addRecords(1)
		}
	}
	return v, nil
}

func (cl *client) dropOldVouchers() {
	had := len(cl.vouchers)
	maps.DeleteFunc(cl.vouchers, func(_ voucherKey, v voucher) bool { return time.Since(v.asked) >= voucherLife })
	cl.addRecords(len(cl.vouchers) - had)
}
