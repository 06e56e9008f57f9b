package admin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"reflect"
	"slices"
	"strings"
	"sync"

	"github.com/sheafnas/sheaf/cf"
	directory "github.com/sheafnas/sheaf/nblade/names"
	"github.com/sheafnas/sheaf/ontap/internal/plain"
	"github.com/sheafnas/sheaf/vldb"
)

var directoryCommands = []*Command{
	{
		Name: "export check", Summary: "Say which rule a client gets, and why; exit 0 only if it gets one", Example: "vol0 192.168.1.7",
		Privileged: true, Timeout: changeTimeout, action: does((*Service).checkExport),
	},
	{
		Name: "directory show", Summary: "Show a user's ids and groups, as the N-blades know them", Example: "alice",
		Privileged: true, Timeout: changeTimeout, action: does((*Service).showUser),
	},
	{
		Name: "directory flush", Summary: "Make the N-blades forget the users, groups and hosts that they have looked up",
		Effect: Changes, Timeout: changeTimeout, action: does((*Service).flushDirectory),
	},
}

// Directories reaches the directory of each N-blade. They can differ, since each asks its own machine.
type Directories interface {
	Account(ctx context.Context, node cf.NodeID, user string) (directory.Account, error)
	Verdicts(ctx context.Context, node cf.NodeID, volume cf.VolumeID, client string) ([]directory.Verdict, error)
	Flush(ctx context.Context, node cf.NodeID) (forgotten int, err error)
}

// opinion is what some N-blades say.
type opinion[T any] struct {
	nodes   []string
	answer  T
	problem string
}

// poll asks every N-blade that is up, and puts together those that say the same.
func poll[T any](s *Service, ask func(cf.NodeID) (T, error)) ([]opinion[T], error) {
	nodes := slices.DeleteFunc(slices.Clone(s.DB.Map().Nodes), func(n *vldb.Node) bool {
		return !n.Role.HasNBlade() || n.ID != s.Host.Node && !s.Cluster.Up(n.ID)
	})
	if len(nodes) == 0 {
		return nil, errors.New("no N-blade is up: see `sheaf cluster status`")
	}
	slices.SortFunc(nodes, func(a, b *vldb.Node) int { return strings.Compare(a.Name, b.Name) })
	each := make([]opinion[T], len(nodes))
	var asking sync.WaitGroup
	for i, n := range nodes {
		asking.Go(func() {
			var err error
			if each[i].answer, err = ask(n.ID); err != nil {
				each[i].problem = err.Error()
			}
		})
	}
	asking.Wait()
	var opinions []opinion[T]
	for i, o := range each {
		at := slices.IndexFunc(opinions, func(other opinion[T]) bool {
			return other.problem == o.problem && reflect.DeepEqual(other.answer, o.answer)
		})
		if at < 0 {
			at, opinions = len(opinions), append(opinions, o)
		}
		opinions[at].nodes = append(opinions[at].nodes, nodes[i].Name)
	}
	return opinions, nil
}

// printNodes heads one of several opinions.
func printNodes(w io.Writer, nodes []string, opinions int) {
	if opinions > 1 {
		fmt.Fprintf(w, "On %s:\n", strings.Join(nodes, ", "))
	}
}

var errDisagreement = errors.New("the N-blades disagree: give them the same name services, and run `sheaf directory flush`")

type userRequest struct {
	User string `json:"user" arg:"USER"`
}

type userView struct {
	Nodes   []string           `json:"nodes"`
	Account *directory.Account `json:"account,omitempty"`
	Problem string             `json:"problem,omitempty"`
}

type userViews struct {
	Answers []userView `json:"answers"`
}

func (s *Service) showUser(ctx context.Context, r *userRequest) (*userViews, error) {
	opinions, err := poll(s, func(node cf.NodeID) (directory.Account, error) { return s.Directories.Account(ctx, node, r.User) })
	if err != nil {
		return nil, err
	}
	if len(opinions) == 1 && opinions[0].problem != "" {
		return nil, vldb.Refuse(vldb.ErrNotFound, "%s", opinions[0].problem)
	}
	views := new(userViews)
	for _, o := range opinions {
		view := userView{Nodes: o.nodes, Problem: o.problem}
		if o.problem == "" {
			view.Account = &o.answer
		}
		views.Answers = append(views.Answers, view)
	}
	return views, nil
}

func (v *userViews) Print(w io.Writer) {
	for _, view := range v.Answers {
		printNodes(w, view.Nodes, len(v.Answers))
		a := view.Account
		if a == nil {
			fmt.Fprintln(w, plain.Line(view.Problem))
			continue
		}
		groups := make([]string, len(a.Groups))
		for i, g := range a.Groups {
			if groups[i] = fmt.Sprint(g.GID); g.Name != "" {
				groups[i] += "(" + plain.Line(g.Name) + ")"
			}
		}
		printTable(w, [][]any{{"User:", plain.Line(a.Name)}, {"UID:", a.UID}, {"GID:", a.GID}, {"Groups:", strings.Join(groups, " ")}})
	}
}

// Failure implements Verdict.
func (v *userViews) Failure() error {
	if len(v.Answers) > 1 {
		return errDisagreement
	}
	return nil
}

type flushed struct {
	Nodes     []string `json:"nodes"`
	Forgotten int      `json:"forgotten"`
}

func (s *Service) flushDirectory(ctx context.Context, _ *noRequest) (*flushed, error) {
	opinions, err := poll(s, func(node cf.NodeID) (int, error) { return s.Directories.Flush(ctx, node) })
	f := new(flushed)
	for _, o := range opinions {
		if o.problem != "" {
			err = cmp.Or(err, fmt.Errorf("could not flush %s: %s\ntry again; the other N-blades were flushed", strings.Join(o.nodes, ", "), o.problem))
		}
		f.Nodes, f.Forgotten = append(f.Nodes, o.nodes...), f.Forgotten+o.answer*len(o.nodes)
	}
	if err != nil {
		return nil, err
	}
	slices.Sort(f.Nodes)
	return f, nil
}

func (f *flushed) Print(w io.Writer) {
	fmt.Fprintf(w, "Forgot %s on %s.\n", plain.Count(f.Forgotten, "answer", "answers"), strings.Join(f.Nodes, ", "))
}
