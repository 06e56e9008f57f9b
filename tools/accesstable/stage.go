package accesstable

import (
	"cmp"
	"fmt"
	"net/netip"
	"path"
	"slices"
	"strings"
	"testing"

	v4 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv4"

	nc "github.com/sheafnas/sheaf/tools/nfs4client"
	"github.com/sheafnas/sheaf/tools/testbed"
)

const (
	stripes     = 3
	stripeWidth = 64 << 10
	recordSize  = 32
	fileSize    = uint64((stripes-1)*stripeWidth + 2*recordSize)

	// fillers of 255 bytes make a directory split.
	fillers = 900

	snapshotName = "then"
	keptName     = "kept"
	xattrName    = "note"
	// rootLabel lets every caller of the labelled volume search its root.
	rootLabel = "s0/i15"
)

// keeper makes the objects. It is root, and cleared for everything.
var keeper = &caller{name: "keeper", host: &host{address: netip.MustParseAddr("127.7.0.1")}}

var volumes = []string{"plain", "labelled"}

// contents is the record at the start of a stripe.
func contents(o *object, stripe uint64) []byte {
	return fmt.Appendf(nil, "%d%*s", stripe, recordSize-1, o.path)
}

// Cluster returns the cluster that Run needs.
func (t *Table) Cluster() testbed.ClusterSpec {
	var text strings.Builder
	for _, volume := range volumes {
		labels := volume == "labelled"
		fmt.Fprintf(&text, "\n  - name: %s\n    stripes: %d\n    stripe_width: %d\n    mode: \"0755\"\n    labels: %v\n    exports:\n", volume, stripes, stripeWidth, labels)
		for _, h := range t.hostsOf(volume) {
			fmt.Fprintf(&text, "      - {clients: %s, %s}\n", h.address, h.rule)
		}
		clearance := map[bool]string{true: `, label: "s15:c0.c1023/i15", trusted: true`}[labels]
		fmt.Fprintf(&text, "      - {clients: %s, root_squash: false%s}", keeper.host.address, clearance)
	}
	return testbed.ClusterSpec{Layout: testbed.Shared, Volumes: text.String(), Settings: "nfs4: {pnfs: any, lease: 1h}"}
}

func (t *Table) hostsOf(volume string) []*host {
	return slices.DeleteFunc(slices.Clone(t.hosts), func(h *host) bool { return h.volume != volume })
}

// stage is the table's objects in a cluster.
type stage struct {
	*Table
	t       *testing.T
	cluster *testbed.Cluster
	v3      *nfs3
	v4      *nfs4
	// scratch has, for each host that may write anything, a file to copy to.
	scratch map[*host][]byte
}

func (s *stage) sheaf(args ...string) {
	s.t.Helper()
	if _, err := s.cluster.Nodes[0].Sheaf(args...); err != nil {
		s.t.Fatal(err)
	}
}

func (s *stage) keeper() *nc.Client { return s.v4.as(keeper, 0) }

func (s *stage) build() {
	s.sheaf("label", "set", "labelled", "/", rootLabel)
	for _, h := range s.hosts {
		if h.entry != "" {
			s.sheaf("label", "host", "add", h.address.String(), h.entry)
		}
	}
	for _, o := range s.objects {
		s.create(o)
	}
	for _, volume := range volumes {
		s.makeScratch(volume)
		s.sheaf("snapshot", "create", volume, snapshotName)
	}
	for _, o := range s.objects {
		past := path.Join("/", o.volume, ".snapshot", snapshotName, o.path)
		o.past = place{s.keeper().Walk(past), s.keeper().Walk(path.Dir(past))}
	}
}

// makeScratch has each host make a file, with its own label, if it can write at all.
func (s *stage) makeScratch(volume string) {
	for _, row := range s.rows {
		for _, c := range row {
			if h := c.caller.host; c.object.volume == volume && c.object.isDir && c.answer[toAdd.place] == 'n' && s.scratch[h] == nil {
				s.scratch[h] = s.makeFile(s.v4.as(c.caller, 0), c.object.live.handle, "scratch-"+h.name, 0o666)
				s.v4.as(c.caller, 0).OK(nc.PutFH(s.scratch[h]), nc.SetAttr(anonymous, nc.Attrs{v4.FATTR4_MODE: 0o666}))
			}
		}
	}
}

func (s *stage) makeFile(c *nc.Client, dir []byte, name string, mode uint32) []byte {
	s.t.Helper()
	how := &v4.Createhow4_GUARDED4{Createattrs: nc.Attrs{v4.FATTR4_MODE: mode}.Fattr()}
	f := c.OpenFile(dir, nc.Opening{Name: name, Access: v4.OPEN4_SHARE_ACCESS_READ | v4.OPEN4_SHARE_ACCESS_WANT_NO_DELEG, Create: how})
	c.CloseFile(f)
	return f.Handle
}

func (s *stage) create(o *object) {
	c, at := s.v4.as(cmp.Or(o.creator, keeper), 0), &o.live
	giveTo := func(user string) nc.Op {
		return nc.SetAttr(anonymous, nc.Attrs{v4.FATTR4_OWNER: user, v4.FATTR4_OWNER_GROUP: "2000"})
	}
	if at.parent = c.Walk(path.Dir(path.Join("/", o.volume, o.path))); o.isDir {
		at.handle = c.OK(nc.PutFH(at.parent), nc.Mkdir(path.Base(o.path), nc.Attrs{v4.FATTR4_MODE: o.mode}), nc.GetFH()).Handle()
		kept := s.makeFile(c, at.handle, keptName, 0o600)
		c.OK(nc.PutFH(kept), giveTo("1005"))
		for _, protocol := range protocols {
			for _, name := range victims(o, protocol) {
				c.OK(nc.PutFH(kept), nc.SaveFH(), nc.PutFH(at.handle), nc.Link(name))
			}
		}
	} else {
		at.handle = s.makeFile(c, at.parent, path.Base(o.path), o.mode)
		for stripe := range uint64(stripes) {
			c.OK(nc.PutFH(at.handle), nc.Write(anonymous, stripe*stripeWidth, append(contents(o, stripe), scribble...)))
		}
		c.OK(nc.PutFH(at.handle), nc.SetXattr(nc.XattrEither, xattrName, []byte("text")))
	}
	if c.OK(nc.PutFH(at.handle), giveTo("1000")); o.isSplit {
		s.split(o)
	}
	for step := range slices.Chunk(o.steps, 2) {
		s.apply(o, step[0], step[1])
	}
}

// split fills a directory until it has parts, and empties it again: they never merge.
func (s *stage) split(o *object) {
	inBulk := func(change func(name string) []nc.Op) {
		const slots = 15
		for first := 0; first < fillers; first += slots {
			var sent []*nc.Pending
			for slot := range slots {
				c := s.keeper().On(uint32(slot))
				sent = append(sent, c.Start(c.Call(append([]nc.Op{nc.PutFH(o.live.handle)}, change(fmt.Sprintf("%0255d", first+slot))...)...)))
			}
			for _, call := range sent {
				if reply := call.Wait(); reply.Status != v4.NFS4_OK {
					s.t.Fatalf("filling %s: %v", o.path, reply)
				}
			}
		}
	}
	inBulk(func(name string) []nc.Op { return []nc.Op{makeFIFO(name)} })
	// Only in a split directory is a change not atomic.
	if err := testbed.Eventually(func() error {
		if nc.Res[v4.ChangeInfo4](s.keeper().OK(nc.PutFH(o.live.handle), makeFIFO("probe"), nc.PutFH(o.live.handle), nc.Remove("probe"))).Atomic {
			return fmt.Errorf("%s has not split", o.path)
		}
		return nil
	}); err != nil {
		s.t.Fatal(err)
	}
	inBulk(func(name string) []nc.Op { return []nc.Op{nc.Remove(name)} })
}

func makeFIFO(name string) nc.Op {
	return nc.Operation(v4.OP_CREATE, v4.NF4FIFO, name, nc.Attrs{v4.FATTR4_MODE: 0o600}.Fattr())
}

// apply takes one step on an object.
func (s *stage) apply(o *object, verb, value string) {
	s.t.Helper()
	switch verb {
	case "chmod":
		s.keeper().OK(nc.PutFH(o.live.handle), nc.SetAttr(anonymous, nc.Attrs{v4.FATTR4_MODE: number(value, 8)}))
	case "nfs4":
		s.keeper().OK(nc.PutFH(o.live.handle), nc.SetAttr(anonymous, nc.Attrs{v4.FATTR4_ACL: nfs4ACL(value)}))
	case "posix":
		if got, _ := s.v3.call(keeper, 0, procSetACL, append([]any{o.live.handle}, setACLArgs(value)...)...); got != v4.NFS4_OK {
			s.t.Fatalf("SETACL of %s is %s", o.path, nc.StatusName(got))
		}
	case "label":
		s.sheaf("label", "set", o.volume, o.path, value, fmt.Sprint("--recursive=", o.isDir))
	default:
		s.t.Fatalf("table.txt has the unknown step %q", verb)
	}
}

func (s *stage) withdraw(w *withdrawal) {
	if w.how[0] != "sheaf" {
		s.apply(w.object, w.how[0], w.how[1])
		return
	}
	h := w.caller.host
	words := strings.NewReplacer("$RULE", fmt.Sprint(1+slices.Index(s.hostsOf(h.volume), h)), "$HOST", h.address.String())
	s.sheaf(strings.Fields(words.Replace(strings.Join(w.how[1:], " ")))...)
}
