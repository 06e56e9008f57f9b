package kerneltest

import (
	"fmt"
	"strings"
	"testing"

	"github.com/sheafnas/sheaf/tools/testbed"
)

const (
	narrowWidth = 64 << 10
	smallNode   = "cache: 64MiB"
)

var (
	threeNodes = []string{smallNode, smallNode, smallNode}
	// striped and narrow are vol0 with three stripes and three copies.
	striped = vol0("20GiB", "stripes: 3", "copies: 3")
	narrow  = vol0("20GiB", "stripes: 3", "copies: 3", fmt.Sprint("stripe_width: ", narrowWidth))
)

// clustered has a healthy cluster, by default of three nodes. $HOST is its first
// node, and $OTHER is mounted from its second.
func clustered(t *testing.T, spec testbed.ClusterSpec) *scene {
	t.Helper()
	s := emptyScene(t, false)
	s.form(spec)
	return s
}

func (s *scene) form(spec testbed.ClusterSpec) {
	t := s.t
	t.Helper()
	if *againstPeer {
		t.Skip("only for Sheaf")
	}
	if spec.Nodes == nil {
		spec.Nodes = threeNodes
	}
	c, err := bed.NewCluster(spec)
	s.must(err)
	s.cluster, s.node, s.host, s.other = c, c.Nodes[0], c.Nodes[0].Address, c.Nodes[1].Address
	t.Cleanup(func() {
		if t.Failed() {
			t.Log(c.Logs())
		}
		s.must(c.Remove())
	})
	t.Cleanup(func() {
		s.unmountAll()
		if !t.Failed() {
			s.must(c.AwaitHealthy())
			s.check()
			s.must(testbed.Each(c.Nodes, (*testbed.Node).Stop))
		}
	})
	s.start()
}

// inflict begins a fault. What it returns ends it, and waits for the cluster to be healthy.
func (s *scene) inflict(fault testbed.Fault, n *testbed.Node) (mend func()) {
	s.t.Helper()
	end, err := s.cluster.Inflict(fault, n)
	s.must(err)
	return func() {
		s.t.Helper()
		s.must(end())
		s.must(s.cluster.AwaitHealthy())
	}
}

func nothing() {}

// sized picks a number for a quick run, or for one with -matrix.
func sized(quick, full int) int {
	if *matrix {
		return full
	}
	return quick
}

// With narrow stripes, the holes, ends and cuts of these cases fall on every member.
func TestClusterStripedFiles(t *testing.T) {
	everyVersion(t, onThree(nfs42), func(t *testing.T, on cell) {
		s := on.clustered(t, testbed.ClusterSpec{Layout: testbed.Apart, Volumes: narrow})
		s.mount("")
		s.mountAgain()
		s.guestCase("usage", fmt.Sprint("$OTHER/usage ", 20<<10))
		s.guestCase("close-to-open", fmt.Sprint("$OTHER/close-to-open ", sized(60, 600)))
		s.guestCase("attributes", fmt.Sprint(sized(50, 500)), nothing)
		for _, name := range []string{"truncate", "holes", "end-of-file"} {
			s.guestCase(name, "")
		}
		steps := sized(400, 5000)
		s.guestCase("fsx", fmt.Sprint("3 ", steps, " ", steps*2/3), s.crash)
	})
}

func TestClusterFullVolume(t *testing.T) {
	everyVersion(t, onThree(nfs41), func(t *testing.T, on cell) {
		s := on.clustered(t, testbed.ClusterSpec{Layout: testbed.Shared, Volumes: vol0("48MiB", "stripes: 3", "copies: 3")})
		s.fillAndFree(42, 48)
		s.run("guest fill-small small 42 48") // all on one member
	})
}

// For NFSv3, whose client can change addresses. TestClusterRetransmissionAfterFailover is for all.
func TestClusterRetransmissionThroughAnotherNode(t *testing.T) {
	s := clustered(t, testbed.ClusterSpec{Layout: testbed.Shared, Volumes: narrow})
	s.mountLossy(nonIdempotent, func() error { return nil })
	s.run("touch /tmp/stop; guest churn 4 /tmp/stop")
}

// The node that carried out a change dies before its reply arrives, and another takes its address.
func TestClusterRetransmissionAfterFailover(t *testing.T) {
	everyVersion(t, onThree(nfs41), func(t *testing.T, on cell) {
		s := on.clustered(t, testbed.ClusterSpec{Layout: testbed.Shared, Floating: 1, Volumes: narrow})
		address := s.cluster.Floating[0]
		s.mountLossyFrom([]string{address}, []testbed.Procedure{testbed.Mkdir, testbed.Rename, testbed.Remove}, func() error {
			if err := s.cluster.Start(); err != nil { // the last one's victim
				return err
			}
			holder, err := s.cluster.AwaitHolder(address)
			if err != nil {
				return err
			}
			return holder.Kill()
		})
		s.run(`mkdir dir; echo text >dir/old; mv dir/old dir/new; ln dir/new kept; rm dir/new; forget; same "$(cat kept)$(ls dir)" text`)
		s.start()
	})
}

// With NFSv4 the client stays with one node, and only has to connect again.
func TestClusterListingThroughOneNodeAfterAnother(t *testing.T) {
	everyVersion(t, onThree(nfs41), func(t *testing.T, on cell) {
		const names = 1000
		s := on.clustered(t, testbed.ClusterSpec{Layout: testbed.Shared, Volumes: striped})
		s.must(populate(s.host, names))
		s.mountLossy([]testbed.Procedure{testbed.ReadDirPlus}, func() error { return nil }, "rsize=8192")
		s.run(fmt.Sprint("guest drain ", names), nothing)
	})
}

func TestClusterOfSeparateBlades(t *testing.T) {
	everyVersion(t, onThree(nfs42), func(t *testing.T, on cell) {
		const front, back = "role: nblade", "role: dblade, " + smallNode
		s := on.clustered(t, testbed.ClusterSpec{
			Layout: testbed.Apart, Nodes: []string{front, front, back, back, back}, Floating: 1, Volumes: narrow,
		})
		for _, n := range s.cluster.Nodes[2:] {
			if serves, err := s.cluster.Holders(n.Address); err != nil || len(serves) > 0 {
				t.Errorf("%s has only a D-blade, and listens for NFS (%v)", n.Name, err)
			}
		}
		s.host = s.cluster.Floating[0]
		holder, err := s.cluster.AwaitHolder(s.host)
		s.must(err)
		s.mount("")
		s.mountAgain()
		var mend func()
		s.run(`
			cp /run/out/guest first
			cmp /run/out/guest $OTHER/first
			pause
			cp first second
			pause
			cp second third
			pause
			forget
			for file in first second third; do cmp /run/out/guest $OTHER/$file; done
		`,
			func() { mend = s.inflict(testbed.Kill, s.cluster.Nodes[2]) },
			func() { mend(); mend = s.inflict(testbed.Kill, holder) },
			func() { mend() },
		)
	})
}

func TestClusterNodeWithoutQuorum(t *testing.T) {
	everyVersion(t, onThree(nfs3), func(t *testing.T, on cell) {
		s := on.clustered(t, testbed.ClusterSpec{Layout: testbed.Apart, Volumes: narrow})
		s.mount("")
		s.mountAgain()
		var mend func()
		// The file has a stripe on every member, so also on one that the lone node led.
		s.run(`
			head -c 192K /dev/urandom | tee /tmp/old >file
			head -c 192K /dev/urandom >/tmp/new
			exec 3<file 4<file 5<file
			cd / # the write may wait out a delegation, and the cached attributes of this directory with it
			pause
			dd if=/tmp/new of=$OTHER/file bs=192K conv=notrunc,fsync status=none
			for stripe in 0 1 2; do
				dd iflag=direct bs=64K skip=$stripe count=1 status=none <&$((3 + stripe)) >/tmp/read$stripe &
				readers+=($!)
			done
			sleep 1
			pause
			same "$(cat /tmp/read? | wc -c)" 0
			pause
			for reader in "${readers[@]}"; do wait $reader; done
			cat /tmp/read? | cmp /tmp/new
		`,
			func() { mend = s.inflict(testbed.Partition, s.node) },
			func() {
				s.must(testbed.Eventually(func() error {
					_, err := s.node.Sheaf("cluster", "status")
					if err == nil || !strings.Contains(err.Error(), "exit status 1") || !strings.Contains(err.Error(), "quorum") {
						return fmt.Errorf("cluster status has to fail for want of a quorum: %w", err)
					}
					return nil
				}))
			},
			func() { mend() },
		)
	})
}
