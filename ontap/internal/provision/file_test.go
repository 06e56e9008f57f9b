package provision

import (
	"context"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/sheafnas/sheaf/cf"
	"github.com/sheafnas/sheaf/ontap/internal/value"
	"github.com/sheafnas/sheaf/vldb"
	"github.com/sheafnas/sheaf/vod"
)

// node is a VLDB in memory, and a D-blade whose members each hold 1.5 GiB.
type node struct {
	cf.Blade
	m *vldb.Map
}

func (n *node) Map() *vldb.Map { return n.m }

func (n *node) Commit(c vldb.Command) (*vldb.Map, error) {
	next, err := n.m.After(c)
	if err == nil {
		n.m = next
	}
	return next, err
}

func (*node) CreateMember(context.Context, cf.MemberID) error  { return nil }
func (*node) DestroyMember(context.Context, cf.MemberID) error { return nil }
func (*node) Usage(_ *cf.Call, res *cf.Usage) error            { res.Used = 3 << 29; return nil }

func (*node) InspectMember(context.Context, cf.MemberID) (cf.CopyStatus, error) {
	return cf.CopyStatus{Leader: 1, Current: []cf.NodeID{1}}, nil
}

// entry reads NAME[,SIZE][,CLIENT][,MODE], where the words tell themselves apart.
func entry(text string) Volume {
	words := strings.Split(text, ",")
	v := Volume{Name: words[0], Origin: "file:1"}
	for _, word := range words[1:] {
		var clients value.Clients
		switch {
		case strings.HasSuffix(word, "G"):
			_ = v.Size.UnmarshalText([]byte(word))
		case clients.UnmarshalText([]byte(word)) == nil:
			v.Exported, v.Exports = true, []vldb.ExportRule{value.NewRule(clients)}
		default:
			v.Mode = new(value.Mode(0o700))
		}
	}
	return v
}

// act runs one line of a story: a start of the first, second or third node with a file, or a command.
func act(ctx context.Context, c *Cluster, line string) (err error) {
	words := strings.Fields(line)
	if words[0] == "address" {
		_, err = c.DB.Commit(&vldb.UpdateNode{Node: 1, Profile: vldb.Profile{Addresses: []netip.Addr{netip.MustParseAddr(words[1])}}})
		return err
	}
	var f File
	for _, word := range words[1:] {
		if p, err := netip.ParsePrefix(word); err == nil {
			f.Floating = append(f.Floating, p)
		} else if name, awaited := strings.CutPrefix(word, "+"); awaited {
			f.DBlades = append(f.DBlades, name)
		} else {
			f.Volumes = append(f.Volumes, entry(word))
		}
	}
	if id := slices.Index([]string{"start", "second", "third"}, words[0]); id >= 0 {
		return c.Start(ctx, cf.NodeID(id+1), &f)
	} else if words[0] == "apply" {
		return applyChecked(ctx, c, &f)
	}
	entries := f.Volumes
	switch v := c.DB.Map().VolumeNamed(entries[0].Name); words[0] {
	case "create":
		_, err = c.VOD.Create(ctx, entries[0].Spec(nil))
	case "delete":
		err = c.VOD.Delete(ctx, v.ID)
	case "resize":
		_, err = c.VOD.Resize(v.ID, uint64(entries[0].Size))
	case "rename":
		_, err = c.DB.Commit(&vldb.RenameVolume{Volume: v.ID, Name: entries[1].Name})
	case "export":
		_, err = c.DB.Commit(&vldb.SetExports{Volume: v.ID, Seen: v.Exports, Rules: entries[0].Exports})
	}
	return err
}

func applyChecked(ctx context.Context, c *Cluster, f *File) error {
	_, err := c.Preview(ctx, f)
	if err == nil {
		_, err = c.Apply(ctx, f, nil)
	}
	return err
}

// outrun is a VLDB in which another node begins each new volume first.
type outrun struct{ *node }

func (o outrun) Commit(c vldb.Command) (*vldb.Map, error) {
	if _, adds := c.(*vldb.AddVolume); adds {
		_, _ = o.node.Commit(c)
	}
	return o.node.Commit(c)
}

func newCluster(db vldb.Database, blade *node, log *slog.Logger) *Cluster {
	nodes := []*vldb.Node{{ID: 1, Aggregate: &vldb.Aggregate{}}, {ID: 2}, {ID: 3}}
	blade.m = &vldb.Map{Cluster: vldb.Cluster{ID: [16]byte{1}}, Nodes: nodes}
	fabric := cf.NewSwitch(1, nil, nil)
	fabric.Attach(blade)
	return &Cluster{DB: db, Log: log, VOD: vod.New(vod.Config{
		DB: db, Fabric: fabric, Up: func(cf.NodeID) bool { return true }, Now: func() cf.Time { return 0 }, Random: func([]byte) {}, Log: log,
	})}
}

func TestANodeThatLosesEveryRace(t *testing.T) {
	var warned strings.Builder
	n, f := new(node), new(File)
	c := newCluster(outrun{n}, n, slog.New(slog.NewTextHandler(&warned, &slog.HandlerOptions{Level: slog.LevelWarn})))
	for i := range 100 {
		f.Volumes = append(f.Volumes, entry(fmt.Sprint("vol", i)))
	}
	if err := c.Start(t.Context(), 1, f); err != nil || warned.Len() > 0 {
		t.Fatalf("got %v, and logged %s", err, &warned)
	}
	for _, e := range f.Volumes {
		if v := n.m.VolumeNamed(e.Name); v == nil || v.State != vldb.Online {
			t.Fatalf("%s is %+v", e.Name, v)
		}
	}
}

func TestTheFileAndCommands(t *testing.T) {
	const local = "127.0.0.0/8, ::1"
	for _, test := range []struct{ name, story, want, logged string }{
		{"creates", "start a,2G,10.0.0.1 b", "a 2GiB 10.0.0.1; b 100GiB " + local, "add volume a: 2GiB"},
		{"never deletes", "start a,2G; start", "a 2GiB " + local, ""},
		{"an edit takes effect", "start a,2G,10.0.0.1; start a,3G,10.0.0.2", "a 3GiB 10.0.0.2", "change size of volume a from 2GiB to 3GiB"},
		{"a restart undoes nothing", "start a,2G,10.0.0.1; resize a,5G; export a,10.0.0.5; start a,2G,10.0.0.1", "a 5GiB 10.0.0.5", `which stays as it is: correct the file, or make the change with ` + "`sheaf config apply`" + `" change="change size of volume a from 5GiB to 2GiB" at=file:1`},
		{"a new size leaves exports alone", "start a,2G; export a,10.0.0.5; start a,3G", "a 3GiB 10.0.0.5", ""},
		{"new exports leave the size alone", "start a,2G; resize a,5G; start a,2G,10.0.0.2", "a 5GiB 10.0.0.2", ""},
		{"an edit applies once", "start a,2G; start a,3G; resize a,5G; start a,3G", "a 5GiB " + local, ""},
		{"removing the size keeps it", "start a,2G; start a", "a 2GiB " + local, ""},
		{"removing exports withdraws them", "start a,2G,*; start a,2G", "a 2GiB " + local, "change exports"},
		{"the default rule follows the address", "address 10.0.0.1; start a; address 10.0.0.2; start a; address 10.0.0.3; start a", "a 100GiB " + local + ", 10.0.0.3", "change exports"},
		{"unless a command replaced it", "start a; export a,10.0.0.5; address 10.0.0.2; start a", "a 100GiB 10.0.0.5", ""},
		{"a deletion stays", "start a; delete a; start a; start a", "", "a command deleted"},
		{"also if the entry is edited", "start a; delete a; start a,2G", "", "a command deleted"},
		{"or leaves and returns", "start a,2G; delete a; start; start a,2G", "", ""},
		{"or is new, as from an export", "create a,2G; delete a; start a,2G", "", "a command deleted"},
		{"and waits for no node", "start a; delete a; start a +n9", "", ""},
		{"a command outranks an edit", "start a,2G; resize a,5G; start a,3G", "a 5GiB " + local, "from 5GiB to 3GiB"},
		{"also one that set the old value", "start a,2G; resize a,2G; start a,3G", "a 2GiB " + local, "from 2GiB to 3GiB"},
		{"apply outranks both", "start a,2G b; resize a,5G; delete b; apply a,3G b,4G", "a 3GiB " + local + "; b 4GiB " + local, ""},
		{"and is a command itself", "start a,2G 10.0.0.9/24; apply a,3G 10.0.0.8/24; start a,2G 10.0.0.9/24; start a,4G", "a 3GiB " + local + ", 10.0.0.8", "from 10.0.0.8/24 to 10.0.0.9/24"},
		{"apply never deletes", "start a,2G; apply b,3G", "a 2GiB " + local + "; b 3GiB " + local, ""},
		{"apply checks everything first", "start a,2G b,2G; !apply c a,3G b,1G; !apply a,3G c +n9", "a 2GiB " + local + "; b 2GiB " + local, ""},
		{"a volume that takes a name is not the entry's", "start a,2G,* b,3G; delete a; rename b a; start a,2G,* b,3G", "a 3GiB " + local, ""},
		{"a volume made anew is left alone", "start a,2G; delete a; create a,5G; start a,2G", "a 5GiB " + local, ""},
		{"a rename stays", "start a,2G; rename a b; start a,2G", "b 2GiB " + local, "renamed the volume to b"},
		{"the entry can follow it", "start a,2G; rename a b; resize b,5G; start b,2G", "b 5GiB " + local, ""},
		{"a new entry leaves a command's volume alone", "create a,5G,10.0.0.5; start a,2G", "a 5GiB 10.0.0.5", "from 5GiB to 2GiB"},
		{"a new mode is not ignored silently", "start a,2G; start a,2G,mode", "a 2GiB " + local, "only then do they apply"},
		{"a size that cannot be changes nothing", "start a,2G b,2G; !start c a,3G b,1G", "a 2GiB " + local + "; b 2GiB " + local, ""},

		{"every node has the file", "start a,2G; second a,2G; delete a; third a,2G", "", "a command deleted"},
		{"an older file undoes nothing", "start a,2G; second a,2G; start a,3G; second a,2G; third a,2G", "a 3GiB " + local, "newer configuration file"},
		{"nor does one that is newer for its node", "start a,2G; second a,2G; start a,3G; start a,4G; second a,3G", "a 4GiB " + local, "newer"},
		{"an edit can be taken back", "start a,2G; start a,3G; second a,3G; start a,2G; second a,3G", "a 2GiB " + local, "newer"},
		{"any node can bring an edit", "start a,2G; second a,2G; start a,3G; second a,4G", "a 4GiB " + local, ""},
		{"a short file takes nothing away", "start a 10.0.0.9/24; second; third b; third b; start a 10.0.0.9/24", "a 100GiB " + local + ", 10.0.0.9; b 100GiB " + local + ", 10.0.0.9", ""},
		{"only new volumes wait for nodes", "start a,2G; !start a,3G b +n9", "a 3GiB " + local, ""},
	} {
		var logged strings.Builder
		n := new(node)
		c := newCluster(n, n, slog.New(slog.NewTextHandler(&logged, nil)))
		for line := range strings.SplitSeq(test.story, "; ") {
			line, fails := strings.CutPrefix(line, "!")
			if err := act(t.Context(), c, line); (err != nil) != fails {
				t.Fatalf("%s: %s: %v", test.name, line, err)
			}
		}
		var volumes []string
		for _, v := range n.m.Volumes {
			volumes = append(volumes, fmt.Sprintf("%s %s %s", v.Name, value.Size(v.Size), value.Clients(v.Exports[0].Clients)))
		}
		slices.Sort(volumes)
		if got := strings.Join(volumes, "; "); got != test.want || !strings.Contains(logged.String(), test.logged) {
			t.Errorf("%s: got %q, want %q, and %q in\n%s", test.name, got, test.want, test.logged, &logged)
		}
	}
}
