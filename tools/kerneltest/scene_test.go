package kerneltest

import (
	"fmt"
	"strings"
	"testing"

	"github.com/sheafnas/sheaf/tools/testbed"
)

// config is the appliance.yaml of one node. The zero value serves a 20 GiB vol0
// to every guest, and trusts root.
type config struct {
	ipv6    bool
	alone   bool   // no other test may run meanwhile
	node    string // more keys of the node, each after a comma
	volumes string // replaces vol0
}

func (c config) text(address string) string {
	if c.volumes == "" {
		c.volumes = vol0("20GiB")
	}
	return fmt.Sprintf("nodes: [{name: n1, address: %q%s}]\nvolumes:\n%s", address, c.node, c.volumes)
}

// vol0 returns an entry of volumes. Each of more is another key with its value.
func vol0(size string, more ...string) string {
	return fmt.Sprintf(`
  - name: vol0
    size: %s
    mode: "0777"
    exports:
      - {clients: %q, access: rw, root_squash: false}
      - {clients: %q, access: rw, root_squash: false}
`, strings.Join(append([]string{size}, more...), "\n    "), testbed.Network, testbed.Network6)
}

// scene is what one test has: a guest and, usually, a server or a cluster.
type scene struct {
	*seat
	t       *testing.T
	node    *testbed.Node    // nil under -peer, and if the server runs in the guest
	cluster *testbed.Cluster // if there is one, node is its first
	version testbed.Version  // of /mnt, and $VERS in scripts
	host    string           // the address that $HOST and /mnt stand for
	other   string           // the address that $OTHER is mounted from
	volumes []string         // checked after each crash, and at the end
	workdir string           // where scripts start
}

// emptyScene lets the test run beside others, unless it has to be alone because
// something in it takes the standard ports of every address.
func emptyScene(t *testing.T, alone bool) *scene {
	t.Helper()
	if bed == nil {
		t.Skip(unavailable)
	}
	if !alone {
		t.Parallel()
	}
	seat := takeSeat(t)
	host := testbed.Address(seat.number)
	return &scene{seat: seat, t: t, version: testbed.V3, host: host, other: host, volumes: []string{"vol0"}, workdir: "/tmp"}
}

// guestCase runs a case of tools/guest as a subtest, in a directory of its own.
func (s *scene) guestCase(name, args string, steps ...func()) {
	s.t.Run(name, func(t *testing.T) {
		part := *s
		part.t = t
		part.run(fmt.Sprintf("mkdir -m 777 %[1]s; cd %[1]s; guest %[1]s %s", name, args), steps...)
	})
}

// prepared has a node that is not started yet.
func prepared(t *testing.T, c config) *scene {
	t.Helper()
	s := emptyScene(t, c.alone)
	s.prepare(c)
	return s
}

func (s *scene) prepare(c config) {
	t := s.t
	t.Helper()
	if *againstPeer {
		t.Skip("only for Sheaf")
	}
	if c.ipv6 {
		s.host = testbed.Address6(s.number)
	}
	var err error
	s.node, err = bed.NewNode("n1", c.text(s.host))
	s.must(err)
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("the server logged:\n%s", s.node.Log())
		}
		s.must(s.node.Remove())
	})
	t.Cleanup(func() {
		s.unmountAll()
		if s.node.Running() {
			s.check()
			s.must(s.node.Stop())
		} else if !t.Failed() {
			t.Error("the server is not running at the end of the test")
		}
	})
}

func serving(t *testing.T, c config) *scene {
	t.Helper()
	s := prepared(t, c)
	s.start()
	return s
}

// servingAny is for tests that any NFS server should pass.
func servingAny(t *testing.T) *scene {
	t.Helper()
	if !*againstPeer {
		return serving(t, config{})
	}
	s := emptyScene(t, true)
	startGanesha(t)
	t.Cleanup(s.unmountAll)
	return s
}

func startGanesha(t *testing.T) {
	t.Helper()
	peer, err := bed.StartPeer(testbed.Ganesha)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := peer.Stop(); err != nil {
			t.Error(err)
		}
	})
}

// mount mounts vol0 at /mnt, with the scene's version unless the options name one.
func (s *scene) mount(options string) {
	s.t.Helper()
	if !strings.Contains(options, "vers=") {
		options = strings.TrimPrefix(options+",vers=$VERS", ",")
	}
	s.run("mount -t nfs -o " + options + " $HOST:/vol0 /mnt")
	s.workdir = "/mnt"
}

// mountAgain mounts vol0 at $OTHER as a second client. Linux is one client of NFSv4 for
// each address and minor version, so with only one address this takes the next of those.
func (s *scene) mountAgain() {
	s.t.Helper()
	version := s.version
	if version != nfs3 && s.other == s.host {
		version = map[testbed.Version]testbed.Version{nfs40: nfs41, nfs41: nfs42, nfs42: nfs40}[version]
	}
	s.run(fmt.Sprintf(`mkdir -p $OTHER; mount -t nfs -o vers=%s,nosharecache %s:/vol0 $OTHER
		test "$(stat -c %%d $OTHER)" != "$(stat -c %%d /mnt)"`, version, s.other))
}

func (s *scene) unmountAll() {
	if s.t.Failed() {
		s.discardGuest() // it may hang on a mount
	} else if s.guest != nil {
		s.workdir = "/"
		defer func() {
			if s.t.Failed() {
				s.discardGuest()
			}
		}()
		s.run(`umount -a -t nfs,nfs4; rm -rf /tmp/* /mnt/*`)
	}
}

// helpers are in every script.
const helpers = `
OTHER=/run/other
forget() { sync; echo 3 >/proc/sys/vm/drop_caches; }
as() { setpriv --reuid "$1" --regid "$1" --clear-groups "${@:2}"; }
same() { [ "$1" = "$2" ] || { echo "got '$1', want '$2'"; return 1; }; }
# calls MOUNT OPERATION counts what the client has sent.
calls() { awk -v mount="$1" -v op="$2:" '$1 == "device" {here = $5 == mount} here && $1 == op {print $2}' /proc/self/mountstats; }
refused() {
	local said
	if said=$("${@:2}" 2>&1); then echo "should have failed: ${*:2}"; return 1; fi
	[[ $said = *"$1"* ]] || { echo "${*:2}: got '$said', want '$1'"; return 1; }
}
`

func (s *scene) booted() *testbed.Guest {
	s.t.Helper()
	if s.guest == nil {
		var err error
		s.guest, err = bed.Boot(s.number)
		s.must(err)
	}
	return s.guest
}

// run runs a script in the guest. It has to pause once for each of the steps,
// which run on the host.
func (s *scene) run(script string, steps ...func()) {
	s.t.Helper()
	client := s.booted()
	running, err := client.Start(fmt.Sprintf("%sexport HOST=%s CLIENT=%s VERS=%s\nGOROOT=%q\ncd %s\n%s",
		helpers, s.host, client.Address, s.version, bed.GoRoot, s.workdir, script))
	s.must(err)
	for done := 0; ; done++ {
		paused, err := running.Next()
		if err == nil && paused != (done < len(steps)) {
			err = fmt.Errorf("the script's pauses do not match the %d steps", len(steps))
		}
		if err != nil {
			s.t.Fatalf("after %d steps: %v\n%s", done, err, running.Output())
		}
		if !paused {
			return
		}
		steps[done]()
		s.must(running.Resume())
	}
}

func (s *scene) start() {
	s.t.Helper()
	if s.cluster != nil {
		s.must(s.cluster.Start())
		return
	}
	_, err := s.node.Start()
	s.must(err)
}

func (s *scene) kill() {
	s.t.Helper()
	s.must(testbed.Each(s.nodes(), (*testbed.Node).Kill))
}

func (s *scene) nodes() []*testbed.Node {
	if s.cluster != nil {
		return s.cluster.Nodes
	}
	return []*testbed.Node{s.node}
}

func (s *scene) recover() {
	s.t.Helper()
	s.start()
	s.check()
}

// crash kills the server, or all nodes at once, starts again and checks the volumes.
func (s *scene) crash() {
	s.t.Helper()
	if !*againstPeer {
		s.kill()
		s.recover()
	}
}

func (s *scene) check() {
	s.t.Helper()
	for _, name := range s.volumes {
		if err := s.node.Check(name); err != nil {
			s.t.Error(err)
		}
	}
}

// sheaf returns a step that runs the command line.
func (s *scene) sheaf(command string) func() {
	return func() {
		s.t.Helper()
		_, err := s.node.Sheaf(strings.Fields(command)...)
		s.must(err)
	}
}

func (s *scene) must(err error) {
	s.t.Helper()
	if err != nil {
		s.t.Fatal(err)
	}
}

// addresses returns those of the server, or of the cluster's nodes.
func (s *scene) addresses() []string {
	if s.cluster != nil {
		return s.cluster.Addresses()
	}
	return []string{s.host}
}
