package kerneltest

import (
	"testing"
	"time"

	"github.com/sheafnas/sheaf/tools/testbed"
)

// delegationHelpers need /mnt to be the holder's mount.
const delegationHelpers = `
	# earn REDIRECTION opens a file until the client can do that without a call.
	earn() {
		for ((end = SECONDS + 40; SECONDS < end; )); do
			before=$(opens)
			eval ": $1"
			[ "$(opens)" != "$before" ] || return 0
			sleep 0.1
		done
		echo "no delegation for $1"
		return 1
	}
	opens() { calls /mnt OPEN; calls /mnt OPEN_NOATTR; }
	# recalls COMMAND wants the command to make the client return a delegation.
	recalls() {
		local before=$(calls /mnt DELEGRETURN) end=$((SECONDS + 40))
		"$@"
		until [ "$(calls /mnt DELEGRETURN)" -gt $before ]; do sleep 0.05; ((SECONDS < end)); done
	}
`

func (s *scene) total(metric string) (sum float64) {
	s.t.Helper()
	for _, n := range s.cluster.Nodes {
		sum += s.metric(n, metric)
	}
	return sum
}

// The holder's caches never expire, so only a recall can show it a change.
func TestClusterDelegationsAreRecalled(t *testing.T) {
	everyNFS4(t, onThree(nfs40), func(t *testing.T, on cell) {
		s := on.clustered(t, testbed.ClusterSpec{Layout: testbed.Shared, Floating: 1, Volumes: narrow, Lease: 10 * time.Second})
		s.host = s.cluster.Floating[0]
		holder, err := s.cluster.AwaitHolder(s.host)
		s.must(err)
		s.other = s.cluster.Others(holder)[0].Address
		s.mount("actimeo=3600")
		s.mountAgain()
		s.run(`mkdir /tmp/nfs3; mount -t nfs -o vers=3 $HOST:/vol0 /tmp/nfs3`)

		for _, rival := range []struct{ name, mount string }{{"NFSv3", "/tmp/nfs3"}, {"another N-blade", "$OTHER"}} {
			before := s.total("sheaf_files_recalled_total")
			s.part("through "+rival.name, delegationHelpers+`
				mkdir dir$$
				cd dir$$
				rival=`+rival.mount+`/dir$$
				for name in read written locked; do echo old >$rival/$name; done

				earn '<read'
				same "$(cat read $rival/read | xargs)" "old old"
				recalls dd if=<(echo new) of=$rival/read conv=notrunc status=none
				same "$(cat read)" new

				earn '<>written'
				echo new 1<>written
				recalls cmp <(echo new) $rival/written

				# The server hears of this lock only in the recall.
				earn '<>locked'
				exec 3<>locked
				before=$(calls /mnt LOCK)
				flock -n 3
				same "$(calls /mnt LOCK)" $before
				excluded() { same "$(flock -n -E 7 4 4<>$rival/locked || echo $?)" 7; }
				recalls excluded
				flock -u 3
				flock -n 4 4<>$rival/locked

				# The last column counts errors: the server took each delegation back at once.
				same "$(awk '$1 == "DELEGRETURN:" {errors += $NF} END {print errors}' /proc/self/mountstats)" 0
			`)
			if got := s.total("sheaf_files_recalled_total") - before; got < 3 {
				t.Errorf("through %s, the homes recalled %g files, want 3", rival.name, got)
			}
		}

		var mend func()
		s.part("after a failover", delegationHelpers+`
			echo old >$OTHER/file
			earn '<file'
			same "$(cat file)" old
			pause
			stat -f . # an idle client would keep the rival waiting until its next renewal
			echo new >$OTHER/file
			same "$(cat file)" new
			pause
		`, func() { mend = s.inflict(testbed.Kill, holder) }, func() { mend() })
	})
}
