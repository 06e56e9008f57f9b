package kerneltest

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sheafnas/sheaf/tools/testbed"
)

// pnfsBytes is the size of /tmp/data, which has as many narrow stripes on each of three members.
const pnfsBytes = 24 * narrowWidth

var pnfsHelpers = fmt.Sprintf(`
	size=%d
	[ -e /tmp/data ] || head -c $size /dev/urandom >/tmp/data
	put() { dd if=$1 of=$2 bs=$size oflag=direct conv=notrunc status=none; }
	get() { dd if=$1 bs=$size iflag=direct status=none; }
	# churn rewrites a file and reads it back, until /tmp/stop exists. Each round leaves its milliseconds in /tmp/rounds.
	churn() {
		rm -f /tmp/stop; : >/tmp/rounds
		(for ((round = 1; ; round++)); do
			{ tail -c +$((round + 1)) /tmp/data; head -c $round /tmp/data; } >/tmp/last
			began=${EPOCHREALTIME/./}
			put /tmp/last $1
			get $1 | cmp /tmp/last
			echo $(((${EPOCHREALTIME/./} - began) / 1000)) >>/tmp/rounds
			[ ! -e /tmp/stop ] || exit 0
		done) &
		churner=$!
		rounds 1
	}
	rounds() {
		local until=$(($(wc -l </tmp/rounds) + $1))
		while (($(wc -l </tmp/rounds) < until)); do kill -0 $churner; sleep 0.05; done
	}
	settle() { touch /tmp/stop; wait $churner; }
`, pnfsBytes)

// paths is the bytes that a node has moved for NFSv4 clients.
type paths struct{ direct, local, forwarded int }

func (s *scene) count(n *testbed.Node, metric string, labels ...string) int {
	s.t.Helper()
	value, err := n.Metric(metric, labels...)
	s.must(err)
	return int(value)
}

// traffic returns what reports each node's bytes since its last call. A node that is not running has none.
func (s *scene) traffic(direction string) func() []paths {
	last := make([]paths, len(s.cluster.Nodes))
	since := func() (all []paths) {
		s.t.Helper()
		for i, n := range s.cluster.Nodes {
			now := last[i]
			if of := func(path string) int { return s.count(n, "sheaf_nfs4_data_bytes_total", direction, path) }; n.Running() {
				now = paths{of("direct"), of("local"), of("forwarded")}
			}
			all, last[i] = append(all, paths{now.direct - last[i].direct, now.local - last[i].local, now.forwarded - last[i].forwarded}), now
		}
		return all
	}
	since()
	return since
}

// leaders returns the node that leads each member of vol0.
func (s *scene) leaders() (nodes []*testbed.Node) {
	s.t.Helper()
	var volume struct{ Members []struct{ Leader string } }
	s.view(&volume, "volume", "show", "vol0")
	for _, member := range volume.Members {
		if i := slices.IndexFunc(s.cluster.Nodes, func(n *testbed.Node) bool { return n.Name == member.Leader }); i >= 0 {
			nodes = append(nodes, s.cluster.Nodes[i])
		}
	}
	return nodes
}

func (s *scene) view(into any, command ...string) {
	s.t.Helper()
	text, err := s.node.Sheaf(append(command, "--json")...)
	s.must(err)
	s.must(json.Unmarshal([]byte(text), into))
}

// allDirect is the traffic of one pass over /tmp/data in which each node moves the stripes that it leads.
func (s *scene) allDirect() []paths {
	want := make([]paths, len(s.cluster.Nodes))
	for _, n := range s.leaders() {
		want[slices.Index(s.cluster.Nodes, n)].direct += pnfsBytes / 3
	}
	return want
}

// goesDirect wants a script to make one such pass.
func (s *scene) goesDirect(direction, script string) {
	s.t.Helper()
	since := s.traffic(direction)
	s.run(pnfsHelpers + script)
	if got, want := since(), s.allDirect(); !slices.Equal(got, want) {
		s.t.Errorf("%s: the nodes' direct, local and forwarded bytes are %v, want %v", script, got, want)
	}
}

// comesToGoDirect waits until the client has layouts that fit the leaders again. It drops the
// inode, where Linux notes for two minutes that it was refused one: under a delegation no open clears that.
func (s *scene) comesToGoDirect(file string) {
	s.t.Helper()
	s.must(testbed.Eventually(func() error {
		since := s.traffic("read")
		s.run(pnfsHelpers + "forget; get " + file + " | cmp /tmp/last")
		if got, want := since(), s.allDirect(); !slices.Equal(got, want) {
			return fmt.Errorf("the nodes' direct, local and forwarded bytes are %v, want %v", got, want)
		}
		return nil
	}))
}

// awaitSpreadAddresses waits until no node has two floating addresses, so that none will move.
func (s *scene) awaitSpreadAddresses() {
	s.t.Helper()
	s.must(testbed.Eventually(func() error {
		var holders []*testbed.Node
		for _, address := range s.cluster.Floating {
			n, err := s.cluster.AwaitHolder(address)
			if err != nil {
				return err
			} else if slices.Contains(holders, n) {
				return fmt.Errorf("%s holds two floating addresses", n.Name)
			}
			holders = append(holders, n)
		}
		return nil
	}))
}

func (s *scene) layouts(event string) (sum int) {
	for _, n := range s.cluster.Nodes {
		if n.Running() {
			sum += s.count(n, "sheaf_pnfs_layouts_total", event)
		}
	}
	return sum
}

// withSessions runs a test on NFSv4.1 and 4.2, or in a quick run on one.
func withSessions(t *testing.T, quick testbed.Version, test func(*testing.T, cell)) {
	inCells(t, onThree(quick), onThree(nfs41, nfs42), test)
}

func TestClusterPNFS(t *testing.T) {
	if *matrix { // a quick run has only the one kill
		t.Run("faults", pnfsUnderFaults)
	}
	withSessions(t, nfs42, func(t *testing.T, on cell) {
		s := on.clustered(t, testbed.ClusterSpec{Layout: testbed.Shared, Nodes: append(threeNodes, smallNode), Floating: 4, Volumes: narrow})
		s.mount("")
		s.mountAgain()
		for _, part := range []struct {
			name string
			run  func(*scene)
		}{
			{"small-files", (*scene).smallFilesGetNoLayouts},
			{"direct", (*scene).dataGoesToTheLeaders},
			{"holes", (*scene).directReadsOfHolesAndCuts},
			{"delegation", (*scene).directWritesKeepTheirDelegation},
			{"permissions", (*scene).directWritesNeedPermission},
			{"snapshot", (*scene).snapshotUnderDirectWrites},
			{"move", (*scene).layoutsFollowAMember},
			{"kill", (*scene).killADataServer},
		} {
			if part.name == "delegation" && !*matrix { // tools/nfstest has the same case
				continue
			}
			t.Run(part.name, func(t *testing.T) {
				in := *s
				in.t = t
				part.run(&in)
			})
		}
	})
}

func (s *scene) smallFilesGetNoLayouts() {
	s.run(`
		for i in {1..3}; do head -c 60K /dev/urandom >small$i; done
		forget
		cat small* >/dev/null
		same "$(calls /mnt LAYOUTGET) $(calls /mnt GETDEVICEINFO)" "0 0"`)
	if n := s.layouts("granted"); n != 0 {
		s.t.Errorf("%d layouts were granted", n)
	}
}

// Consecutive files have their stripes in different orders, consecutive directories different homes, and a clone the order of its source.
func (s *scene) dataGoesToTheLeaders() {
	s.awaitSpreadAddresses()
	s.run(pnfsHelpers + "mkdir a b; cp /tmp/data probe; cp /tmp/data /tmp/last")
	s.comesToGoDirect("probe")
	for _, file := range []string{"first", "second", "a/file", "b/file"}[:sized(3, 4)] {
		s.goesDirect("write", "dd if=/tmp/data of="+file+" bs=$size conv=fsync status=none")
		s.goesDirect("read", "forget; cmp /tmp/data "+file)
	}
	s.goesDirect("write", "put /tmp/data first")
	s.goesDirect("read", "cmp /tmp/data $OTHER/first")
	if s.version == nfs42 {
		for _, clone := range []string{"clone1", "clone2"}[:sized(1, 2)] {
			s.goesDirect("read", "cp --reflink=always first "+clone+"; get "+clone+" | cmp /tmp/data")
		}
		for _, source := range []string{"first", "second"} { // under a layout that no longer fits
			s.run(pnfsHelpers + "exec 3<probe; get probe >/dev/null; cp --reflink=always " + source + " probe; get probe | cmp /tmp/data")
		}
	}
	s.run(pnfsHelpers+"exec 3<second; get second >/dev/null; pause", func() {
		var clients []struct{ Activity struct{ Layouts int } }
		s.view(&clients, "client", "list")
		if !slices.ContainsFunc(clients, func(c struct{ Activity struct{ Layouts int } }) bool { return c.Activity.Layouts > 0 }) {
			s.t.Errorf("client list shows no layout: %+v", clients)
		}
	})
}

// Under one layout a file is cut in a stripe and grows again, to an end in the middle of another.
func (s *scene) directReadsOfHolesAndCuts() {
	since := s.traffic("read")
	s.run(pnfsHelpers + `
		cp /tmp/data cut; cp /tmp/data /tmp/cut
		exec 3<>cut
		for cut in 100000 140000 200000; do
			for file in cut /tmp/cut; do
				truncate -s $cut $file
				dd if=/tmp/data of=$file bs=999 count=1 seek=$((5 * cut)) oflag=seek_bytes conv=notrunc,fsync status=none
			done
			get cut | cmp /tmp/cut
		done`)
	for i, moved := range since() {
		if moved.forwarded+moved.local > 0 {
			s.t.Errorf("n%d has read %+v, and not all under layouts", i+1, moved)
		}
	}
}

func (s *scene) directWritesKeepTheirDelegation() {
	s.run(delegationHelpers + "cp /tmp/data $OTHER/lent; earn '<>lent'")
	before := s.total("sheaf_nfs4_recalls_total")
	s.goesDirect("write", "put /tmp/data lent")
	if n := s.total("sheaf_nfs4_recalls_total") - before; n != 0 {
		s.t.Errorf("the holder's own writes caused %v recalls", n)
	}
	s.run(delegationHelpers + "recalls cmp /tmp/data $OTHER/lent")
}

// The file is open, and has a layout, when the right to write it goes. Each stripe is tried alone, so each node refuses.
func (s *scene) directWritesNeedPermission() {
	exports := func(access string) func() {
		return func() {
			s.sheaf("export add vol0 " + s.booted().Address + " --access " + access + " --no-root-squash --position 1")()
			for _, n := range s.cluster.Nodes { // its map has the rule when it has answered
				_, err := n.Sheaf("export", "list", "vol0")
				s.must(err)
			}
		}
	}
	since := s.traffic("write")
	s.run(pnfsHelpers+`
		cp /tmp/data guarded; chmod 666 guarded
		as 1000 bash -c 'exec 3<>guarded; dd if=/tmp/data bs=192K count=1 oflag=direct status=none >&3
			touch /tmp/opened; until [ -e /tmp/closed ]; do sleep 0.05; done
			for stripe in 0 1 2; do
				! dd if=/dev/zero bs=64K count=1 seek=1 oflag=direct conv=notrunc status=none >&3 2>>/tmp/said || exit 1
			done' &
		until [ -e /tmp/opened ]; do kill -0 $!; sleep 0.05; done
		chmod 644 guarded
		touch /tmp/closed
		wait $!
		same "$(grep -c 'Permission denied' /tmp/said)" 3
		exec 3<>guarded
		dd if=/tmp/data bs=192K count=1 oflag=direct status=none >&3
		pause
		for stripe in 0 1 2; do
			overwrite() { dd if=/dev/zero bs=64K count=1 seek=1 oflag=direct conv=notrunc status=none >&3; }
			refused 'Read-only' overwrite
		done
		pause
		get guarded | cmp /tmp/data`, exports("ro"), s.sheaf("export remove vol0 1"))
	for i, moved := range since() {
		if moved.forwarded > 0 {
			s.t.Errorf("n%d forwarded %d bytes, so the writes were not direct", i+1, moved.forwarded)
		}
	}
}

// Each write begins when the last was acknowledged, and goes to another node. So a snapshot has to be a prefix of them.
func (s *scene) snapshotUnderDirectWrites() {
	snapshots := sized(2, 10)
	var steps []func()
	for i := range snapshots {
		steps = append(steps, s.sheaf(fmt.Sprint("snapshot create vol0 s", i)))
	}
	since := s.traffic("write")
	s.run(pnfsHelpers+fmt.Sprintf(`
		truncate -s $size chain
		rm -f /tmp/stop
		(for ((round = 0; ; round++)); do
			head -c $size /dev/zero | tr '\0' $((round %% 10)) >/tmp/round
			dd if=/tmp/round of=chain bs=64K oflag=direct conv=notrunc status=none
			touch /tmp/begun
			[ ! -e /tmp/stop ] || exit 0
		done) &
		until [ -e /tmp/begun ]; do kill -0 $!; sleep 0.05; done
		for i in {1..%d}; do pause; done
		touch /tmp/stop; wait $!
		for image in .snapshot/s*/chain; do
			digits=$(get $image | tr -s 0-9)
			(( ${#digits} == 1 || ${#digits} == 2 && ${digits:0:1} == (${digits:1} + 1) %% 10 )) || { echo "$image has the rounds $digits"; exit 1; }
		done
		same "$(ls .snapshot | wc -l)" %[1]d`, snapshots), steps...)
	for i, moved := range since() {
		if moved.forwarded+moved.local > 0 {
			s.t.Errorf("n%d has written %+v, and not all under layouts", i+1, moved)
		}
	}
	s.goesDirect("read", "get .snapshot/s0/first | cmp /tmp/data")
}

// leaderBut returns a node that leads a member, and has none of some addresses.
func (s *scene) leaderBut(mounted ...string) (leader *testbed.Node) {
	s.t.Helper()
	s.must(testbed.Eventually(func() error {
		for _, leader = range s.leaders() {
			if !slices.Contains(mounted, leader.Address) {
				return nil
			}
		}
		return errors.New("the mounted nodes lead all members")
	}))
	return leader
}

// It comes last, because the node gets its floating address back only after 5 s. pnfsUnderFaults waits for that.
func (s *scene) killADataServer() {
	victim := s.leaderBut(s.host) // after the move, the node of the second mount may be the only other leader
	s.comesToGoDirect("first")
	s.suffersInMidIO("first", testbed.Kill, victim)
}

func (s *scene) layoutsFollowAMember() {
	leaving, recalled := s.leaderBut(s.host, s.other), s.layouts("recalled")
	s.run(pnfsHelpers+`exec 3<first 4<second; get second >/dev/null; churn first; pause; rounds 2; settle; cmp /tmp/last $OTHER/first; get second | cmp /tmp/data`, func() {
		s.sheaf("node remove " + leaving.Name)()
		s.must(testbed.Eventually(func() error {
			if leaving.Running() {
				return fmt.Errorf("%s still runs", leaving.Name)
			}
			return nil
		}))
	})
	if s.layouts("recalled") == recalled {
		s.t.Error("no layout was recalled")
	}
	s.cluster.Nodes = slices.DeleteFunc(s.cluster.Nodes, func(n *testbed.Node) bool { return n == leaving })
	s.comesToGoDirect("first")
}

func pnfsUnderFaults(t *testing.T) {
	withSessions(t, nfs41, func(t *testing.T, on cell) {
		lose := func(name string, spec testbed.ClusterSpec, ofMounted bool, faults ...testbed.Fault) {
			for _, fault := range faults {
				t.Run(name+"/"+string(fault), func(t *testing.T) {
					s := on.clustered(t, spec)
					victim := s.cluster.Nodes[2]
					if ofMounted {
						s.host = s.cluster.Floating[0]
					}
					s.mount("")
					s.run(pnfsHelpers + "cp /tmp/data file; cp /tmp/data /tmp/last")
					if s.comesToGoDirect("file"); ofMounted {
						var err error
						victim, err = s.cluster.AwaitHolder(s.host)
						s.must(err)
					}
					s.suffersInMidIO("file", fault, victim)
					s.comesToGoDirect("file")
				})
			}
		}
		floating := testbed.ClusterSpec{Layout: testbed.Apart, Floating: 3, Volumes: narrow}
		own := testbed.ClusterSpec{Layout: testbed.Apart, Volumes: narrow, Settings: "nfs4: {pnfs: any}"}
		lose("data-server", floating, false, testbed.Apart.Faults()...)
		lose("metadata-server", floating, true, testbed.Apart.Faults()...)
		lose("own-address", own, false, testbed.Kill, testbed.PlannedStop, testbed.Partition)
	})
}

// suffersInMidIO has a node away until the client has rewritten and read a file three times.
func (s *scene) suffersInMidIO(file string, fault testbed.Fault, n *testbed.Node) {
	s.t.Helper()
	// Linux by itself would wait for a minute or more. The pause is no measure of failover, since other tests run meanwhile.
	const limit = 20 * time.Second
	var mend func()
	s.run(pnfsHelpers+`
		file=`+file+`
		exec 3<$file
		churn $file
		pause
		rounds 3
		pause
		rounds 1
		settle
		forget
		cmp /tmp/last $file
		echo $(sort -n /tmp/rounds | tail -1)ms >/run/out/longest$CLIENT`,
		func() { mend = s.inflict(fault, n) }, func() { mend() })
	text, err := os.ReadFile(filepath.Join(bed.Programs, "longest"+s.booted().Address))
	s.must(err)
	longest, err := time.ParseDuration(strings.TrimSpace(string(text)))
	s.must(err)
	if s.t.Logf("%s, %s: the longest round took %v", n.Name, fault, longest); longest > limit {
		s.t.Errorf("want at most %v", limit)
	}
}
