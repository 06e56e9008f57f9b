package admin

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/ontap/internal/logbook"
	"github.com/sheafnas/sheaf/ontap/internal/plain"
	"github.com/sheafnas/sheaf/ontap/internal/value"
	"github.com/sheafnas/sheaf/vldb"
)

var nameCommands = []*Command{
	{
		Name: "names", Summary: "Print only the names of one kind, for scripts and completion", Example: "snapshot home",
		Timeout: locksTimeout, action: does((*Service).listNames),
	},
}

// Name is a word that a user may type.
type Name struct {
	Name string `json:"name"`
	Note string `json:"note,omitempty"` // tells it from the others
}

// Names is the result of `names`.
type Names struct {
	Names []Name `json:"names"`
}

// Print implements Result.
func (n *Names) Print(w io.Writer) {
	for _, name := range n.Names {
		fmt.Fprintln(w, plain.Line(name.Name))
	}
}

func (n *Names) add(name any, note string, args ...any) {
	n.Names = append(n.Names, Name{fmt.Sprint(name), fmt.Sprintf(note, args...)})
}

// nameKinds are those that `names` knows.
var nameKinds = []string{"volume", "snapshot", "schedule", "rule", "tree", "node", "job", "client", "lock"}

type namesRequest struct {
	Kind   string `json:"kind" arg:"KIND" complete:"volume|snapshot|schedule|rule|tree|node|job|client|lock"`
	Volume string `json:"volume,omitempty" arg:"[VOLUME]"`
}

// listNames asks no other node but for locks. The lists do, and so are slow just when a node's name is needed.
func (s *Service) listNames(ctx context.Context, r *namesRequest) (*Names, error) {
	m := s.DB.Map()
	list := &Names{Names: []Name{}}
	switch r.Kind {
	case "volume":
		for _, v := range m.Volumes {
			list.add(v.Name, "%s", vldb.FormatSize(v.Size))
		}
	case "node":
		for _, n := range m.Nodes {
			state := "down"
			if s.Cluster.Up(n.ID) {
				state = "up"
			}
			list.add(n.Name, "%s", state)
		}
		slices.SortFunc(list.Names, func(a, b Name) int { return cmp.Compare(a.Name, b.Name) })
	case "job":
		for _, j := range slices.Concat(m.History[max(0, len(m.History)-recentJobs):], m.Jobs) {
			list.add(j.ID, "%s %s, %s", j.Kind, j.Subject, j.State)
		}
	case "client":
		for _, c := range m.Clients {
			list.add(c.ID, "%s at %s", viewOfClient(m, c).Protocol, c.Address)
		}
	case "lock":
		locks, err := s.listLocks(ctx, &listLocksRequest{Volume: r.Volume})
		if err != nil {
			return nil, err
		}
		for _, l := range locks.Locks {
			list.add(l.ID, "%s of client %d on %s", l.Kind, l.Client, l.file())
		}
	case "snapshot", "schedule", "rule", "tree":
		return list, s.addNamesOfVolume(list, r)
	default:
		return nil, vldb.Refuse(vldb.ErrInvalid, "%.40q is no kind of name: choose from %s", r.Kind, strings.Join(nameKinds, ", "))
	}
	return list, nil
}

func (s *Service) addNamesOfVolume(list *Names, r *namesRequest) error {
	if r.Volume == "" {
		return vldb.Refuse(vldb.ErrInvalid, "a %s belongs to a volume: write `sheaf names %[1]s VOLUME`", r.Kind)
	}
	v, err := s.volume(r.Volume)
	if err != nil {
		return err
	}
	switch r.Kind {
	case "snapshot":
		for _, snapshot := range v.Snapshots {
			list.add(snapshot.Name, "%s", formatTime(timeOf(snapshot.Time)))
		}
	case "schedule":
		for _, schedule := range schedulesOf(s.DB.Map(), v.ID) {
			list.add(schedule.Name, "keeps %d", schedule.Keep)
		}
	case "tree":
		for _, rule := range v.Quotas.RulesOf(cf.TreeQuota) {
			list.add(string(rule.Tree.Path), "%s", value.DescribeLimits(rule.Limits))
		}
	case "rule":
		for i, rule := range value.Exports(v.Exports) {
			list.add(i+1, "%s for %s", rule.Access, rule.Clients)
		}
	}
	return nil
}

// AskNames returns the names of a kind, which for some kinds are those of a volume. A kind that
// `names` does not know is a noun: its `list` is run, if the role allows, and each item has a name.
func AskNames(ctx context.Context, runner Runner, kind, volume string) (*Names, error) {
	names := new(Names)
	c, request, into := Named("names"), any(&namesRequest{kind, volume}), any(names)
	if list := Named(kind + " list"); list != nil && !slices.Contains(nameKinds, kind) {
		c, request, into = list, list.NewRequest(), &names.Names
	}
	return names, Ask(ctx, runner, c, request, into)
}

// Ask runs a command, and decodes the JSON of its result.
func Ask(ctx context.Context, runner Runner, c *Command, request, into any) error {
	return runner.Run(ctx, c, request, func(result Result) error {
		encoded, err := json.Marshal(result)
		if err != nil {
			return err
		}
		return json.Unmarshal(encoded, into)
	})
}

// Offer is what may be typed for a parameter.
type Offer struct {
	Kind  string   // of live names
	Words []string // fixed ones
	Files bool
	Dirs  bool
	List  bool // several are joined by commas
}

// Offer returns what completion offers for the parameter.
func (p Param) Offer() Offer {
	placeholder := cmp.Or(p.Arg, p.Value)
	offer := Offer{List: strings.Contains(placeholder, ",")}
	first := strings.Trim(placeholder, "[].")
	if i := strings.IndexAny(first, "[,"); i >= 0 {
		first = first[:i]
	}
	source := cmp.Or(p.Complete, first)
	switch kind := strings.ToLower(source); {
	case strings.Contains(source, "|") && source == kind:
		offer.Words = strings.Split(source, "|")
	case kind == "file" || p.field.IsValid() && p.Upload() != nil:
		offer.Files = true
	case kind == "event-kind":
		for _, k := range logbook.EventKinds {
			offer.Words = append(offer.Words, string(k))
		}
	case kind == "dir":
		offer.Dirs = true
	// A CLIENT is as often a network.
	case p.Complete != "" || slices.Contains(nameKinds, kind) && kind != "client":
		offer.Kind = kind
	}
	return offer
}

func digitsOf(name string) string {
	return strings.Map(func(r rune) rune {
		if r < '0' || r > '9' {
			return -1
		}
		return r
	}, name)
}
