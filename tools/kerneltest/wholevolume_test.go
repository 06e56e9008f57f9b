package kerneltest

import (
	"slices"
	"strings"
	"testing"

	"github.com/sheafnas/sheaf/tools/testbed"
)

// prints returns a step that wants a command to print some lines, in any order and with any spacing.
func (s *scene) prints(command string, want ...string) func() {
	return func() {
		s.t.Helper()
		out, err := s.node.Sheaf(strings.Fields(command)...)
		s.must(err)
		var got []string
		for line := range strings.Lines(out) {
			got = append(got, strings.Join(strings.Fields(line), " "))
		}
		if slices.Sort(got); !slices.Equal(got, slices.Sorted(slices.Values(want))) {
			s.t.Fatalf("%s printed %q, want %q", command, got, want)
		}
	}
}

// mentions returns a step that wants a command to print some text.
func (s *scene) mentions(command, text string) func() {
	return func() {
		s.t.Helper()
		if out, err := s.node.Sheaf(strings.Fields(command)...); err != nil || !strings.Contains(out, text) {
			s.t.Fatalf("%s does not mention %q: %v\n%s", command, text, err, out)
		}
	}
}

// Of a, b and c each is on another member, and big splits. The chunk of an inode number tells its home.
func TestClusterVolumeCommandsAcrossMembers(t *testing.T) {
	everyVersion(t, onThree(nfs42), func(t *testing.T, on cell) {
		s := on.clustered(t, testbed.ClusterSpec{Layout: testbed.Shared, Volumes: narrow})
		s.mount("")
		s.mountAgain()
		const homes = `homes() { stat -c %i "$@" | awk '{ print int($1 / 65536) % 3 }' | sort -u | wc -l; }` + "\n"

		s.part("a split is no difference", homes+`
			mkdir a b c a/big
			same "$(homes a b c)" 3
			head -c 400K /dev/urandom | tee /tmp/data >a/source
			for i in {1..9}; do echo $i >a/big/$i; done
			pause
			seq -f a/big/%0250g 1100 | xargs touch
			until [ $(homes a/big/0*) = 3 ]; do touch a/big/0$((++i)); done
			rm a/big/0*
			pause
		`, s.sheaf("snapshot create vol0 whole"), func() {
			s.sheaf("snapshot create vol0 split")()
			s.prints("snapshot diff vol0 whole split")()
		})

		s.part("diff", `
			mv a/source b/moved
			mv a/big c
			for i in 1 2 3; do echo more >>c/big/$i; done
			mv c/big/4 a
			rm c/big/5
			same "$(ls c/big/.snapshot | xargs) $(ls $OTHER/c/big/.snapshot/split | xargs)" "split whole 1 2 3 4 5 6 7 8 9"
			pause
		`, func() {
			s.sheaf("snapshot create vol0 later")()
			s.prints("snapshot diff vol0 whole later",
				"renamed file /a/source -> /b/moved", "renamed directory /a/big -> /c/big", "renamed file /a/big/4 -> /a/4", "removed file /a/big/5",
				"modified file /c/big/1", "modified file /c/big/2", "modified file /c/big/3")()
		})

		s.part("locks", `
			exec 3<>c/big/6
			flock -n 3
			exec 4<>$OTHER/c/big/6
			same "$(flock -n -E 7 4 || echo $?)" 7
			pause
			flock -n 4
			rm $OTHER/c/big/6
			same "$(cat <&4)" 6
		`, func() {
			s.mentions("lock list vol0", "/c/big/6")()
			s.sheaf("lock break --volume vol0 --path c/big/6 --yes")()
		})

		s.part("restore files", `
			echo victim >c/victim
			mv c/victim b
			echo spoilt >b/moved
			pause
			forget
			for file in b/victim b/moved $OTHER/c/big/7 $OTHER/c/big/new; do cmp /tmp/data $file; done
		`, s.commands(
			"snapshot restore-file vol0 later b/moved --yes", "snapshot restore-file vol0 whole a/source --to b/victim --yes",
			"snapshot restore-file vol0 whole a/source --to c/big/7 --yes", "snapshot restore-file vol0 whole a/source --to c/big/new --yes"))

		s.part("clone files", homes+`
			test $VERS = 4.2 || exit 0
			for dir in a b c; do
				cp --reflink=always b/moved $dir/large
				cp --reflink=always c/big/8 $dir/small
			done
			same "$(homes ?/large) $(homes ?/small)" "3 3"
			rm b/moved
			for dir in a b c; do cmp /tmp/data $OTHER/$dir/large; done
			same "$(cat $OTHER/?/small | xargs)" "8 8 8"
		`)

		s.part("restore and clone the volume", `
			pause
			forget
			mkdir /tmp/twin
			mount -t nfs -o vers=$VERS $HOST:/twin /tmp/twin
			for mount in /mnt $OTHER /tmp/twin; do
				same "$(cd $mount; find . -type f | sort | xargs)" "$(echo ./a/big/{1..9} ./a/source)"
				cmp /tmp/data $mount/a/source
			done
			mv /tmp/twin/a/big/* /tmp/twin/b
			rmdir /tmp/twin/a/big
			same "$(cat /tmp/twin/b/* | xargs)" "$(cat a/big/* | xargs)"
			umount /tmp/twin
		`, s.commands("volume restore vol0 whole --yes", "volume clone vol0 split twin"))
		s.volumes = append(s.volumes, "twin")
	})
}
