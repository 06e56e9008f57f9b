package kerneltest

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"testing"

	v3 "github.com/buildbarn/go-xdr/pkg/protocols/nfsv3"

	"github.com/sheafnas/sheaf/tools/testbed"
)

// Two of its nodes have only an N-blade, so to them every member is remote.
func TestClusterTokens(t *testing.T) {
	everyVersion(t, onThree(nfs3), func(t *testing.T, on cell) {
		const front = "role: nblade, " + smallNode
		s := on.clustered(t, testbed.ClusterSpec{Layout: testbed.Shared, Nodes: append([]string{front, front}, threeNodes...), Volumes: narrow})
		s.repeatsSendNothing()
		s.kernelSeesChanges()
	})
}

// repeatsSendNothing asks through every node, and then has the leaders change by each of the two ways.
func (s *scene) repeatsSendNothing() {
	var clients []*testbed.Client
	for _, n := range s.cluster.Nodes {
		client, err := testbed.Mount("vol0", n.Address)
		s.must(err)
		defer client.Close()
		clients = append(clients, client)
	}
	file, err := clients[1].Create("cached")
	s.must(err)
	var want []byte
	rewrite := func(with byte) {
		want = bytes.Repeat([]byte{with}, 3*narrowWidth)
		_, err := clients[1].Write(file, 0, want)
		s.must(err)
	}
	ask := func(client *testbed.Client) {
		attr, err := client.GetAttr(file)
		s.must(err)
		_, err = client.Lookup("cached")
		s.must(err)
		if _, err = client.Lookup("absent"); !errors.Is(err, testbed.StatusError(v3.NFS3ERR_NOENT)) || attr.Size != uint64(len(want)) {
			s.t.Fatalf("an absent name gives %v, and the file has %d bytes", err, attr.Size)
		}
		for at := 100; at < len(want); at += narrowWidth {
			got, err := client.Read(file, uint64(at), 5000)
			if s.must(err); !bytes.Equal(got.Data, want[at:at+5000]) {
				s.t.Fatalf("the bytes at %d start with %q, and should with %q", at, got.Data[:1], want[:1])
			}
		}
	}
	// On a busy machine a lease may run out now and then, so it wants one spell in which none does.
	const rounds = 50
	quiet := func(client *testbed.Client) {
		s.must(testbed.Eventually(func() error {
			ask(client)
			before, err := s.cluster.Sent()
			for range rounds {
				ask(client)
			}
			after, failure := s.cluster.Sent()
			// A stripe that asked its home would send two in each round. The scrapes send a few.
			if before["files"] == 0 || after["files"] != before["files"] || after["stripes"]-before["stripes"] >= rounds {
				return fmt.Errorf("repeated calls took the messages from %v to %v", before, after)
			}
			return errors.Join(err, failure)
		}))
	}
	rewrite('a')
	for _, client := range slices.Delete(slices.Clone(clients), 1, 2) { // the writer's node is like the first
		quiet(client)
	}
	rewrite('b')
	for _, client := range clients {
		ask(client)
	}
	if hits := s.metric(s.node, "sheaf_token_cache_hits_total"); hits < 300 || s.total("sheaf_token_cache_recalls_total") == 0 {
		s.t.Errorf("the first node counts %g hits, or no node a recall", hits)
	}

	for i, way := range []struct {
		fault  testbed.Fault
		metric string
	}{{testbed.PlannedStop, "sheaf_tokens_inherited_total"}, {testbed.Kill, "sheaf_tokens_gathered_total"}} {
		// A node that has come back takes its member over again, and the fault must not meet that handover.
		s.must(testbed.Eventually(func() error {
			for _, n := range s.cluster.Nodes[2:] {
				if led := s.metric(n, "sheaf_members_led"); led != 1 {
					return fmt.Errorf("%s leads %g members", n.Name, led)
				}
			}
			return nil
		}))
		quiet(clients[0])
		home := s.leaders()[0] // of the root, and so of the file
		kept := func() (sum float64) {
			for _, n := range s.cluster.Nodes[2:] {
				if n != home {
					sum += s.metric(n, way.metric)
				}
			}
			return sum
		}
		before := kept()
		mend := s.inflict(way.fault, home)
		s.must(testbed.Eventually(func() error {
			if ask(clients[0]); kept() == before {
				return fmt.Errorf("after %s, %s has not grown", way.fault, way.metric)
			}
			return nil
		}))
		rewrite('c' + byte(i))
		ask(clients[0])
		mend()
	}
}

// kernelSeesChanges turns the client's own caches off where they would hide those of the N-blade.
func (s *scene) kernelSeesChanges() {
	s.mount("noac,lookupcache=none")
	s.mountAgain()
	hits := s.metric(s.node, "sheaf_token_cache_hits_total")
	s.run(`
		thrice() { for _ in 1 2 3; do "$@"; done; }
		absent() { [ ! -e $1 ]; }
		holds() { forget; cmp $1 $2; }
		for round in 1 2; do
			mkdir $OTHER/dir$round
			cd /mnt/dir$round
			there=$OTHER/dir$round
			sleep 0.6 # for the directory to cool off
			thrice absent file
			head -c 200K /dev/urandom | tee /tmp/data >$there/file
			ln -s file $there/link
			sleep 0.6
			thrice holds /tmp/data link
			dd if=/dev/urandom of=/tmp/data bs=1K seek=70 count=1 conv=notrunc status=none
			dd if=/tmp/data of=$there/file bs=1K skip=70 seek=70 count=1 conv=notrunc status=none
			cmp /tmp/data link
			thrice as 1000 cat file >/dev/null
			chmod 600 $there/file
			refused "Permission denied" as 1000 cat file
			ln -sf other $there/link
			same "$(readlink link)" other
			mv $there/file $there/other
			absent file
			holds /tmp/data link
		done
	`)
	if hits = s.metric(s.node, "sheaf_token_cache_hits_total") - hits; hits < 20 {
		s.t.Errorf("only %g of the kernel's calls were answered from the cache", hits)
	}
}
