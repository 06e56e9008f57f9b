package admin

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/sheafnas/sheaf/nblade/meter"
	"github.com/sheafnas/sheaf/ontap/internal/value"
	"github.com/sheafnas/sheaf/vldb"
)

var topCommands = []*Command{{
	Name: "top", Summary: "Show live operations, bytes and latency by volume, client and file", Example: "--client 192.168.1.7 --by latency",
	action: streams((*Service).top),
}}

// The bounds of a request.
const (
	minTopInterval = 100 * time.Millisecond
	maxTopInterval = time.Minute
	defaultTopRows = 10
	maxTopRows     = 100
)

// topGrace is how long a node goes on counting for a watcher whose question is overdue.
const topGrace = 15 * time.Second

type topRequest struct {
	By       string         `json:"by,omitempty" value:"ORDER" complete:"ops|bytes|latency|errors" help:"sort by ops (default), bytes, latency or errors"`
	Volume   string         `json:"volume,omitempty" value:"VOLUME" help:"count only the calls to this volume"`
	Client   string         `json:"client,omitempty" value:"ADDRESS" help:"count only the calls of this client"`
	Interval value.Interval `json:"interval,omitempty" value:"TIME" help:"the time between frames, from 100ms to 60s (default 1s)"`
	Count    int            `json:"count,omitempty" value:"N" help:"end after so many frames (default: never)"`
	Limit    int            `json:"limit,omitempty" value:"N" help:"the most rows of each table, up to 100 (default 10)"`
}

// topWatch is one run of top. The nodes count for it only while it keeps asking.
type topWatch struct {
	*Service
	query    meter.Query
	interval time.Duration
	limit    int
	paths    *pathCache
}

func (s *Service) top(ctx context.Context, r *topRequest, send func(*topFrame) error) error {
	w, err := s.newTopWatch(r)
	if err != nil {
		return err
	}
	defer w.end(ctx)
	if err := w.begin(ctx); err != nil {
		return err
	}
	ticker := time.NewTicker(w.interval)
	defer ticker.Stop()
	for sent := 0; r.Count == 0 || sent < r.Count; sent++ {
		select {
		case <-ctx.Done():
		case <-ticker.C:
			err = w.sendFrame(ctx, send)
		}
		if ctx.Err() != nil {
			return ctx.Err()
		}
		if err != nil {
			return err
		}
		select {
		case <-ticker.C: // this frame was late, which is no reason for a short one
			ticker.Reset(w.interval)
		default:
		}
	}
	return nil
}

func (s *Service) newTopWatch(r *topRequest) (*topWatch, error) {
	w := &topWatch{Service: s, interval: cmp.Or(time.Duration(r.Interval), time.Second), limit: cmp.Or(r.Limit, defaultTopRows), paths: newPathCache(s)}
	// A row that is first in the cluster need not be so on each node, so each is asked for more.
	w.query = meter.Query{Watcher: rand.Uint64(), Lease: w.interval + topGrace, Order: cmp.Or(meter.Order(r.By), meter.ByCalls), Rows: 64 + 4*w.limit}
	switch {
	case !slices.Contains(meter.Orders, w.query.Order):
		return nil, vldb.Refuse(vldb.ErrInvalid, "%.40q is not an order: sort by ops, bytes, latency or errors; volumes, clients and files are always shown", r.By)
	case w.interval < minTopInterval || w.interval > maxTopInterval:
		return nil, vldb.Refuse(vldb.ErrInvalid, "the interval is from 100ms to 60s, not %s", w.interval)
	case w.limit < 1 || w.limit > maxTopRows:
		return nil, vldb.Refuse(vldb.ErrInvalid, "the limit is from 1 to %d, not %d", maxTopRows, w.limit)
	case r.Count < 0:
		return nil, vldb.Refuse(vldb.ErrInvalid, "the count is from 1 up, not %d: leave it out to go on for ever", r.Count)
	}
	if r.Volume != "" {
		v, err := s.volume(r.Volume)
		if err != nil {
			return nil, err
		}
		w.query.Filter.Volume = v.ID
	}
	var err error
	if r.Client != "" {
		w.query.Filter.Client, err = s.addressOfClient(r.Client)
	}
	return w, err
}

// addressOfClient also takes a number from `client list`, as the other commands do.
func (s *Service) addressOfClient(text string) (netip.Addr, error) {
	if id, err := strconv.ParseUint(text, 10, 64); err == nil {
		c, err := s.client(id)
		if err != nil {
			return netip.Addr{}, err
		}
		text = c.Address.String()
	}
	address, err := netip.ParseAddr(strings.Trim(text, "[]"))
	if err != nil {
		return address, vldb.Refuse(vldb.ErrInvalid, "%.80q is not a client's address: write one as `sheaf top` shows it, such as 192.168.1.7", text)
	}
	return address.Unmap().WithZone(""), nil
}

// meterAnswer is a node's report, or why there is none.
type meterAnswer struct {
	node   string
	report *meter.Report
	err    error
}

// ask asks all N-blades at once.
func (w *topWatch) ask(ctx context.Context, m *vldb.Map, q meter.Query) []meterAnswer {
	nodes := slices.DeleteFunc(slices.Clone(m.Nodes), func(n *vldb.Node) bool { return !n.Role.HasNBlade() })
	answers := make([]meterAnswer, len(nodes))
	var all sync.WaitGroup
	for i, n := range nodes {
		a := &answers[i]
		if a.node = n.Name; w.Cluster.Up(n.ID) {
			all.Go(func() { a.report, a.err = w.Cluster.Watch(ctx, n.ID, q) })
		} else {
			a.err = errors.New("it is down")
		}
	}
	all.Wait()
	return answers
}

// begin fails if no node will count.
func (w *topWatch) begin(ctx context.Context) error {
	answers := w.ask(ctx, w.DB.Map(), w.query)
	if len(answers) == 0 {
		return vldb.Refuse(vldb.ErrConflict, "no node serves NFS: add one whose role is nblade or both")
	}
	if slices.ContainsFunc(answers, func(a meterAnswer) bool { return a.err == nil }) {
		return nil
	}
	return vldb.Refuse(vldb.ErrConflict, "no node counts its calls: %s: %v", answers[0].node, answers[0].err)
}

// end frees the watcher's places at once. A node that does not hear of it waits out the lease.
func (w *topWatch) end(ctx context.Context) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
	defer cancel()
	w.ask(ctx, w.DB.Map(), meter.Query{Watcher: w.query.Watcher})
}

func (w *topWatch) sendFrame(ctx context.Context, send func(*topFrame) error) error {
	answers, at := w.ask(ctx, w.DB.Map(), w.query), time.Now()
	m, filter := w.DB.Map(), w.query.Filter
	sum := sumUp(answers)
	frame := sum.frame(m, w.query.Order, w.limit, func(files []meter.File) map[meter.File]value.Path { return w.paths.find(ctx, m, files) })
	frame.Time, frame.Client = at.UTC(), filter.Client
	if filter.Volume != 0 {
		v := m.Volume(filter.Volume)
		if v == nil {
			return vldb.Refuse(vldb.ErrNotFound, "the volume has been deleted: run `sheaf top` without --volume")
		}
		frame.Volume = v.Name
	}
	if ctx.Err() != nil {
		return ctx.Err() // the nodes were not silent, but not waited for
	}
	return send(frame)
}
