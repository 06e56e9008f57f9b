package kerneltest

import (
	"testing"

	"github.com/sheafnas/sheaf/tools/testbed"
)

const spansMetric, handoversMetric = "sheaf_spans_committed_total", "sheaf_directory_handovers_total"

// sumOn is total for some of the nodes.
func (s *scene) sumOn(metric string, nodes ...*testbed.Node) (sum float64) {
	s.t.Helper()
	for _, n := range nodes {
		value, err := n.Metric(metric)
		s.must(err)
		sum += value
	}
	return sum
}

// New directories go to the members in turn, so of a, b and c each is on another.
func TestClusterDirectories(t *testing.T) {
	everyVersion(t, onThree(nfs41), func(t *testing.T, on cell) {
		s := on.clustered(t, testbed.ClusterSpec{Layout: testbed.Shared, Volumes: striped})
		s.mount("")
		s.mountAgain()
		s.run(`
			mkdir a b c a/sub
			echo text >a/file
			inode=$(stat -c %i a/file)
			ln a/file b/link; ln b/link c/link
			mv a/file c/moved
			echo old >b/victim; mv c/link b/victim
			mv a/sub b; mv b c
			refused 'subdirectory of itself' mv c c/b/sub
			refused 'not empty' rmdir c/b
			cd $OTHER
			same "$(stat -c '%i %h' c/moved c/b/link c/b/victim | uniq)" "$inode 3"
			same "$(cat c/b/victim)" text
			same "$(stat -c %h . a c c/b c/b/sub | xargs)" '4 2 3 3 2'
			same "$(cd -P c/b/sub/../..; pwd)" $OTHER/c
		`)
		s.run(`mkdir big; guest outgrow big $OTHER/big `+sizedNames(), func() {
			if s.check(); s.total(handoversMetric) == 0 {
				t.Error("the directory has not split")
			}
		})
		s.run(`
			names=$(ls big | wc -l)
			mkdir big/{1..6}
			for i in {1..6}; do mv big/$i big/dir$i; ln c/moved big/link$i; done
			chown 1000:1000 big; chmod 755 big
			for i in {1..12}; do refused 'Permission denied' as 1001 touch big/new$i; done
			chmod 2777 big
			for i in {1..12}; do as 1001 touch big/new$i; done
			touch -d @1000000000 big
			mv big a/large
			refused 'not empty' rmdir a/large
			forget
			same "$(stat -c '%a %u %h %X %Y' $OTHER/a/large)" '2777 1000 8 1000000000 1000000000'
			same "$(stat -c %g $OTHER/a/large/new* | uniq)" 1000
			same "$(stat -c %h $OTHER/c/moved)" 9
			same "$(ls $OTHER/a/large | wc -l)" $((names + 24))
			same "$(cd -P $OTHER/a/large/dir1/../..; pwd)" $OTHER/a
			rm a/large/new1
			test "$(stat -c %Y a/large)" -gt 1000000000
			rm -r a/large/*
			rmdir a/large
			rm -r a c
			forget
			same "$(ls -A $OTHER)$(stat -c %h $OTHER)" 2
		`)
	})
}

// sizedNames is how many names the large directory gets, and how long they are. Either is past its split.
func sizedNames() string {
	if *allVersions || *matrix {
		return "6000 40"
	}
	return "900 255"
}
