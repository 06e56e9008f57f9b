package kerneltest

import (
	"flag"
	"fmt"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/sheafnas/sheaf/tools/testbed"
)

var written = flag.Int("written", 6, "how many MiB of the 10 GiB file TestClusterReflink writes; the rest is allocated")

// The second mount goes through another node, which has to learn the layouts of clones.
func TestClusterReflink(t *testing.T) {
	other := strings.Replace(vol0("1GiB", "stripes: 2", "copies: 3", fmt.Sprint("stripe_width: ", narrowWidth)), "vol0", "vol1", 1)
	s := clustered(t, testbed.ClusterSpec{Layout: testbed.Shared, Volumes: vol0("35GiB", "stripes: 3", "copies: 3") + other})
	s.version, s.volumes = testbed.V42, []string{"vol0", "vol1"}
	s.mount("")
	s.mountAgain()
	s.guestCase("sparse", fmt.Sprint(mib))
	s.guestCase("copy-ranges", fmt.Sprint(256<<10))

	s.part("write", `head -c 4M /dev/urandom | tee /tmp/data >big`)
	s.fillFromHost("big", 4, *written)
	var began time.Time
	start, stop := func() { began = time.Now() }, func() { t.Logf("it took %v", time.Since(began)) }
	s.part("clone", `
		pause
		fallocate -l 10G big
		pause
		dd if=/tmp/data of=big bs=1M seek=10236 conv=notrunc,fsync status=none
		pause
		cp --reflink=always big one
		pause
		cp --reflink=always big two
		pause
		refused 'No space left' cp --reflink=always big three
		refused 'No space left' fallocate -l 10G three
		rm big
		for file in one $OTHER/one $OTHER/two; do
			same "$(stat -c '%s %b' $file)" "$((10 << 30)) $((20 << 20))"
			cmp -n 4M /tmp/data $file
			cmp -i 0:10236M /tmp/data $file
		done
	`, start, stop, start, stop, s.awaitUse(s.cluster.Nodes, -8, 4+12))

	s.part("copy", `
		rm one two
		cp /tmp/data small
		sync small
		pause
		mkdir /run/vol1
		mount -t nfs -o vers=$VERS $HOST:/vol1 /run/vol1
		cp --reflink=always .snapshot/s/small back
		cp small /run/vol1/small
		sent() { sed -n '\, /run/vol1 ,,$p' /proc/self/mountstats | awk -v op=$1: '$1 == op { print $2; exit }'; }
		same "$(sent COPY) $(sent WRITE)" "1 0"
		forget
		for file in back $OTHER/back /run/vol1/small; do
			cmp /tmp/data $file
		done
	`, s.sheaf("snapshot create vol0 s"))
}

// fillFromHost writes some MiB of a file, far faster than a guest can.
func (s *scene) fillFromHost(name string, first, end int) {
	const writers = 4
	var group errgroup.Group
	data := []byte(strings.Repeat("written ", mib/8))
	for writer := range writers {
		c := s.client(s.host)
		group.Go(func() error {
			file, err := c.Lookup(name)
			for at := first + writer; at < end && err == nil; at += writers {
				_, err = c.Write(file, uint64(at)*mib, data)
			}
			return err
		})
	}
	s.must(group.Wait())
}
