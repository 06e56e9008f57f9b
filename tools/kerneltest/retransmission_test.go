package kerneltest

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/sheafnas/sheaf/tools/testbed"
)

var nonIdempotent = []testbed.Procedure{
	testbed.SetAttr, testbed.Create, testbed.Mkdir, testbed.Symlink, testbed.Mknod,
	testbed.Remove, testbed.Rmdir, testbed.Rename, testbed.Link,
}

// mountLossy mounts vol0 through a relay that loses the first reply to each call
// of some procedures, and does something before the client can try again. With
// NFSv3 the client then comes to the next node, if there are several; to NFSv4 that
// would be another server. The test fails unless each of the procedures lost a reply.
func (s *scene) mountLossy(procedures []testbed.Procedure, meanwhile func() error, options ...string) {
	s.t.Helper()
	servers := s.addresses()
	if s.version != nfs3 {
		servers = servers[:1]
	}
	s.mountLossyFrom(servers, procedures, meanwhile, options...)
}

func (s *scene) mountLossyFrom(servers []string, procedures []testbed.Procedure, meanwhile func() error, options ...string) {
	s.t.Helper()
	if s.version != nfs3 {
		procedures = slices.DeleteFunc(slices.Clone(procedures), func(p testbed.Procedure) bool { return p == testbed.Rmdir })
	}
	var (
		mu       sync.Mutex
		lost     = map[testbed.Procedure]bool{}
		failures error
	)
	relay, err := testbed.StartRelay(s.host, servers, func(procedure testbed.Procedure) bool {
		if !slices.Contains(procedures, procedure) {
			return false
		}
		mu.Lock()
		defer mu.Unlock()
		lost[procedure] = true
		failures = errors.Join(failures, meanwhile())
		return true
	})
	s.must(err)
	s.t.Cleanup(func() {
		s.unmountAll()
		mu.Lock()
		defer mu.Unlock()
		s.must(errors.Join(failures, relay.Close()))
		if len(lost) != len(procedures) {
			s.t.Errorf("lost replies to procedures %v, want %v", slices.Sorted(maps.Keys(lost)), procedures)
		}
	})
	options = append(options, fmt.Sprint("proto=tcp,port=", relay.Port()))
	if s.version == nfs3 {
		// With anything left open, mount.nfs asks the portmapper, which has not heard of the relay.
		options = append(options, "mountvers=3,mountproto=tcp,mountport=20048")
	}
	s.mount(strings.Join(options, ","))
}

// crashInBackground is crash for a goroutine that may not end the test.
func (s *scene) crashInBackground() error {
	if err := testbed.Each(s.nodes(), (*testbed.Node).Kill); err != nil {
		return err
	}
	if err := testbed.Each(s.nodes(), func(n *testbed.Node) error { _, err := n.Start(); return err }); err != nil {
		return err
	}
	if s.cluster != nil {
		if err := s.cluster.AwaitHealthy(); err != nil {
			return err
		}
	}
	return s.node.Check("vol0")
}

// NFS-Ganesha 4.3 fails this, since the client comes back from another port.
func TestRetransmissionAfterLostReply(t *testing.T) {
	everywhere(t, onOne(nfs41), func(t *testing.T, on cell) {
		s := on.servingAny(t)
		s.mountLossy(nonIdempotent, func() error { return nil })
		s.run("touch /tmp/stop; guest churn 4 /tmp/stop")
	})
}

func TestRetransmissionAfterLostReplyAndKill(t *testing.T) {
	everywhere(t, onOne(nfs3, nfs40, nfs41), func(t *testing.T, on cell) {
		s := on.serving(t, config{})
		s.mountLossy(nonIdempotent, s.crashInBackground)
		s.run("touch /tmp/stop; guest churn 1 /tmp/stop")
	})
}

// Here the kill also finds calls that are half done.
func TestRetransmissionAcrossKillsUnderLoad(t *testing.T) {
	everywhere(t, onOne(nfs42), func(t *testing.T, on cell) {
		s := on.mounted(t)
		s.run(`
			guest churn 8 /tmp/stop &
			for kill in 1 2 3; do
				sleep 0.5
				kill -0 $!
				pause
				touch . # returns once the client has reconnected
			done
			touch /tmp/stop
			wait $!
		`, s.crash, s.crash, s.crash)
	})
}

func TestExclusiveCreateRepeatedAfterKill(t *testing.T) {
	everywhere(t, onOne(nfs3), func(t *testing.T, on cell) {
		s := on.serving(t, config{})
		s.mountLossy([]testbed.Procedure{testbed.Create}, s.crashInBackground)
		s.mountAgain()
		s.run("guest exclusive $OTHER")
	})
}
