package admin

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"math"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/sheafnas/sheaf/ontap/internal/value"
	"github.com/sheafnas/sheaf/vldb"
)

var limitCommands = []*Command{
	{
		Name: "limit set", Summary: "Bound the operations and bytes a second of a volume, or of its clients", Example: "home '*' --ops 2000 --bytes 100M",
		Effect: Changes, Timeout: changeTimeout, action: does((*Service).setLimit),
	},
	{
		Name: "limit list", Summary: "List the limits, and the clients that they hold back",
		Timeout: readTimeout, action: does((*Service).listLimits),
	},
	{
		Name: "limit remove", Summary: "Remove a limit", Example: "home '*'",
		Effect: Changes, Timeout: changeTimeout, action: does((*Service).removeLimit),
	},
}

// LimitSubject is the part of a request that names a limit.
type LimitSubject struct {
	Volume   string        `json:"volume" arg:"VOLUME"`
	Clients  value.Clients `json:"clients,omitempty" arg:"[CLIENTS]"`
	Together bool          `json:"together,omitempty" help:"the limit that the clients share, and not the one that each has"`
}

type setLimitRequest struct {
	LimitSubject
	value.LimitOptions
}

func (s *Service) setLimit(_ context.Context, r *setLimitRequest) (*volumeLimits, error) {
	if r.LimitOptions == (value.LimitOptions{}) {
		return nil, vldb.Refuse(vldb.ErrInvalid, "say how much, such as --ops 2000 or --bytes 100M")
	}
	return s.editLimits(&r.LimitSubject, func(limits []vldb.Limit, subject vldb.Limit, at int) ([]vldb.Limit, error) {
		if at < 0 {
			return append(limits, r.Apply(subject)), nil
		}
		limits[at] = r.Apply(limits[at])
		return limits, nil
	})
}

func (s *Service) removeLimit(_ context.Context, r *LimitSubject) (*volumeLimits, error) {
	return s.editLimits(r, func(limits []vldb.Limit, subject vldb.Limit, at int) ([]vldb.Limit, error) {
		if at < 0 {
			return nil, vldb.Refuse(vldb.ErrNotFound, "there is no limit for %s: `sheaf limit list %s` shows those that there are",
				value.Limits([]vldb.Limit{subject})[0].Subject(), r.Volume)
		}
		return slices.Delete(limits, at, at+1), nil
	})
}

// editLimits gives edit a copy of a volume's limits and the index of the one that is meant, and commits what it returns.
func (s *Service) editLimits(r *LimitSubject, edit func(limits []vldb.Limit, subject vldb.Limit, at int) ([]vldb.Limit, error)) (*volumeLimits, error) {
	v, err := s.volume(r.Volume)
	if err != nil {
		return nil, err
	}
	subject := vldb.Limit{Clients: r.Clients, Together: r.Together}
	limits, err := edit(slices.Clone(v.Limits), subject, slices.IndexFunc(v.Limits, subject.SameSubject))
	if err != nil {
		return nil, err
	}
	if _, err = s.DB.Commit(&vldb.SetLimits{Volume: v.ID, Seen: v.Limits, Limits: limits}); err != nil {
		return nil, err
	}
	return &volumeLimits{Volume: v.Name, Limits: value.Limits(limits)}, nil
}

type volumeLimits struct {
	Volume string        `json:"volume"`
	Limits []value.Limit `json:"limits"`
	Held   []heldClient  `json:"held,omitempty"`
}

// heldClient is a client whose calls have had to wait in the last two seconds.
type heldClient struct {
	Client       netip.Addr `json:"client"`
	Nodes        []string   `json:"nodes"` // where they have; the figures are for these
	Waiting      int        `json:"waiting"`
	DelaySeconds float64    `json:"delay_seconds"`
	Ops          float64    `json:"ops"`
	Bytes        float64    `json:"bytes"`
}

func (l *volumeLimits) Print(w io.Writer) {
	if len(l.Limits) == 0 {
		fmt.Fprintf(w, "Volume %s has no limits.\n", l.Volume)
		return
	}
	(&limitList{*l}).Print(w)
}

type limitList []volumeLimits

func (s *Service) listLimits(ctx context.Context, r *optionalVolumeRequest) (*limitList, error) {
	m := s.DB.Map()
	volumes := m.Volumes
	if r.Volume != "" {
		v, err := s.volume(r.Volume)
		if err != nil {
			return nil, err
		}
		volumes = []*vldb.Volume{v}
	}
	list, reports := limitList{}, s.reports(ctx, m)
	for _, v := range volumes {
		if len(v.Limits) == 0 {
			continue
		}
		entry := volumeLimits{Volume: v.Name, Limits: value.Limits(v.Limits)}
		for _, n := range m.Nodes {
			if report := reports[n.ID]; report != nil {
				entry.addHeld(v, n.Name, report)
			}
		}
		slices.SortFunc(entry.Held, func(a, b heldClient) int { return a.Client.Compare(b.Client) })
		list = append(list, entry)
	}
	slices.SortFunc(list, func(a, b volumeLimits) int { return cmp.Compare(a.Volume, b.Volume) })
	return &list, nil
}

func (l *volumeLimits) addHeld(v *vldb.Volume, node string, report *Report) {
	for _, h := range report.Held {
		if h.Volume != v.ID {
			continue
		}
		i := slices.IndexFunc(l.Held, func(c heldClient) bool { return c.Client == h.Client })
		if i < 0 {
			i, l.Held = len(l.Held), append(l.Held, heldClient{Client: h.Client})
		}
		c := &l.Held[i]
		*c = heldClient{h.Client, append(c.Nodes, node), c.Waiting + h.Waiting, max(c.DelaySeconds, h.Delay.Seconds()), c.Ops + h.Operations, c.Bytes + h.Bytes}
	}
}

func (l *limitList) Print(w io.Writer) {
	if len(*l) == 0 {
		fmt.Fprintln(w, "No limits are set.")
		return
	}
	limits := [][]any{{"VOLUME", "OPS/S", "BYTES/S", "FOR"}}
	held := [][]any{{"VOLUME", "HELD BACK", "OPS/S", "BYTES/S", "WAITING", "DELAY", "NODES"}}
	for _, v := range *l {
		for _, limit := range v.Limits {
			limits = append(limits, []any{v.Volume, unlessZero(limit.Ops), unlessZero(limit.Bytes), limit.Subject()})
		}
		for _, c := range v.Held {
			delay := time.Duration(c.DelaySeconds * float64(time.Second)).Round(time.Millisecond)
			held = append(held, []any{v.Volume, c.Client, int(math.Round(c.Ops)), vldb.FormatSize(uint64(c.Bytes)), c.Waiting, delay, strings.Join(c.Nodes, ",")})
		}
	}
	if printTable(w, limits); len(held) > 1 {
		fmt.Fprintln(w)
		printTable(w, held)
	}
}

func unlessZero[N ~uint64](n N) any {
	if n == 0 {
		return "-"
	}
	return n
}
