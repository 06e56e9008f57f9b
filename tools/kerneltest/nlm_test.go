package kerneltest

import (
	"testing"
	"time"
)

// probes open for writing, as an exclusive lock on NFS needs.
const probes = `
	take() { flock -E 75 "${@:2}" 9; } 9>>"$1"
	free() { take "$1" -n; }
	busy() { local status=0; take "$@" || status=$?; same $status 75; }
`

// awaits returns a step that waits for a metric of the server.
func (s *scene) awaits(metric string, want float64) func() {
	return func() {
		s.t.Helper()
		for deadline := time.Now().Add(time.Minute); ; time.Sleep(20 * time.Millisecond) {
			got, err := s.node.Metric(metric)
			if s.must(err); got == want {
				return
			} else if time.Now().After(deadline) {
				s.t.Fatalf("%s is %v, want %v", metric, got, want)
			}
		}
	}
}

// The two mounts share no inodes, so the guest's kernel cannot settle their conflicts itself.
func TestNLM(t *testing.T) {
	s := serving(t, config{})
	s.node.Address = s.host
	s.run(`
		mkdir -p $OTHER /run/v4
		mount -t nfs -o vers=3 $HOST:/vol0 /mnt
		mount -t nfs -o vers=3,nosharecache $HOST:/vol0 $OTHER
		mount -t nfs -o vers=4.2 $HOST:/vol0 /run/v4
		for program in '100021 +4 +tcp +2049' '100021 +4 +udp +20048' '100024 +1 +tcp +2049' '100024 +1 +udp +20048'; do
			rpcinfo -p $HOST | grep -E "^ *$program "
		done
	`)
	// A grant is counted only if it was a callback, and not Linux's own poll, that ended the wait.
	waiting, granted := s.awaits("sheaf_nlm_waiters", 1), func(n float64) func() { return s.awaits("sheaf_nlm_grants_total", n) }

	t.Log("fcntl")
	s.run(`guest range-locks /mnt/ranges $OTHER/ranges; pause`, waiting, granted(1))

	t.Log("flock: one waiter gives up, and the next is woken")
	s.run(probes+`
		exec 3>/mnt/file
		flock 3
		busy $OTHER/file -n
		busy $OTHER/file -w 0.3
		pause
		take $OTHER/file -w 20 3>&- &
		pause
		flock -u 3
		wait $!
		pause
		free /mnt/file
	`, s.awaits("sheaf_nlm_waiters", 0), waiting, granted(2))

	t.Log("against NFSv4")
	s.run(probes+`
		exec 3>>/run/v4/file
		flock 3
		take /mnt/file -w 20 3>&- &
		pause
		flock -u 3
		wait $!
		exec 3>&- 4>>/mnt/file
		flock 4
		busy /run/v4/file -n
		flock -u 4
		free /run/v4/file
		umount /run/v4
	`, waiting)

	t.Log("the server is killed, and then the holder reboots")
	s.run(probes+`
		exec 3>>/mnt/file
		flock 3
		pause
		busy $OTHER/file -n

		# The guest's real state is kept for later tests.
		state=/proc/sys/fs/nfs/nsm_local_state
		before=$(cat $state)
		mkdir -p /tmp/nsm/{sm,sm.bak}
		cp /var/lib/nfs/state /tmp/nsm
		cp "$(grep -lwF $HOST /var/lib/nfs/sm/*)" /tmp/nsm/sm
		timeout 60 sm-notify -d -f -P /tmp/nsm
		pause
		free $OTHER/file
		echo $before >$state
	`, s.crash, s.awaits("sheaf_nlm_reboots_total", 1))
}
