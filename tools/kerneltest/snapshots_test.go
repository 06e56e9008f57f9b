package kerneltest

import (
	"fmt"
	"strings"
	"testing"

	"github.com/sheafnas/sheaf/tools/testbed"
)

// part runs a script as a subtest. Later parts build on it, so a failure ends the test.
func (s *scene) part(name, script string, steps ...func()) {
	s.t.Helper()
	outer := s.t
	passed := outer.Run(name, func(t *testing.T) {
		s.t = t
		s.run(script, steps...)
	})
	if s.t = outer; !passed {
		outer.FailNow()
	}
}

// commands returns a step that runs several command lines.
func (s *scene) commands(lines ...string) func() {
	return func() {
		s.t.Helper()
		for _, line := range lines {
			s.sheaf(line)()
		}
	}
}

// One story on one cluster, since starting it costs more than any part. The files
// named big have stripes on every member, and $OTHER is mounted through another node.
func TestClusterSnapshots(t *testing.T) {
	everyVersion(t, onThree(nfs3), func(t *testing.T, on cell) {
		s := on.clustered(t, testbed.ClusterSpec{Layout: testbed.Shared, Volumes: narrow})
		s.mount("")
		s.mountAgain()

		s.part("take", `
			mkdir -p a/b empty
			echo one >file
			ln file a/link
			ln -s ../file a/symlink
			head -c 400K /dev/urandom | tee /tmp/big1 >a/big
			cp -a . /tmp/s1
			same "$(ls -A .snapshot)" ""
			refused 'No such file' stat .snapshot/s1
			pause
			echo two >file
			head -c 400K /dev/urandom | tee /tmp/big2 >a/big
			mkdir young
			pause
			truncate -s 100K a/big
			for mount in /mnt $OTHER; do
				same "$(ls -A $mount | xargs)" "a empty file young"
				same "$(ls $mount/.snapshot | xargs)" "s1 s2"
				same "$(ls $mount/young/.snapshot)" s2
				diff -r /tmp/s1 $mount/.snapshot/s1
				cmp /tmp/big2 $mount/a/.snapshot/s2/big
			done
			same "$(stat -c '%i %x %y %z' $OTHER/a/.snapshot)" "$(stat --cached=never -c '%i %x %y %z' a/.snapshot)"
		`, s.sheaf("snapshot create vol0 s1"), s.sheaf("snapshot create vol0 s2"))

		s.part("identity", `
			guest trees-apart $((8 + 1 + 7 + 8))
			same "$(stat -c %d:%i .snapshot/s1/file)" "$(stat -c %d:%i a/.snapshot/s1/link)"
			refused differ diff -q .snapshot/s1/file .snapshot/s2/file
			refused differ diff -q file .snapshot/s1/file
			cp .snapshot/s2/file file
			cp -a .snapshot /tmp/all
			same "$(cat /tmp/all/s?/file | xargs) $(stat -c %h /tmp/all/s1/file)" "one two 2"

			cd a/.snapshot/s1/b
			ls /mnt/.snapshot/s1/a/b
			same "$(env pwd -P)" /mnt/a/.snapshot/s1/b
			cd -P ../..
			same "$(env pwd -P)" /mnt/a/.snapshot
		`)

		s.part("read-only", `guest read-only-tree .snapshot/s1`)

		s.part("recursive commands", `
			describe() { forget; find .snapshot a/.snapshot -printf '%p %i %U %s %A@ %T@ %C@\n'; }
			before=$(describe)
			chown -R 7:7 .
			same "$(find . | wc -l) $(find . -user 7 | wc -l)" "9 9"
			same "$(du --inodes -s .)" "$(printf '8\t.')"
			same "$(find .snapshot -xdev | wc -l)" 18
			same "$(du --inodes -sx .snapshot/s1 .snapshot/s2 | cut -f1 | xargs)" "7 8"
			test "$(du -sk .snapshot | cut -f1)" -ge 800
			refused 'Read-only file system' chown -R 7:7 .snapshot
			refused 'Read-only file system' rm -rf .snapshot
			same "$(describe)" "$before"
			rm -r a/b young
			same "$(ls .snapshot/s2 | xargs)" "a empty file young"
		`)

		s.part("mount by path", `
			cd /tmp
			mkdir top below entered
			mount -t nfs -o vers=$VERS $HOST:/vol0/.snapshot/s1 top
			mount -t nfs -o vers=$VERS,ro $HOST:/vol0/.snapshot/s1/a below
			mount -t nfs -o vers=$VERS $HOST:/vol0/a/.snapshot/s2 entered
			diff -r s1 top
			cmp big1 below/big
			cmp big2 entered/big
			refused 'Read-only file system' touch top/new
			df top >/dev/null
			umount top below entered
			refused 'No such file' mount -t nfs -o vers=$VERS $HOST:/vol0/.snapshot/s9 top
		`)

		s.part("restart, rename and delete", `
			times() { stat --cached=never -c '%y %z' /mnt/a/.snapshot; }
			exec 3<.snapshot/s2/a/big 4<.snapshot/s2/a/big
			cd a/.snapshot/s2
			before=$(times)
			pause
			same "$(times)" "$before"
			pause
			test "$(times)" != "$before"
			same "$(ls /mnt/a/.snapshot | xargs)" "s1 second"
			refused 'No such file' stat /mnt/a/.snapshot/s2
			forget
			cmp /tmp/big2 - <&3
			same "$(ls | xargs)" "b big link symlink"
			pause
			same "$(ls /mnt/a/.snapshot)" s1
			refused 'Stale file handle' ls .
			forget
			refused 'Stale file handle' cat <&4
		`, s.crash, s.sheaf("snapshot rename vol0 s2 second"), s.sheaf("snapshot delete vol0 second --yes"))

		s.part("restore a file", `guest sees-restore a/big /tmp/s1/a/big $OTHER/a/big`, s.sheaf("snapshot restore-file vol0 s1 /a/big --yes"))

		s.part("restore the volume", `
			cd $OTHER
			echo later >later
			exec 3<later
			refused 'No such file' stat a/b
			guest sees-restore a/big /tmp/s1/a/big /mnt/a/big
			refused 'Stale file handle' dd iflag=direct status=none <&3
			cp /tmp/big1 a/big
			diff -r /tmp/s1 .
			diff -r /tmp/s1 /mnt
			same "$(cat .snapshot/s3/later)" later
			rm -r *
			diff -r /tmp/s1 .snapshot/s1
		`, s.commands("snapshot create vol0 s3", "volume restore vol0 s1 --yes"))

		s.unmountAll()
		s.commands("volume clone vol0 s1 twin", "volume delete vol0 --yes")()
		s.volumes = []string{"twin"}
		s.part("a clone outlives its parent", `
			mount -t nfs -o vers=$VERS $HOST:/twin /mnt
			cd /mnt
			same "$(cat a/link) $(ls -A .snapshot)" "one "
			cp a/big /tmp/big
			dd if=/dev/urandom of=/tmp/big bs=1K seek=50 count=200 conv=notrunc status=none
			dd if=/tmp/big of=a/big bs=50K skip=1 seek=1 count=4 conv=notrunc status=none
			echo new >a/b/new
			forget
			cmp /tmp/big a/big
			same "$(cat a/b/new)" new
		`)
	})
}

// awaitUse returns a step that waits until each node's aggregate has grown, from now, by so many MiB.
func (s *scene) awaitUse(nodes []*testbed.Node, least, most float64) func() {
	used := func(n *testbed.Node) float64 { return s.metric(n, "sheaf_aggregate_used_bytes") / mib }
	before := map[*testbed.Node]float64{}
	for _, n := range nodes {
		before[n] = used(n)
	}
	return func() {
		s.t.Helper()
		for _, n := range nodes {
			s.must(testbed.Eventually(func() error {
				if grown := used(n) - before[n]; grown < least || grown > most {
					return fmt.Errorf("%s has grown by %.1f MiB, want %.0f to %.0f", n.Name, grown, least, most)
				}
				return nil
			}))
		}
	}
}

// With one copy, each node's aggregate holds one member.
func TestClusterFullVolumeWithSnapshots(t *testing.T) {
	everyVersion(t, onThree(nfs3), func(t *testing.T, on cell) {
		s := on.clustered(t, testbed.ClusterSpec{Layout: testbed.Shared, Volumes: vol0("24MiB", "stripes: 3", "copies: 1")})
		s.mount("")
		empty, filledOnce := s.awaitUse(s.cluster.Nodes, -1, 1), s.awaitUse(s.cluster.Nodes, 5, 9)
		s.run(`
			guest fill big 18 24
			rm big
			pause
			held=$(guest fill big 18 24)
			sum=$(cksum <big)
			pause
			refused 'No space left' dd if=/dev/urandom of=big bs=1M count=8 oflag=append conv=notrunc,fsync
			rm big
			guest await-free $held
			guest fill again 18 24
			same "$(cksum <.snapshot/full/big)" "$sum"
			rm again
			pause
			pause
		`, empty, s.sheaf("snapshot create vol0 full"), filledOnce, func() {
			s.sheaf("snapshot delete vol0 full --yes")()
			empty()
		})
	})
}

func TestFullAggregateHeldByASnapshot(t *testing.T) {
	everyVersion(t, onOne(nfs41), func(t *testing.T, on cell) {
		s, _ := on.servingOnDisk(t, 256*mib)
		s.mount("")
		s.node.Address = s.host // where its metrics are
		empty := s.awaitUse([]*testbed.Node{s.node}, -1, 2)
		s.run(`
			head -c 16M /dev/urandom | tee /tmp/first >first
			pause
			guest fill second 112 240
			rm first
			guest top-up
			pause
			same "$(ls .snapshot)" kept
			cmp /tmp/first .snapshot/kept/first
			refused 'No space left' cp /tmp/first first
			pause
			guest await-free 15
			head -c 12M /tmp/first >first
			rm *
			pause
		`, s.sheaf("snapshot create vol0 kept"), func() {
			if _, err := s.node.Sheaf("snapshot", "create", "vol0", "refused"); err == nil || !strings.Contains(err.Error(), "is full") {
				t.Errorf("a snapshot in a full aggregate: %v", err)
			}
		}, s.sheaf("snapshot delete vol0 kept --yes"), empty)
	})
}
